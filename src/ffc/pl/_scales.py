"""Colour scales."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.confidence.statistics import CONFIDENT

# The share of the colour bar under the threshold.
_CONFIDENT_SHARE = 0.4
_N_COLORS = 250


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
