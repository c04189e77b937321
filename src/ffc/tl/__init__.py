"""Tools: each reads an AnnData or a MuData, computes, and stores its results there."""

from ._extend import extend
from ._forest_fire import forest_fire
from ._ingest import ingest
from ._sweep import sweep
from ._validate import validate

__all__ = ["extend", "forest_fire", "ingest", "sweep", "validate"]
