"""Data sets seen through the fitted model: fitted values, residuals, and latent modes."""
