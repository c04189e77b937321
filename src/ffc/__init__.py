"""Forest Fire Clustering (Chen et al. 2022) for scanpy: labels, and how far to trust each."""

from typing import TYPE_CHECKING

from ._exports import lazy_names
from ._version import __version__ as __version__

__all__ = ["ForestFire", "datasets", "get", "pl", "pp", "read", "tl"]

if TYPE_CHECKING:
    from . import datasets, get, pl, pp, tl
    from ._io.read import read
    from .estimator import ForestFire
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        ForestFire="estimator",
        read="_io.read",
        datasets="datasets",
        get="get",
        pl="pl",
        pp="pp",
        tl="tl",
    )
