"""Threads, Dask, checkpoints and the memory budget."""
