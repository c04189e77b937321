"""Colour scales."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.confidence.statistics import CONFIDENT

_CONFIDENT_COLORS = 0.4  # The share of the colour bar under the threshold.


class Scale(NamedTuple):
    """How values become colours."""

    cmap: Any
    norm: Any
    threshold: float | None = None


def linear_scale(vmin: float, vmax: float, cmap: str | None) -> Scale:
    """Spread a colour map evenly."""
    from matplotlib.colors import Normalize

    if not vmin < vmax:
        raise ValueError(f"vmin must be under vmax, but they are {vmin} and {vmax}.")
    return Scale(cmap, Normalize(vmin, vmax))


def pep_scale(vmin: float, vmax: float, cmap: str | None) -> Scale:
    """Change hue at the threshold, and give the confident cells more of the bar than their range would."""
    from matplotlib import colormaps
    from matplotlib.colors import FuncNorm, ListedColormap

    if not vmin < CONFIDENT < vmax:
        return linear_scale(vmin, vmax, cmap)
    values, places = [vmin - 1, vmin, CONFIDENT, vmax, vmax + 1], [-1, 0, _CONFIDENT_COLORS, 1, 2]
    norm = FuncNorm((partial(np.interp, xp=values, fp=places), partial(np.interp, xp=places, fp=values)), vmin, vmax)
    low = round(250 * _CONFIDENT_COLORS)
    both = [*colormaps["Blues"](np.linspace(0.75, 0.35, low)), *colormaps["YlOrRd"](np.linspace(0.25, 1, 250 - low))]
    return Scale(cmap or ListedColormap(both), norm, CONFIDENT)
