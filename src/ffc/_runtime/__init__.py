"""Compiling, threads, progress, Dask, messages, and checks of arguments."""
