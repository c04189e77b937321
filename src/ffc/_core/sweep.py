"""Labels and their statistics over many temperatures."""

import numpy as np

from .confidence.statistics import CONFIDENT
from .graph.labels import n_groups
from .pipeline import Pipeline
from .runtime.compiling import Array

RESOLUTIONS = 2.0 ** np.arange(1.5, -2.1, -0.25)
_SILHOUETTE_CELLS = 1000


def sweep(pipeline: Pipeline, fire_temps: Array | None, resolutions: Array, points: Array | None) -> dict[str, Array]:
    """Return a table's columns, with a row per temperature from cool to hot."""
    options, automatic = pipeline.options, pipeline.temperature()
    temperatures = np.unique(automatic / resolutions if fire_temps is None else fire_temps)
    silhouette = _Silhouette(points, options.seed)
    rows, last, confident = [], np.arange(0), np.nan
    for temperature in temperatures.tolist():
        labels, stability = pipeline.labels_and_stability(temperature)
        # Only the paper's trials depend on the temperature as well as on the labels.
        if options.n_trials != 0 and (options.flavor == "paper" or not np.array_equal(labels, last)):
            confident = float(np.mean(pipeline.confidence(labels, n_groups(labels), temperature).pep < CONFIDENT))
        rows.append((n_groups(labels), stability, confident, silhouette(labels)))
        last = labels
    columns = dict(
        zip(
            ("n_clusters", "stability", "confident", "silhouette"),
            map(np.array, zip(*rows, strict=True)),
            strict=True,
        )
    )
    return {"fire_temp": temperatures, "resolution": automatic / temperatures, **columns}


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
