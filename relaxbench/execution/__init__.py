"""Processes, worker pools, Dask, signals and resource usage, for sweeps and searches."""
