"""Results, ArviZ export, plots and files."""
