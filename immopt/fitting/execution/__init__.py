"""Where the engine runs: workers, threads, long curves, Dask, the cache and progress."""
