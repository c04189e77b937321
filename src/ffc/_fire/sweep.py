"""Labels and their statistics over many temperatures."""

import numpy as np

from .._graph.labels import n_groups
from .._runtime.kernel import Array
from .confidence import CONFIDENT
from .pipeline import Pipeline

RESOLUTIONS = 2.0 ** np.arange(1.5, -2.1, -0.25)
_SILHOUETTE_CELLS = 1000


def sweep(
    pipeline: Pipeline, fire_temps: Array | None, resolutions: Array, points: Array | None
) -> dict[str, Array]:
    """Return a table's columns, with a row per temperature from cool to hot."""
    options = pipeline.options
    automatic = pipeline.temperature()
    if fire_temps is None:
        fire_temps = automatic / resolutions
    fire_temps = np.unique(fire_temps)
    silhouette = _Silhouette(points, np.flatnonzero(pipeline.graph.degree), options.seed)

    scores: dict[str, list[float]] = {
        "n_clusters": [],
        "stability": [],
        "confident": [],
        "silhouette": [],
    }
    previous_labels = np.arange(0)
    confident = np.nan
    for temperature in fire_temps.tolist():
        labels, stability = pipeline.labels_and_stability(temperature)

        # Only the paper's trials depend on the temperature as well as on the labels.
        is_new = options.flavor == "paper" or not np.array_equal(labels, previous_labels)
        if is_new and options.n_trials != 0:
            pep = pipeline.confidence(labels, n_groups(labels), temperature).pep
            confident = float(np.sum(pep < CONFIDENT) / pipeline.graph.n_linked)
        previous_labels = labels

        scores["n_clusters"].append(pipeline.count_clusters(labels))
        scores["stability"].append(stability)
        scores["confident"].append(confident)
        scores["silhouette"].append(silhouette(labels))

    columns = {name: np.array(values) for name, values in scores.items()}
    return {"fire_temp": fire_temps, "resolution": automatic / fire_temps, **columns}


class _Silhouette:
    """The mean silhouette of one sample of cells, whose distances are computed once."""

    def __init__(self, points: Array | None, cells: Array, seed: int) -> None:
        from sklearn.metrics import pairwise_distances

        self._cells = np.arange(0)
        if points is not None and len(cells):
            self._cells = np.random.default_rng(seed).permutation(cells)[:_SILHOUETTE_CELLS]
            self._distances = pairwise_distances(points[self._cells].astype(np.float64))

    def __call__(self, labels: Array) -> float:
        from sklearn.metrics import silhouette_score

        sample = labels[self._cells]
        if not 1 < len(np.unique(sample)) < len(sample):
            return np.nan
        return float(silhouette_score(self._distances, sample, metric="precomputed"))
