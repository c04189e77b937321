"""From a matrix and options to a result. Temperatures here are in the units of the caller's weights."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .clustering.fire import Burnt
from .clustering.paper import Paper
from .confidence.posterior import TINY_ISLAND, paper_confidence, warming_confidence
from .confidence.statistics import Confidence
from .graph.embedding import Embedding, explaining
from .graph.labels import n_groups
from .graph.loading import Graph, load_graph
from .graph.ordering import content_order
from .graph.parts import as_matrix, components
from .options import Options
from .runtime.compiling import Array
from .runtime.work import Work
from .splits.hierarchy import MIN_SIZE, Hierarchy
from .splits.joining import Join
from .splits.tree import Tree, ascend, grow_tree

_MANY_CRUMBS = 0.2  # Share of the cells in tiny clusters, from which the result is of no use.
_MANY_CLUSTERS = 60  # More than anyone names one by one.


class Clustering(NamedTuple):
    """All that one run finds, with what the user should be warned of."""

    burnt: Burnt
    fire_temp: float
    confidence: Confidence | None
    cautions: list[str]
    embedding: Embedding | None = None
    min_size: int | None = None  # Set unless it is the default.


class Pipeline:
    """One flavor of the method on one checked graph."""

    def __init__(
        self,
        matrix: Any,
        options: Options,
        work: Work,
        cells: Array | None = None,
        embeddings: Iterable[Embedding] = (),
    ) -> None:
        work.report("checking the graph", 0)
        self.options, self._work = options, work
        self.graph, self._scale = load_graph(matrix, work, exact=options.flavor == "paper", cells=cells)
        if cells is not None:
            embeddings = (embedding._replace(points=embedding.points[cells]) for embedding in embeddings)
        self.order = content_order(self.graph)
        self.embedding, self._explained = explaining(
            self.graph, self.order, () if options.flavor == "paper" else embeddings
        )
        self._flavor = (
            Paper(self.graph, options.seed, work) if options.flavor == "paper" else self._hierarchy(options.min_size)
        )

    def within(self, cells: Array) -> "Pipeline":
        """Make the same on the graph among some cells."""
        known = [self.embedding._replace(certain=True)] if self.embedding else []
        return Pipeline(as_matrix(self.graph), self.options, self._work.quietly(), cells, known)

    def joins(self, labels: Array) -> tuple[list[Join], Array]:
        """See `ascend`."""
        return ascend(*self._kindled(labels), self._work)

    def tree(self, labels: Array, upper: tuple[list[Join], Array] | None = None) -> tuple[Tree, Array]:
        """Grow a tree through any labelling, and return it with each cell's leaf. `upper` stands in for its `joins`."""
        assert isinstance(self._flavor, Hierarchy)
        upper = upper or self.joins(labels)
        tree, leaves = grow_tree(*self._kindled(labels), *upper, self.options.min_size, self._work)
        return tree, self._flavor.kindling.restore(leaves)

    def _kindled(self, labels: Array) -> tuple[Graph, Array, Array | None]:
        assert isinstance(self._flavor, Hierarchy)
        kindling = self._flavor.kindling
        return kindling.graph, kindling.arrange(labels).astype(np.uint32), self._flavor.points

    def cluster(self) -> Clustering:
        """Label the cells, and run the trials unless none are wanted."""
        temperature = self.temperature()
        burnt = self._flavor.burn(self._inner(temperature))
        np.divide(burnt.heat, self._scale, out=burnt.heat)
        confidence = None
        if self.options.n_trials != 0:
            confidence = self.confidence(burnt.labels, n_groups(burnt.labels), temperature)
        cautions = self._cautions(np.bincount(burnt.labels))
        if self.options.flavor == "warming":
            cautions += trial_cautions(confidence, burnt.labels)
        return Clustering(burnt, temperature, confidence, cautions, self.embedding, self.options.min_size)

    def temperature(self) -> float:
        """Find the temperature that the options ask for."""
        if self.options.fire_temp is not None:
            return float(self.options.fire_temp)
        if self.options.n_clusters is not None:
            return self._temperature_for(self.options.n_clusters) / self._scale**2
        return self._flavor.auto_temperature() / self._scale**2 / (self.options.resolution or 1)

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self._flavor.labels(self._inner(temperature))

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return how well runs from other seeds agree with those labels."""
        return self._flavor.labels_and_stability(self._inner(temperature))

    def confidence(self, labels: Array, n_labels: int, temperature: float) -> Confidence:
        """Run trials for any labelling. A label of -1 means none."""
        n_trials, seed = self.options.n_trials, self.options.seed
        if isinstance(self._flavor, Hierarchy):
            kindling, points = self._flavor.kindling, self._flavor.points
            return warming_confidence(kindling, points, labels, n_labels, n_trials, seed, self._work)
        return paper_confidence(self.graph, labels, n_labels, self._inner(temperature), n_trials, seed, self._work)

    def graph_cautions(self) -> list[str]:
        """Say what about the graph alone weakens a result."""
        cautions = []
        if isolated := np.count_nonzero(self.graph.degree == 0):
            cautions.append(
                f"{isolated:,} of {self.graph.n:,} cells are isolated: they have no neighbours in the graph, so "
                "they join no other cell and get no PEP. If cells were removed, run sc.pp.neighbors again."
            )
        if self.embedding is not None and not self._explained:
            cautions.append(
                f"use_rep={self.embedding.name!r} does not explain the graph: many edges join cells that are far "
                "apart in it. What the graph removed, such as a batch effect, may come back. Compare use_rep=False."
            )
        return cautions

    def _hierarchy(self, min_size: int | None) -> Hierarchy:
        return Hierarchy(self.graph, self.order, self.embedding, min_size, self.options.seed, self._work)

    def _temperature_for(self, wanted: int) -> float:
        """Meet a count. The default `min_size` gives way if it has to."""
        if wanted > self.graph.n:
            raise ValueError(f"n_clusters is {wanted:,}, but there are only {self.graph.n:,} cells.")
        temperature = self._flavor.temperature_for(wanted)
        may_shrink = self.options.min_size is None
        while may_shrink and isinstance(self._flavor, Hierarchy) and self._flavor.min_size > 1:
            if n_groups(self._flavor.labels(temperature)) >= wanted:
                break
            self.options = replace(self.options, min_size=self._flavor.min_size // 2)
            self._flavor = self._hierarchy(self.options.min_size)
            temperature = self._flavor.temperature_for(wanted)
        return temperature

    def _inner(self, temperature: float) -> float:
        return min(max(temperature * self._scale**2, 1e-290), 1e290)

    def _cautions(self, sizes: Array) -> list[str]:
        cautions, options = self.graph_cautions(), self.options
        wanted = options.n_clusters
        if wanted is not None and wanted != len(sizes):
            reason = (
                "No temperature tried gave"
                if options.flavor == "paper"
                else "The graph's islands and min_size do not allow"
            )
            cautions.append(f"{reason} n_clusters={wanted:,}. The nearest has {len(sizes):,}.")
        crumbs = sizes[sizes <= TINY_ISLAND].sum() - np.count_nonzero(self.graph.degree == 0)
        meant, unmet = "", False
        if options.fire_temp is not None:
            if isinstance(self._flavor, Hierarchy):
                unmet = self._flavor.count_at(self._inner(options.fire_temp)) > len(sizes)
            meant = f" The argument after the data is fire_temp: did you mean resolution={options.fire_temp:g}?"
        chosen = (options.fire_temp, options.resolution, wanted) != (None, None, None)
        if crumbs > _MANY_CRUMBS * self.graph.n:
            islands = np.bincount(components(self.graph, np.zeros(self.graph.n, np.uint32)))
            if islands[(islands > 1) & (islands <= TINY_ISLAND)].sum() > crumbs / 2:
                cause = "The graph is in tiny components. Build it with more neighbours."
            elif wanted is not None or options.resolution is not None:
                cause = f"Ask for fewer, by a lower {'resolution' if wanted is None else 'n_clusters'}."
            else:
                cause = f"The fire is too cool to spread. Raise fire_temp.{meant}"
            cautions.append(
                f"{crumbs:,} of {self.graph.n:,} cells are in clusters of {TINY_ISLAND} cells or fewer. {cause}"
            )
        elif unmet:
            cautions.append(f"The fire is so cool that every cluster was cut down to min_size.{meant}")
        elif options.flavor == "warming" and not chosen and np.count_nonzero(sizes >= MIN_SIZE) > _MANY_CLUSTERS:
            cautions.append(
                f"There are {len(sizes):,} clusters. So many often follow samples or patients, or cut a continuum. "
                "ffc.tl.tree shows the evidence for each split, and ffc.tl.cut gives fewer."
            )
        elif len(sizes) == 1 < self.graph.n and wanted != 1 and self.options.n_trials != 0:
            cautions.append(
                "All cells form one cluster, so no other label competes and a PEP of 0 says nothing. "
                "To look for finer structure, raise resolution or lower fire_temp."
            )
        return cautions


def trial_cautions(confidence: Confidence | None, labels: Array) -> list[str]:
    """Say if so few trials were asked for that some clusters had none."""
    if confidence is None or confidence.n_trials is None:
        return []
    sizes = np.bincount(labels[labels >= 0])
    untried = (np.bincount(labels[labels >= 0], np.isfinite(confidence.pep[labels >= 0])) == 0) & (sizes > TINY_ISLAND)
    if confidence.n_trials >= len(sizes) or not untried.any():
        return []
    return [f"n_trials={confidence.n_trials} left {untried.sum():,} clusters without a trial, and so without a PEP."]
