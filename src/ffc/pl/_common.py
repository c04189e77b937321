"""What the plots share: the canvas, colours, legends, and thinning."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._data.handle import Handle, in_memory
from .._data.naming import PALETTES
from .._fire.confidence import CONFIDENT
from .._runtime.kernel import Array
from .._runtime.messages import setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Drawn: TypeAlias = "Axes | Figure | None"
Save: TypeAlias = "str | bool | Path | None"
GREY = "lightgray"
# More points than this are thinned to one in each square of a grid with so many to a side.
_MOST_POINTS = 100_000
_GRID = 600
_LEGEND_ROWS = 20
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")

# The share of the colour bar under the threshold.
_CONFIDENT_SHARE = 0.4
_N_COLORS = 250


class Output(NamedTuple):
    """The arguments that every plot takes. See :mod:`ffc.pl`."""

    ax: Axes | None
    show: bool | None
    return_fig: bool
    title: str | None
    save: Save


class Canvas:
    """The axes of one plot, and what becomes of them. Make it last: an error leaves no figure."""

    def __init__(self, output: Output, *, name: str, size: tuple[float, float]) -> None:
        import matplotlib.pyplot as plt

        self._output = output
        self._path = _save_path(output.save, name)
        if output.ax is None:
            _, self.ax = plt.subplots(figsize=size, layout="constrained")
        else:
            self.ax = output.ax
        self.ax.grid(False)

    @property
    def _figure(self) -> Figure:
        return self.ax.figure.figure  # The axes may lie in a subfigure.

    def inches(self) -> Array:
        """Measure the axes as they will be drawn."""
        engine = self._figure.get_layout_engine()
        if engine is not None:
            engine.execute(self._figure)
        self.ax.apply_aspect()
        return np.array(self.ax.bbox.size) / self._figure.dpi

    def finish(self) -> Drawn:
        """Save the plot if that was asked for, and return or show it."""
        import matplotlib.pyplot as plt

        output = self._output
        if output.title is not None:
            self.ax.set_title(escape(output.title))
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._figure.savefig(self._path, bbox_inches="tight")
        if output.return_fig:
            return self._figure

        show = output.show
        if show is None:
            show = setting("autoshow", default=True) and output.ax is None
        if not show:
            return self.ax
        plt.show()
        return None


def _save_path(save: Save, name: str) -> Path | None:
    if not save:
        return None
    if isinstance(save, Path):
        return save
    if not isinstance(save, str | bool):
        raise TypeError(f"save must be True, the ending of a file name, or a Path, not {save!r}.")

    import scanpy as sc

    ending = "" if save is True else save
    if not ending.lower().endswith(_FIGURE_SUFFIXES):
        ending += f".{sc.settings.file_format_figs}"
    return Path(sc.settings.figdir, name + ending)


def colors(handle: Handle, key: str) -> Array:
    """Return the RGBA colour that scanpy gives each of `handle.labels(key)`, and grey for -1."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgba_array

    # scanpy counts the unused categories too, and takes the first palette that is long enough.
    categories = pd.Categorical(handle.column(key)).categories.astype(str)
    palettes = (
        in_memory(handle.target.uns.get(f"{key}_colors", ())),
        rcParams["axes.prop_cycle"].by_key().get("color", ()),
        *PALETTES,
    )
    long_enough = (palette for palette in palettes if len(palette) >= max(len(categories), 1))
    palette = to_rgba_array(list(next(long_enough, PALETTES[-1])))

    used = categories.get_indexer(handle.labels(key).categories)
    return np.vstack([palette[used % len(palette)], to_rgba_array(GREY)])


def legend_width(names: Sequence[str]) -> float:
    """Estimate the inches that `legend` will take."""
    longest = max(map(len, names), default=0)
    return math.ceil(len(names) / _LEGEND_ROWS) * (0.5 + 0.065 * longest)


def legend(ax: Axes, names: Sequence[str], swatches: Array) -> None:
    """Name colours in the right margin."""
    from matplotlib.lines import Line2D

    dots = [
        Line2D([], [], linestyle="", marker="o", markersize=5, color=swatch)
        for swatch in swatches[: len(names)]
    ]
    ax.legend(
        dots,
        [escape(name) for name in names],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=max(math.ceil(len(names) / _LEGEND_ROWS), 1),
        frameon=False,
        fontsize=8,
        handletextpad=0.1,
        columnspacing=0.5,
        labelspacing=0.3,
    )


def escape(name: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")


def visible(points: Array, order: Array) -> Array:
    """Thin the drawing `order` of very many points to the last in each square of a fine grid."""
    if len(order) <= _MOST_POINTS:
        return order
    drawn = points[order]
    in_unit_square = (drawn - drawn.min(axis=0)) / np.maximum(np.ptp(drawn, axis=0), 1e-30)
    column, row = (in_unit_square * (_GRID - 1)).astype(np.int64).T

    last_in_square = np.full(_GRID**2, -1)
    last_in_square[column * _GRID + row] = np.arange(len(order))
    return order[np.sort(last_in_square[last_in_square >= 0])]


class ColorScale(NamedTuple):
    """How values become colours."""

    cmap: Any
    norm: Any
    threshold: float | None = None


def linear_scale(vmin: float, vmax: float, cmap: str | None) -> ColorScale:
    """Spread a colour map evenly."""
    from matplotlib.colors import Normalize

    if not vmin < vmax:
        raise ValueError(f"vmin must be under vmax, but they are {vmin} and {vmax}.")
    return ColorScale(cmap, Normalize(vmin, vmax))


def pep_scale(vmin: float, vmax: float, cmap: str | None) -> ColorScale:
    """Change hue at the threshold, and give confident cells more of the bar than their range."""
    from matplotlib import colormaps
    from matplotlib.colors import FuncNorm, ListedColormap

    if not vmin < CONFIDENT < vmax:
        return linear_scale(vmin, vmax, cmap)

    # The outer points carry the scale past its ends, so that it can be inverted there too.
    values = [vmin - 1, vmin, CONFIDENT, vmax, vmax + 1]
    positions = [-1, 0, _CONFIDENT_SHARE, 1, 2]
    forward = partial(np.interp, xp=values, fp=positions)
    inverse = partial(np.interp, xp=positions, fp=values)
    norm = FuncNorm((forward, inverse), vmin, vmax)

    n_blues = round(_N_COLORS * _CONFIDENT_SHARE)
    blues = colormaps["Blues"](np.linspace(0.75, 0.35, n_blues))
    reds = colormaps["YlOrRd"](np.linspace(0.25, 1, _N_COLORS - n_blues))
    return ColorScale(cmap or ListedColormap([*blues, *reds]), norm, threshold=CONFIDENT)
