"""Labels and their statistics over many temperatures."""

from typing import Any

import numpy as np

from .confidence.statistics import CONFIDENT, Confidence
from .graph.labels import intersect, lift, n_groups
from .options import Options
from .pipeline import Pipeline
from .runtime.compiling import Array
from .runtime.work import Work

RESOLUTIONS = 2.0 ** np.arange(1.5, -2.1, -0.25)
_SILHOUETTE_CELLS = 1000


def sweep(
    matrix: Any,
    options: Options,
    fire_temps: Array | None,
    resolutions: Array,
    points: Array | None,
    work: Work,
) -> dict[str, Array]:
    """Return a table's columns, with a row per temperature from cool to hot."""
    pipeline = Pipeline(matrix, options, work)
    automatic = pipeline.temperature()
    temperatures = np.unique(automatic / resolutions if fire_temps is None else fire_temps)
    silhouette = _Silhouette(points, options.seed)
    rows = []
    finest: tuple[Array, Confidence] | None = None
    for temperature in temperatures.tolist():
        labels, stability = pipeline.labels_and_stability(temperature)
        confident = np.nan
        if options.n_trials != 0:
            # The paper's clusters do not nest as they warm, so each temperature needs its own trials.
            if finest is None or options.flavor == "paper":
                finest = labels, pipeline.confidence(labels, n_groups(labels), temperature)
            confident = _confident_share(labels, *finest)
        rows.append((n_groups(labels), stability, confident, silhouette(labels)))
    columns = dict(
        zip(
            ("n_clusters", "stability", "confident", "silhouette"),
            map(np.array, zip(*rows, strict=True)),
            strict=True,
        )
    )
    return {"fire_temp": temperatures, "resolution": automatic / temperatures, **columns}


def _confident_share(labels: Array, finer: Array, confidence: Confidence) -> float:
    """Estimate the share of confident cells by pooling the posterior of finer clusters."""
    parts = intersect(finer, labels)
    order = np.argsort(np.bincount(parts), kind="stable")
    parent = np.zeros(n_groups(finer), np.uint32)
    parent[lift(finer, parts)[order]] = lift(labels, parts)[order]  # The largest part is written last.
    posterior = confidence.posterior
    cells = np.repeat(np.arange(len(labels)), np.diff(posterior.indptr))
    own = np.bincount(cells, posterior.data * (parent[posterior.indices] == labels[cells]), len(labels))
    return float(np.mean(1 - own < CONFIDENT))


class _Silhouette:
    """The mean silhouette of one sample of cells, whose distances are computed once."""

    def __init__(self, points: Array | None, seed: int) -> None:
        from sklearn.metrics import pairwise_distances

        self._cells = np.arange(0)
        if points is not None:
            self._cells = np.random.default_rng(seed).permutation(len(points))[:_SILHOUETTE_CELLS]
            self._distances = pairwise_distances(points[self._cells].astype(np.float64))

    def __call__(self, labels: Array) -> float:
        from sklearn.metrics import silhouette_score

        sample = labels[self._cells]
        if not 1 < len(np.unique(sample)) < len(sample):
            return np.nan
        return float(silhouette_score(self._distances, sample, metric="precomputed"))
