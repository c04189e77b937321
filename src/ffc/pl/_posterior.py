"""The posterior, between clusters or for one of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import Posterior, read_posterior
from .._core.confidence.statistics import cluster_means
from ._common import GREY, Canvas, Drawn, Output, Save, escape
from ._overlay import Overlay
from ._scales import linear_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLUSTERS = 100


def posterior(
    data: Data,
    cluster: str | None = None,
    *,
    basis: str = "umap",
    key: str = DEFAULT_KEY,
    cmap: str | None = None,
    mod: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
    title: str | None = None,
    save: Save = None,
) -> Drawn:
    """Draw which clusters trade cells, or one cluster's soft membership on an embedding.

    Parameters
    ----------
    data
        An object on which `ffc.tl.forest_fire`, `validate` or `ingest` has run.
    cluster
        The cluster whose posterior to draw on `basis`. With `None`, draw a matrix of the mean
        posterior among each cluster's cells, for the 100 largest. Its diagonal is left grey.
    basis, key, cmap, mod, ax, show, return_fig, title, save
        As in :func:`pep`.
    """
    handle, key = Handle.of_key(data, key, mod)
    stored = read_posterior(handle, key)
    output = Output(ax, show, return_fig, title, save)
    if cluster is None:
        return _draw_matrix(stored, key, output, cmap)

    if str(cluster) not in stored.clusters:
        present = stored.clusters[:_MOST_CLUSTERS].to_list()
        raise KeyError(f"{key!r} has no cluster {cluster!r}. It has {present}.")
    values = stored.matrix[:, [stored.clusters.get_loc(str(cluster))]].toarray().ravel()
    has_posterior = np.diff(stored.matrix.indptr) > 0
    overlay = Overlay(handle, key, basis, np.where(has_posterior, values, np.nan))

    canvas = Canvas(output, name="posterior", size=(6, 5))
    return overlay.draw(canvas, title=f"Posterior of {cluster}", scale=linear_scale(0, 1, cmap))


def _draw_matrix(stored: Posterior, key: str, output: Output, cmap: str | None) -> Drawn:
    from matplotlib import colormaps

    labels = stored.own_column
    sizes = np.bincount(labels[labels >= 0], minlength=len(stored.clusters))
    n_shown = min(int(np.count_nonzero(sizes)), _MOST_CLUSTERS)
    if not n_shown:
        raise ValueError(f"No cell has a label in obs[{key!r}].")
    shown = np.sort(np.argsort(-sizes, kind="stable")[:n_shown])

    # The diagonal is near 1, and would leave no colour for the rest.
    means = cluster_means(stored.matrix, labels, len(stored.clusters))[shown][:, shown].toarray()
    means = np.ma.masked_array(means, np.eye(n_shown, dtype=bool))
    names = [escape(name) for name in stored.clusters[shown]]
    longest = max(map(len, names))

    side = max(0.13 * n_shown, 3.2) + 0.07 * longest
    canvas = Canvas(output, name="posterior", size=(side + 1.7, side + 0.8))
    ax = canvas.ax
    image = ax.imshow(
        means,
        cmap=colormaps[cmap or "Reds"].with_extremes(bad=GREY),
        vmin=0,
        vmax=max(means.filled(0).max(), 0.05),
    )
    ax.figure.colorbar(image, ax=ax, fraction=0.045, pad=0.02, label="Mean posterior")
    ax.set(xlabel="Posterior of cluster", ylabel="Cells of cluster")
    ax.set_xticks(range(n_shown), names, rotation=90 if longest * n_shown > 30 else 0)
    ax.set_yticks(range(n_shown), names)

    # The room for a name depends on the size of the names, so start from a guess.
    ax.tick_params(labelsize=7)
    ax.tick_params(labelsize=min(9, 0.8 * 72 * canvas.inches().min() / n_shown))
    return canvas.finish()
