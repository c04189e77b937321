"""The picture that opens docs/method.md."""

import matplotlib.pyplot as plt
import numpy as np
from common import KEY, RESULTS, embedded

import ffc
from ffc._fire.evidence import Whitened
from ffc._fire.warming import kindle
from ffc._graph.graph import load_graph
from ffc._runtime.threads import Work


def run() -> None:
    """Draw each step on five simulated types, of which two overlap and one is rare."""
    rng, sizes = np.random.default_rng(0), (450, 350, 300, 200, 30)
    centres = np.repeat([[0, 0], [4, 0.5], [-2, 7], [8, 8], [3, 6.5]], sizes, axis=0)
    points = (
        centres + rng.normal(size=centres.shape) * np.repeat([1, 1, 1, 1, 0.35], sizes)[:, None]
    )
    adata = embedded(np.column_stack([points, 0.15 * rng.normal(size=(len(points), 8))]))
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    graph = load_graph(adata.obsp["connectivities"], Work(), exact=False)[0]
    kindling = kindle(graph, np.arange(graph.n, dtype=np.uint32), 0, Work())
    labels, palette = adata.obs[KEY].cat.codes.to_numpy(), plt.get_cmap("tab10")

    figure, (patches, clusters, line, pep) = plt.subplots(
        1, 4, figsize=(14, 3.5), layout="constrained"
    )
    patches.scatter(*points.T, s=9, c="lightgrey", linewidths=0)
    for fire in np.argsort(-np.bincount(kindling.patches))[:40]:
        patches.scatter(*points[kindling.restore(kindling.patches) == fire].T, s=12, linewidths=0)
    clusters.scatter(*points.T, s=9, c=palette(labels), linewidths=0)
    pair = labels < 2
    [scores], _ = Whitened(adata.obsm["X_pca"][pair]).discriminate(labels[None, pair] > 0)
    line.hist(
        [scores[labels[pair] == own] for own in (0, 1)], 30, stacked=True, color=palette([0, 1])
    )
    line.set(xlabel="The line that parts blue from orange", ylabel="Cells")
    ffc.pl.pep(adata, basis="pca", ax=pep, size=12)
    titles = (
        "1. Cool fires burn patches (40 shown)",
        "2. Patches grow into clusters",
        "3. Two humps: the split stays",
    )
    for ax, title in zip(figure.axes, (*titles, "4. Trial fires show the doubt"), strict=False):
        ax.set(title=title, xticks=[], yticks=[])
    pep.set(xlabel="", ylabel="")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "method.png", dpi=90)
