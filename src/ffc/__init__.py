"""Forest Fire Clustering for scanpy."""

from . import get, tl

__all__ = ["get", "tl"]
__version__ = "0.1.0"
