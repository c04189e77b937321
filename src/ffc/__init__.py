"""Forest Fire Clustering for scanpy."""

__version__ = "0.1.0"
