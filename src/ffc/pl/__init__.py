"""Plots of stored results, drawn with matplotlib in scanpy's colours.

Every plot but the page of :func:`report` takes these arguments:

`title`
    The title, in place of the default.
`ax`
    The axes to draw on. By default, a new figure's.
`show`
    Show the figure and return nothing. By default, `scanpy.settings.autoshow`, unless `ax` is
    given. If it is not shown, the axes are returned.
`save`
    As in scanpy: `True`, or an ending such as `"_mine.png"`, saves under the plot's name in
    `scanpy.settings.figdir`. A :class:`pathlib.Path` is used as it is.
`return_fig`
    Return the figure, and do not show it.
"""

from typing import TYPE_CHECKING

from .._exports import lazy_names

__all__ = [
    "abundance",
    "entropy",
    "fates",
    "heat_trace",
    "mapping",
    "pep",
    "posterior",
    "report",
    "sankey",
    "sweep",
    "trajectory",
    "tree",
]

if TYPE_CHECKING:
    from ._abundance import abundance
    from ._embedding import entropy, pep, posterior
    from ._fates import fates, trajectory
    from ._labellings import mapping, sankey
    from ._report import report
    from ._temperature import heat_trace, sweep
    from ._tree import tree
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        entropy="_embedding",
        heat_trace="_temperature",
        mapping="_labellings",
        pep="_embedding",
        posterior="_embedding",
        sankey="_labellings",
        sweep="_temperature",
        trajectory="_fates",
    )
