"""Preprocessing: the PCA and the neighbour graph."""

from ._neighbors import neighbors
from ._pca import pca

__all__ = ["neighbors", "pca"]
