"""Preprocessing: the PCA, the integration of samples, and the neighbour graph."""

from typing import TYPE_CHECKING

from .._exports import lazy_names

__all__ = ["integrate", "neighbors", "pca"]

if TYPE_CHECKING:
    from ._integrate import integrate
    from ._neighbors import neighbors
    from ._pca import pca
else:
    __getattr__, __dir__ = lazy_names(__name__)
