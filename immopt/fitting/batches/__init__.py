"""Many curves at once: threads, shared parameters and Dask."""
