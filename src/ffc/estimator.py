"""A scikit-learn estimator over the same core, for plain arrays."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from ._calls import run_shown, warn, work_for
from ._core.graph.embedding import Embedding
from ._core.graph.labels import n_groups, one_hot
from ._core.graph.loading import check_buffers
from ._core.graph.search import Index
from ._core.graph.weights import adaptive_graph, adaptive_weights, gaussian_weights
from ._core.mapping.paper_rule import mean_heat
from ._core.mapping.votes import heat_shares
from ._core.options import Flavor, Options
from ._core.pipeline import Clustering, Pipeline
from ._core.runtime.checks import check_count, check_positive
from ._core.runtime.compiling import Array
from ._core.runtime.seeds import Seed, draw_seed


class ForestFire(ClusterMixin, BaseEstimator):
    """Forest Fire Clustering (Chen et al. 2022), with a posterior for each sample.

    Parameters
    ----------
    fire_temp, resolution, n_clusters, flavor, n_trials, n_jobs, min_size
        As in :func:`ffc.tl.forest_fire`.
    affinity
        `"adaptive"` gives each sample a bandwidth of its own, as scanpy does. `"gaussian"` uses one
        for all. With `"precomputed"`, `X` holds affinities to the training samples, and may be sparse.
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
        tags.input_tags.pairwise = tags.input_tags.positive_only = tags.input_tags.sparse = precomputed
        return tags

    def fit(self, X: Any, y: None = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        seed = draw_seed(self.random_state, "random_state")
        options = Options(
            self.flavor, self.fire_temp, self.resolution, self.n_clusters, self.n_trials, seed, self.min_size
        )
        if self.affinity not in ("adaptive", "gaussian", "precomputed"):
            raise ValueError(f"affinity must be 'adaptive', 'gaussian' or 'precomputed', not {self.affinity!r}.")
        n_neighbors = check_count("n_neighbors", self.n_neighbors, least=2)
        given = None if self.bandwidth is None else check_positive("bandwidth", self.bandwidth)
        work = work_for(self.n_jobs)
        X = self._checked(X, reset=True)

        def compute() -> tuple[Clustering, float | None]:
            if self.affinity == "precomputed":
                return Pipeline(X, options, work).cluster(), given
            index = Index(X, work, exact=self.flavor == "paper", stage="finding neighbours")
            near, width = index.nearest_others(None, n_neighbors - 1), given
            if self.affinity == "adaptive":
                graph = adaptive_graph(near, work)
            else:
                apart = near.distances[near.distances > 0]
                width = given or (float(np.median(apart)) if len(apart) else 1.0)
                graph = near.matrix(gaussian_weights(near.distances, width), X.shape[0])
                graph = graph.maximum(graph.T)
            own = Embedding("X", X, X.shape[1], certain=True)
            result = Pipeline(graph, options, work, embeddings=[own]).cluster()
            return result._replace(cautions=[*index.cautions(), *result.cautions]), width

        result, bandwidth = run_shown(work, compute)
        warn(result.cautions)
        self._points, self._bandwidth = None if self.affinity == "precomputed" else X.copy(), bandwidth
        self.labels_ = result.burnt.labels.astype(np.int64)
        self.n_clusters_ = n_groups(self.labels_)
        self.fire_temp_ = result.fire_temp
        self.order_, self.heat_ = result.burnt.order, result.burnt.heat
        confidence: Any = result.confidence or [None] * 5
        self.posterior_, self.pep_, self.entropy_, self.visits_, _ = confidence
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return each cluster's share of the heat on new samples. It is equal where there is no heat."""
        shares = self._heat(X).toarray()
        shares[~shares.any(axis=1)] = 1
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Give new samples their hottest cluster, or -1 if none heats them.

        No batch is corrected and no new cluster is formed: :func:`ffc.tl.ingest` does those.
        """
        heat = self._heat(X)
        return np.where(heat.getnnz(axis=1) > 0, np.asarray(heat.argmax(axis=1)).ravel(), -1).astype(np.int64)

    def _checked(self, X: Any, *, reset: bool) -> Any:
        precomputed = self.affinity == "precomputed"
        if precomputed and sp.issparse(X):
            check_buffers(X)
        X = validate_data(self, X, reset=reset, accept_sparse=precomputed and "csr", dtype=(np.float64, np.float32))
        if precomputed:
            check_non_negative(X, "ForestFire with affinity='precomputed', which takes no negative weights")
        return X

    def _heat(self, X: Any) -> sp.csr_matrix:
        check_is_fitted(self, "labels_")
        X = self._checked(X, reset=False)
        if self._points is None:
            affinities = sp.csr_matrix(X)
        else:
            near = Index(self._points, work_for(self.n_jobs)).nearest(X, int(self.n_neighbors))
            if self.affinity == "gaussian" and self._bandwidth:
                weights = gaussian_weights(near.distances, self._bandwidth)
            else:
                weights = adaptive_weights(near.distances)
            affinities = near.matrix(weights, len(self.labels_))
        if self.flavor == "paper":
            return mean_heat(affinities, self.labels_, self.n_clusters_)
        return heat_shares(affinities, one_hot(self.labels_, self.n_clusters_))
