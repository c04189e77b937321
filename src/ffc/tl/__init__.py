"""Tools: each reads an AnnData or a MuData, computes, and stores its results there."""

from ._forest_fire import forest_fire
from ._sweep import sweep
from ._validate import validate

__all__ = ["forest_fire", "sweep", "validate"]
