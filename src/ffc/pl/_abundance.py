"""Each sample's share of each label, by condition."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._data.abundance import Study, read_study
from .._data.handle import Data, Handle
from .._data.keys import FIRST_CLUSTERS
from .._runtime.kernel import Array
from .._runtime.messages import warn
from ._common import Canvas, Drawn, Output, Save, colors, escape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The conditions share this much of a label's row.
_BAND = 0.7
# The axis is linear under this share, so that it holds 0, and logarithmic above.
_LINEAR = 0.01
_TICKS = (0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)


def abundance(
    data: Data,
    sample_key: str,
    condition_key: str,
    key: str = FIRST_CLUSTERS,
    *,
    reference: str | None = None,
    covariates: str | Sequence[str] | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw a dot for each sample's share of each label, and a bar at each condition's mean.

    The right margin gives the adjusted p-values. The axis is logarithmic above 1%. If a
    covariate pairs the samples, lines join those of each donor.

    Parameters
    ----------
    data, sample_key, condition_key, key, reference, covariates, mod
        As in :func:`ffc.get.abundance`.
    ax, show, return_fig, title, save
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    study = read_study(
        handle, sample_key, condition_key, key, reference=reference, covariates=covariates
    )
    warn(*study.cautions)
    table = study.table()
    names = study.conditions.categories
    palette = colors(handle, condition_key)[
        handle.labels(condition_key).categories.get_indexer(names)
    ]

    size = (5.5 + 0.08 * max(map(len, table.index)), 1.3 + 0.17 * len(names) * len(table))
    canvas = Canvas(Output(ax, show, return_fig, title, save), name="abundance", size=size)
    ax = canvas.ax
    rows = np.arange(len(table))
    height = _BAND / len(names)
    offsets = height * (np.arange(len(names)) + 0.5) - _BAND / 2
    dots = []
    for number, (name, color) in enumerate(zip(names, palette, strict=True)):
        shares = study.shares[study.conditions == name].to_numpy()
        middle = rows + offsets[number]
        places = np.tile(middle, len(shares))
        dots.append(ax.scatter(shares.ravel(), places, 18, [color], alpha=0.7, linewidths=0))
        ax.vlines(table[name], middle - height / 2, middle + height / 2, colors=[color])
    _join_donors(ax, study, offsets)
    for row in rows[1::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0, linewidth=0)

    ax.set_xscale("symlog", linthresh=_LINEAR, linscale=0.6)
    ax.set_xticks(_TICKS, [f"{100 * tick:g}%" for tick in _TICKS])
    ax.minorticks_off()
    ax.set_yticks(rows, [escape(label) for label in table.index])
    ax.set(xlim=(-0.001, 1.3 * study.shares.max(axis=None)), ylim=(len(rows) - 0.5, -0.5))
    ax.set(xlabel="Share of a sample's cells", ylabel=escape(key))
    ax.legend(
        dots,
        [escape(name) for name in names],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=min(len(names), 4),
        frameon=False,
    )
    if study.why_untested is None:
        margin = ax.secondary_yaxis("right")
        margin.set_ticks(rows, [f"{padj:.2g}" for padj in table["padj"]])
        margin.set_ylabel("Adjusted p-value")
    return canvas.finish()


def _join_donors(ax: Axes, study: Study, offsets: Array) -> None:
    """In each label's row, draw a line through each donor's samples."""
    donors = study.donors
    if donors is None:
        return
    shares = study.shares.to_numpy()
    conditions = study.conditions.codes
    for donor in donors.categories:
        samples = np.flatnonzero(donors == donor)
        samples = samples[np.argsort(conditions[samples])]
        places = offsets[conditions[samples], None] + np.arange(shares.shape[1])
        ax.plot(shares[samples], places, color="0.6", linewidth=0.6, zorder=0.5)
