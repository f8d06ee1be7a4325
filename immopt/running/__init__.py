"""Running the engine on checked data: chunks, threads, tiles, shared parameters and Dask."""
