"""Seeded simulations, which need no download."""

from ._blood import blood
from ._paper import groups, paths, ring

__all__ = ["blood", "groups", "paths", "ring"]
