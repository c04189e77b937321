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
    "validate",
]

if TYPE_CHECKING:
    from ._annotate import annotate
    from ._cut import cut
    from ._explain import explain
    from ._extend import extend
    from ._fates import fates
    from ._forest_fire import forest_fire
    from ._ingest import ingest
    from ._reference import reference
    from ._refine import refine
    from ._sweep import sweep
    from ._tree import tree
    from ._validate import validate
else:
    __getattr__, __dir__ = lazy_names(__name__)
