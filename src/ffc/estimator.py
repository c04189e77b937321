"""A scikit-learn estimator over the same core, for plain arrays."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from ._fire.cautions import clustering_cautions
from ._fire.pipeline import Clustering, Flavor, Options, new_pipeline
from ._graph.embedding import Embedding
from ._graph.graph import check_buffers
from ._graph.labels import n_groups, one_hot
from ._graph.search import Index, Neighbors
from ._graph.weights import adaptive_graph, adaptive_weights, gaussian_weights, rows_to_one
from ._mapping.classify import row_argmax
from ._mapping.paper import mean_heat
from ._runtime.arguments import Seed, check_count, check_positive, draw_seed
from ._runtime.kernel import Array
from ._runtime.messages import warn
from ._runtime.threads import Work, new_work

# Summed heat favours large labels, and the paper's mean heat small ones. This power lies between.
_SIZE_POWER = 0.25


class ForestFire(ClusterMixin, BaseEstimator):
    """Forest Fire Clustering (Chen et al. 2022), with a posterior for each sample.

    Parameters
    ----------
    fire_temp, resolution, n_clusters, flavor, n_trials, n_jobs, min_size
        As in :func:`ffc.tl.forest_fire`.
    affinity
        `"adaptive"` gives each sample a bandwidth of its own, as scanpy does. `"gaussian"` uses one
        for all. With `"precomputed"`, `X` holds affinities to the training samples, and may be
        sparse.
    n_neighbors
        The size of a neighbourhood, counting the sample itself. The search is Euclidean, and is
        :func:`ffc.pp.neighbors`'s. For `flavor="paper"` it is always exact.
    bandwidth
        The Gaussian's standard deviation. By default, the median distance to a neighbour.
    random_state
        A seed, a Generator or a RandomState.

    Attributes
    ----------
    labels_ : numpy.ndarray
        Clusters numbered from 0, largest first.
    n_clusters_ : int
        Their number.
    fire_temp_ : float
        The temperature used.
    posterior_ : scipy.sparse.csr_matrix or None
        Samples x clusters. This and the next three are `None` with `n_trials=0`.
    pep_, entropy_, visits_ : numpy.ndarray or None
        Each sample's posterior exclusion probability (low is good), entropy, and number of fires.
    order_, heat_ : numpy.ndarray
        The heat trace.

    Examples
    --------
    >>> import ffc
    >>> points = ffc.datasets.ring(sigma=0.1).X
    >>> ffc.ForestFire().fit(points).n_clusters_
    8
    """

    def __init__(
        self,
        fire_temp: float | None = None,
        *,
        resolution: float | None = None,
        n_clusters: int | None = None,
        flavor: Flavor = "warming",
        n_trials: int | None = None,
        affinity: Literal["adaptive", "gaussian", "precomputed"] = "adaptive",
        n_neighbors: int = 15,
        bandwidth: float | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        min_size: int | None = None,
    ) -> None:
        self.fire_temp = fire_temp
        self.resolution = resolution
        self.n_clusters = n_clusters
        self.flavor = flavor
        self.n_trials = n_trials
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.bandwidth = bandwidth
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.min_size = min_size

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"min_size": None, **state})  # Version 0.1.0 pickled none.

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        precomputed = self.affinity == "precomputed"
        tags.input_tags.pairwise = precomputed
        tags.input_tags.positive_only = precomputed
        tags.input_tags.sparse = precomputed
        return tags

    def fit(self, X: Any, y: None = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        options = Options(
            flavor=self.flavor,
            fire_temp=self.fire_temp,
            resolution=self.resolution,
            n_clusters=self.n_clusters,
            n_trials=self.n_trials,
            seed=draw_seed(self.random_state, "random_state"),
            min_size=self.min_size,
        )
        if self.affinity not in ("adaptive", "gaussian", "precomputed"):
            raise ValueError(
                f"affinity must be 'adaptive', 'gaussian' or 'precomputed', not {self.affinity!r}."
            )
        n_neighbors = check_count("n_neighbors", self.n_neighbors, least=2)
        bandwidth = None if self.bandwidth is None else check_positive("bandwidth", self.bandwidth)
        work = new_work(self.n_jobs)
        X = self._checked(X, reset=True)

        def compute() -> tuple[float | None, Clustering, list[str]]:
            if self.affinity == "precomputed":
                graph, used_bandwidth = X, bandwidth
                embeddings = []
            else:
                graph, used_bandwidth = self._build_graph(X, n_neighbors, bandwidth, work)
                embeddings = [Embedding("X", X, X.shape[1], certain=True)]
            pipeline = new_pipeline(graph, options, work, embeddings=embeddings)
            result = pipeline.cluster()
            return used_bandwidth, result, clustering_cautions(pipeline, result)

        bandwidth, result, cautions = work.run(compute)
        warn(*cautions)

        # Pickles hold these two names.
        self._points = None if self.affinity == "precomputed" else X.copy()
        self._bandwidth = bandwidth
        self.labels_ = result.burnt.labels.astype(np.int64)
        self.n_clusters_ = n_groups(self.labels_)
        self.fire_temp_ = result.fire_temp
        self.order_ = result.burnt.order
        self.heat_ = result.burnt.heat

        confidence = result.confidence
        self.posterior_ = confidence.posterior if confidence else None
        self.pep_ = confidence.pep if confidence else None
        self.entropy_ = confidence.entropy if confidence else None
        self.visits_ = confidence.visits if confidence else None
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return each cluster's share of the heat on new samples. With no heat, all are equal."""
        shares = self._heat(X).toarray()
        shares[~shares.any(axis=1)] = 1
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Give new samples their hottest cluster, or -1 if none heats them.

        No batch is corrected and no new cluster is formed: :func:`ffc.tl.ingest` does those.
        """
        return row_argmax(self._heat(X)).astype(np.int64)

    def _checked(self, X: Any, *, reset: bool) -> Any:
        dtype = (np.float64, np.float32)
        if self.affinity != "precomputed":
            return validate_data(self, X, reset=reset, dtype=dtype)

        if sp.issparse(X):
            check_buffers(X)  # scikit-learn's conversion trusts them.
        X = validate_data(self, X, reset=reset, accept_sparse="csr", dtype=dtype)
        whom = "ForestFire with affinity='precomputed', which takes no negative weights"
        check_non_negative(X, whom)
        return X

    def _build_graph(
        self, X: Array, n_neighbors: int, bandwidth: float | None, work: Work
    ) -> tuple[sp.csr_matrix, float | None]:
        recall = 1 if self.flavor == "paper" else None
        index = Index(X, work, recall=recall, capped=True, stage="finding neighbours")
        near = index.nearest_others(n_neighbors - 1)
        if self.affinity == "adaptive":
            return adaptive_graph(near, work), bandwidth

        bandwidth = bandwidth or _median_distance(near)
        directed = near.matrix(gaussian_weights(near.distances, bandwidth), len(X))
        return directed.maximum(directed.T), bandwidth

    def _heat(self, X: Any) -> sp.csr_matrix:
        """Compute each cluster's heat on new samples."""
        check_is_fitted(self, "labels_")
        X = self._checked(X, reset=False)
        if self._points is None:
            affinities = sp.csr_matrix(X)
        else:
            near = Index(self._points, new_work(self.n_jobs)).nearest(X, int(self.n_neighbors))
            if self.affinity == "gaussian" and self._bandwidth:
                weights = gaussian_weights(near.distances, self._bandwidth)
            else:
                weights = adaptive_weights(near.distances)
            affinities = near.matrix(weights, len(self.labels_))

        if self.flavor == "paper":
            return mean_heat(affinities, self.labels_, self.n_clusters_)
        membership = one_hot(self.labels_, self.n_clusters_)
        sizes = np.asarray(membership.sum(axis=0)).ravel()
        return rows_to_one(affinities @ membership @ sp.diags((sizes + 1) ** -_SIZE_POWER))


def _median_distance(near: Neighbors) -> float:
    """Find the typical distance to a neighbour that is not identical."""
    positive = near.distances[near.distances > 0]
    return float(np.median(positive)) if len(positive) else 1.0
