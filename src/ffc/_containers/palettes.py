"""The colours that scanpy gives to categories."""

from types import ModuleType

import scanpy as sc


def scanpy_palettes() -> ModuleType:
    """Return the module that holds `default_20`, `default_28` and `default_102`."""
    # scanpy 1.13 moved it to `pl.legacy`, and has it nowhere else in its preview of version 2.
    plotting = getattr(sc.pl, "legacy", sc.pl)
    return plotting.palettes
