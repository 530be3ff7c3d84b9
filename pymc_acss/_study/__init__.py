"""Studies of size and power, on local cores or on Dask."""
