"""Trials, smoothing and the posterior."""
