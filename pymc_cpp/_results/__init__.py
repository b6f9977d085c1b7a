"""Arrays as labelled groups, in both of ArviZ's containers or in Dask, and advice about them."""
