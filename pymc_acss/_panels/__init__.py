"""What the plots of a check show, as arrays. `_report.plots` draws them."""
