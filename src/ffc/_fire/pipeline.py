"""The options that the tools and the estimator share.

Temperatures here are in the units of the caller's weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._graph.embedding import Embedding, choose_embedding
from .._graph.graph import content_order, load_graph
from .._graph.labels import n_groups
from .._runtime.arguments import check_count, check_positive
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .confidence import Confidence
from .fire import Burnt, Paper
from .growing import Grower, least_piece
from .hierarchy import Hierarchy
from .posterior import paper_confidence, warming_confidence
from .splits import Splitter
from .tree import Tree
from .trials import MAX_TRIALS
from .warming import Kindling, thinned

Flavor: TypeAlias = Literal["warming", "paper"]

# Temperatures are held within these bounds, so that a product with a degree stays finite.
_COLDEST = 1e-290
_HOTTEST = 1e290


@dataclass(frozen=True)
class Options:
    """How to cluster. Making one checks it, and gives each number its plain type."""

    flavor: Flavor = "warming"
    fire_temp: float | None = None
    resolution: float | None = None
    n_clusters: int | None = None
    n_trials: int | None = None
    seed: int = 0
    min_size: int | None = None

    def __post_init__(self) -> None:
        if self.flavor not in ("warming", "paper"):
            raise ValueError(f"flavor must be 'warming' or 'paper', not {self.flavor!r}.")

        knobs = ("fire_temp", "resolution", "n_clusters")
        given = [name for name in knobs if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"{' and '.join(given)} each set the temperature. Pass one of them at most."
            )
        if self.fire_temp is not None:
            self._set("fire_temp", check_positive("fire_temp", self.fire_temp))
        if self.resolution is not None:
            self._set("resolution", check_positive("resolution", self.resolution))
        if self.n_clusters is not None:
            self._set("n_clusters", check_count("n_clusters", self.n_clusters))

        if self.min_size is not None:
            self._set("min_size", check_count("min_size", self.min_size))
            if self.flavor == "paper":
                raise ValueError(
                    "flavor='paper' is the published algorithm, which has no min_size."
                )

        if self.n_trials is not None:
            self._set("n_trials", check_count("n_trials", self.n_trials, least=0))
            if self.n_trials > MAX_TRIALS:
                raise ValueError(
                    f"n_trials is {self.n_trials:,}, past the limit of {MAX_TRIALS:,}."
                )

    @property
    def sets_temperature(self) -> bool:
        """Whether the user chose the temperature, in any of its three spellings."""
        return (self.fire_temp, self.resolution, self.n_clusters) != (None, None, None)

    def _set(self, name: str, value: float) -> None:
        object.__setattr__(self, name, value)  # The class is frozen.


class Clustering(NamedTuple):
    """All that one run finds."""

    burnt: Burnt
    fire_temp: float
    confidence: Confidence | None


class Pipeline(ABC):
    """One checked graph, which can be clustered at any temperature."""

    # The embedding that the flavor uses beside the graph, and whether it fits that graph.
    embedding: Embedding | None = None
    embedding_fits: bool = False
    _clusterer: Paper | Hierarchy

    def __init__(
        self, matrix: Any, options: Options, work: Work, *, cells: Array | None, exact: bool
    ) -> None:
        work.report("checking the graph", 0)
        self.options = options
        self._work = work
        self.graph, self._weight_scale = load_graph(matrix, work, exact=exact, cells=cells)
        self.order = content_order(self.graph)

    def cluster(self) -> Clustering:
        """Label the cells, and run the trials unless none are wanted."""
        temperature = self.temperature()
        burnt = self._clusterer.burn(self._to_graph_units(temperature))
        np.divide(burnt.heat, self._weight_scale, out=burnt.heat)

        confidence = None
        if self.options.n_trials != 0:
            confidence = self.confidence(burnt.labels, n_groups(burnt.labels), temperature)
        return Clustering(burnt, temperature, confidence)

    def temperature(self) -> float:
        """Find the temperature that the options ask for."""
        options = self.options
        if options.fire_temp is not None:
            return float(options.fire_temp)

        if options.n_clusters is not None:
            if options.n_clusters > self.graph.n:
                raise ValueError(
                    f"n_clusters is {options.n_clusters:,}, "
                    f"but there are only {self.graph.n:,} cells."
                )
            return self._temperature_for(options.n_clusters) / self._weight_scale**2

        automatic = self._clusterer.auto_temperature() / self._weight_scale**2
        return automatic / (options.resolution or 1)

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self._clusterer.labels(self._to_graph_units(temperature))

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return how well a run from another first fire agrees with those labels."""
        return self._clusterer.labels_and_stability(self._to_graph_units(temperature))

    def count_clusters(self, labels: Array) -> int:
        """Count this pipeline's clusters as `n_clusters` does."""
        return n_groups(labels)

    @abstractmethod
    def confidence(self, labels: Array, n_labels: int, temperature: float) -> Confidence:
        """Run trials for any labelling. A label of -1 means none."""

    def _temperature_for(self, n_clusters: int) -> float:
        """Find the temperature, in the graph's units, that gives this many clusters."""
        return self._clusterer.temperature_for(n_clusters)

    def _to_graph_units(self, temperature: float) -> float:
        """Allow for the loader, which divided the weights. Heat goes as their square."""
        return min(max(temperature * self._weight_scale**2, _COLDEST), _HOTTEST)


def new_pipeline(
    matrix: Any,
    options: Options,
    work: Work,
    *,
    cells: Array | None = None,
    embeddings: Iterable[Embedding] = (),
) -> Pipeline:
    """Make the pipeline of the flavor that the options name, on the graph among some `cells`."""
    if options.flavor == "paper":
        return PaperPipeline(matrix, options, work, cells=cells)
    return WarmingPipeline(matrix, options, work, cells=cells, embeddings=embeddings)


class PaperPipeline(Pipeline):
    """The published algorithm, which reads the graph alone, with its weights as they are."""

    def __init__(
        self, matrix: Any, options: Options, work: Work, *, cells: Array | None = None
    ) -> None:
        super().__init__(matrix, options, work, cells=cells, exact=True)
        self._clusterer = Paper(self.graph, options.seed, work)

    def confidence(self, labels: Array, n_labels: int, temperature: float) -> Confidence:
        """Run the paper's trials, all at one temperature."""
        return paper_confidence(
            self.graph,
            labels,
            n_labels,
            temperature=self._to_graph_units(temperature),
            n_trials=self.options.n_trials,
            seed=self.options.seed,
            work=self._work,
        )


class WarmingPipeline(Pipeline):
    """Warming and the second look, with the best of some `embeddings`. It also grows trees."""

    _clusterer: Hierarchy

    def __init__(
        self,
        matrix: Any,
        options: Options,
        work: Work,
        *,
        cells: Array | None = None,
        embeddings: Iterable[Embedding] = (),
    ) -> None:
        super().__init__(matrix, options, work, cells=cells, exact=False)
        if cells is not None:
            embeddings = (embedding.subset(cells) for embedding in embeddings)
        self.embedding, self.embedding_fits = choose_embedding(
            self.graph, self.order, embeddings, work
        )

        strongest_edges = thinned(self.graph, work)
        if strongest_edges is not None:
            self.graph, further_scale = load_graph(strongest_edges, work, exact=False)
            self._weight_scale *= further_scale
            self.order = content_order(self.graph)
        self._clusterer = self._new_hierarchy()

    def confidence(self, labels: Array, n_labels: int, temperature: float = 1.0) -> Confidence:
        """Run trials that are sized to each cluster, so that the temperature plays no part."""
        return warming_confidence(
            self._clusterer.kindling,
            self._clusterer.points,
            labels,
            n_labels,
            n_trials=self.options.n_trials,
            seed=self.options.seed,
            work=self._work,
        )

    def count_clusters(self, labels: Array) -> int:
        """Leave out the isolated cells, which take no part in warming."""
        return n_groups(labels) - self._clusterer.kindling.n_isolated

    def count_at(self, temperature: float) -> int:
        """Say how many clusters a temperature asks for. `min_size` may allow fewer."""
        return self._clusterer.count_at(self._to_graph_units(temperature))

    def kindle(self) -> None:
        """Find the patches now, or else the trials and the tree would each do so, side by side."""
        # Both are computed on first use, and kept.
        _ = self._clusterer.kindling
        _ = self._clusterer.points

    def first_clusters(self) -> Array:
        """Label the cells as they are before the second look."""
        return self._clusterer.first_clusters()

    def tree(self, labels: Array) -> tuple[Tree, Array]:
        """Grow a tree through any labelling, and return it with each cell's leaf."""
        kindling, points = self._all_cells()
        min_size = self.options.min_size or least_piece(kindling.graph.n)
        splitter = Splitter(kindling.graph, points, min_size, self._work)
        tree, leaves = Grower(splitter, kindling.arrange(labels).astype(np.uint32)).whole_tree()
        return tree, kindling.restore(leaves)

    def _all_cells(self) -> tuple[Kindling, Array | None]:
        """Return the kindling and the points for a tree, where isolated cells need a leaf too."""
        kindling = self._clusterer.kindling
        if not kindling.n_isolated or self.embedding is None:
            return kindling.with_isolated(), self._clusterer.points
        points = self.embedding.robust_coordinates(kindling.cells, self._work)
        return kindling.with_isolated(), points

    def _new_hierarchy(self) -> Hierarchy:
        return Hierarchy(
            self.graph,
            self.order,
            self.embedding,
            min_size=self.options.min_size,
            work=self._work,
        )

    def _temperature_for(self, n_clusters: int) -> float:
        """Meet a count of clusters. The default `min_size` is halved until it allows that many."""
        temperature = self._clusterer.temperature_for(n_clusters)
        if self.options.min_size is not None:
            return temperature

        while self._clusterer.min_size > 1:
            if self.count_clusters(self._clusterer.labels(temperature)) >= n_clusters:
                break
            self.options = replace(self.options, min_size=self._clusterer.min_size // 2)
            self._clusterer = self._new_hierarchy()
            temperature = self._clusterer.temperature_for(n_clusters)
        return temperature
