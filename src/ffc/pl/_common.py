"""What the plots share: the canvas, colours, legends, and thinning."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import scanpy as sc

from .._containers.handle import Handle
from .._containers.inputs.arrays import in_memory
from .._core.runtime.compiling import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Drawn: TypeAlias = "Axes | Figure | None"
Save: TypeAlias = "str | bool | Path | None"
GREY = "lightgray"
_MOST_POINTS, _GRID = 100_000, 600


class Canvas:
    """The axes of one plot, and what becomes of them. Make it last, so that an error leaves no figure."""

    def __init__(
        self,
        ax: Axes | None,
        size: tuple[float, float],
        show: bool | None,
        return_fig: bool,
        title: str | None,
        save: Save,
        name: str,
    ) -> None:
        import matplotlib.pyplot as plt

        self._show = sc.settings.autoshow and ax is None if show is None else show
        self._return_fig, self._title, self._path = return_fig, title, _save_path(save, name)
        self.ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
        self.ax.grid(False)

    def inches(self) -> Array:
        """Measure the axes as they will be drawn."""
        figure = self.ax.figure.figure
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        self.ax.apply_aspect()
        return np.array(self.ax.bbox.size) / figure.dpi

    def finish(self) -> Drawn:
        """Return or show the plot."""
        import matplotlib.pyplot as plt

        if self._title is not None:
            self.ax.set_title(plain(self._title))
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self.ax.figure.figure.savefig(self._path, bbox_inches="tight")
        if self._return_fig:
            return self.ax.figure.figure
        if not self._show:
            return self.ax
        plt.show()
        return None


def _save_path(save: Save, name: str) -> Path | None:
    if not save or isinstance(save, Path):
        return save or None
    if not isinstance(save, str | bool):
        raise TypeError(f"save must be True, the ending of a file name, or a Path, not {save!r}.")
    ending = "" if save is True else save
    typed = ending.lower().endswith((".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps"))
    return Path(sc.settings.figdir, name + ending + ("" if typed else f".{sc.settings.file_format_figs}"))


def colors(handle: Handle, key: str) -> Array:
    """Return the RGBA colour that scanpy gives each of `handle.labels(key).categories`, and grey for -1."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgba_array

    every = pd.Categorical(handle.column(key)).categories.astype(str)
    palettes = sc.pl.palettes
    choices = (
        in_memory(handle.target.uns.get(f"{key}_colors", ())),
        rcParams["axes.prop_cycle"].by_key().get("color", ()),
        palettes.default_20,
        palettes.default_28,
    )
    palette = to_rgba_array(list(next((p for p in choices if len(p) >= max(len(every), 1)), palettes.default_102)))
    return np.vstack([palette[every.get_indexer(handle.labels(key).categories) % len(palette)], to_rgba_array(GREY)])


def legend_width(names: Sequence[str]) -> float:
    """Estimate the inches that `legend` will take."""
    return -(-len(names) // 20) * (0.5 + 0.065 * max(map(len, names), default=0))


def legend(ax: Axes, names: Sequence[str], swatches: Array) -> None:
    """Name colours in the right margin."""
    from matplotlib.lines import Line2D

    handles = [
        Line2D([], [], linestyle="", marker="o", markersize=5, color=swatch) for swatch in swatches[: len(names)]
    ]
    options = {
        "frameon": False,
        "fontsize": 8,
        "handletextpad": 0.1,
        "columnspacing": 0.5,
        "labelspacing": 0.3,
    }
    ax.legend(
        handles,
        [plain(name) for name in names],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=max(-(-len(names) // 20), 1),
        **options,
    )


def plain(name: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")


def visible(points: Array, order: Array) -> Array:
    """Thin the drawing `order` of very many points to the last in each square of a fine grid."""
    if len(order) <= _MOST_POINTS:
        return order
    shown = points[order]
    squares = ((shown - shown.min(axis=0)) / np.maximum(np.ptp(shown, axis=0), 1e-30) * (_GRID - 1)).astype(np.int64)
    last = np.full(_GRID**2, -1)
    last[squares[:, 0] * _GRID + squares[:, 1]] = np.arange(len(order))
    return order[np.sort(last[last >= 0])]
