"""Tools: each reads an AnnData or a MuData, computes, and stores its results there."""

from typing import TYPE_CHECKING

from .._exports import lazy_names

__all__ = [
    "annotate",
    "cut",
    "explain",
    "extend",
    "fates",
    "forest_fire",
    "ingest",
    "reference",
    "refine",
    "sweep",
    "tree",
    "umap",
    "validate",
]

if TYPE_CHECKING:
    from ._annotate import annotate
    from ._explain import explain
    from ._fates import fates
    from ._forest_fire import forest_fire
    from ._mapping import extend, ingest, reference
    from ._refine import refine
    from ._sweep import sweep
    from ._tree import cut, tree
    from ._umap import umap
    from ._validate import validate
else:
    __getattr__, __dir__ = lazy_names(
        __name__, cut="_tree", extend="_mapping", ingest="_mapping", reference="_mapping"
    )
