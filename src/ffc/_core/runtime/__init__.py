"""Compiling, threads, progress, Dask, and checks of arguments."""
