"""The posterior, between clusters or for one of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._containers.handle import Data, Handle
from .._containers.keys import DEFAULT_KEY
from .._containers.results.reading import read_posterior
from .._core.confidence.statistics import cluster_means
from ._common import GREY, Canvas, Drawn, Save, plain
from ._embedding import Overlay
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
    from matplotlib import colormaps

    handle, key = Handle.of_key(data, key, mod)
    matrix, clusters, own = read_posterior(handle, key)
    if cluster is not None:
        if str(cluster) not in clusters:
            raise KeyError(f"{key!r} has no cluster {cluster!r}. It has {clusters[:_MOST_CLUSTERS].to_list()}.")
        values = matrix[:, [clusters.get_loc(str(cluster))]].toarray().ravel()
        overlay = Overlay(handle, key, basis, np.where(np.diff(matrix.indptr) > 0, values, np.nan))
        return overlay.draw(
            Canvas(ax, (6, 5), show, return_fig, title, save, "posterior"),
            f"Posterior of {cluster}",
            linear_scale(0, 1, cmap),
            True,
            None,
        )

    sizes = np.bincount(own[own >= 0], minlength=len(clusters))
    kept = np.sort(np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_CLUSTERS)])
    if not len(kept):
        raise ValueError(f"No cell has a label in obs[{key!r}].")
    means = cluster_means(matrix, own, len(clusters))[kept][:, kept].toarray()
    means = np.ma.masked_array(means, np.eye(len(kept), dtype=bool))
    names = [plain(name) for name in clusters[kept]]
    longest = max(map(len, names))

    side = max(0.13 * len(kept), 3.2) + 0.07 * longest
    canvas = Canvas(ax, (side + 1.7, side + 0.8), show, return_fig, title, save, "posterior")
    ax = canvas.ax
    image = ax.imshow(
        means,
        cmap=colormaps[cmap or "Reds"].with_extremes(bad=GREY),
        vmin=0,
        vmax=max(means.filled(0).max(), 0.05),
    )
    ax.figure.colorbar(image, ax=ax, fraction=0.045, pad=0.02, label="Mean posterior")
    ax.set(xlabel="Posterior of cluster", ylabel="Cells of cluster")
    ax.set_xticks(range(len(kept)), names, rotation=90 if longest * len(kept) > 30 else 0)
    ax.set_yticks(range(len(kept)), names)
    ax.tick_params(labelsize=7)
    ax.tick_params(labelsize=min(9, 0.8 * 72 * canvas.inches().min() / len(kept)))
    return canvas.finish()
