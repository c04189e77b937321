"""From a matrix and options to a result. Temperatures here are in the units of the caller's weights."""

from typing import Any, NamedTuple

import numpy as np

from .clustering.fire import Burnt
from .clustering.paper import Paper
from .clustering.warming import Warming
from .confidence.posterior import TINY_ISLAND, paper_confidence, warming_confidence
from .confidence.statistics import Confidence
from .graph.labels import n_groups
from .graph.loading import load_graph
from .options import Options
from .runtime.compiling import Array
from .runtime.work import Work


class Clustering(NamedTuple):
    """All that one run finds, with what the user should be warned of."""

    burnt: Burnt
    fire_temp: float
    confidence: Confidence | None
    cautions: list[str]


class Pipeline:
    """One flavor of the method on one checked graph."""

    def __init__(self, matrix: Any, options: Options, work: Work, cells: Array | None = None) -> None:
        work.report("checking the graph", 0)
        self.options, self._work = options, work
        self.graph, self._scale = load_graph(matrix, work, exact=options.flavor == "paper", cells=cells)
        self._flavor = (Paper if options.flavor == "paper" else Warming)(self.graph, options.seed, work)

    def cluster(self) -> Clustering:
        """Label the cells, and run the trials unless none are wanted."""
        temperature = self.temperature()
        burnt = self._flavor.burn(self._inner(temperature))
        np.divide(burnt.heat, self._scale, out=burnt.heat)
        confidence = None
        if self.options.n_trials != 0:
            confidence = self.confidence(burnt.labels, n_groups(burnt.labels), temperature)
        return Clustering(burnt, temperature, confidence, self._cautions(np.bincount(burnt.labels)))

    def temperature(self) -> float:
        """Find the temperature that the options ask for."""
        if self.options.fire_temp is not None:
            return float(self.options.fire_temp)
        automatic = self._flavor.auto_temperature() / self._scale**2
        if self.options.n_clusters is not None:
            return self._search(self.options.n_clusters, automatic)
        return automatic / float(self.options.resolution or 1)

    def labels(self, temperature: float) -> Array:
        """Label the cells at one temperature, largest cluster first."""
        return self._flavor.labels(self._inner(temperature))

    def labels_and_stability(self, temperature: float) -> tuple[Array, float]:
        """Also return how well runs from other seeds agree with those labels."""
        return self._flavor.labels_and_stability(self._inner(temperature))

    def confidence(self, labels: Array, n_labels: int, temperature: float) -> Confidence:
        """Run trials for any labelling. A label of -1 means none."""
        n_trials, seed = self.options.n_trials, self.options.seed
        if isinstance(self._flavor, Warming):
            return warming_confidence(self._flavor.kindling, labels, n_labels, n_trials, seed, self._work)
        return paper_confidence(self.graph, labels, n_labels, self._inner(temperature), n_trials, seed, self._work)

    def graph_cautions(self) -> list[str]:
        """Say what about the graph alone weakens a result."""
        isolated = np.count_nonzero(self.graph.degree == 0)
        if not isolated:
            return []
        return [
            f"{isolated:,} of {self.graph.n:,} cells are isolated: they have no neighbours in the graph, so "
            "they join no other cell and get no PEP. If cells were removed, run sc.pp.neighbors again."
        ]

    def _inner(self, temperature: float) -> float:
        return min(max(temperature * self._scale**2, 1e-290), 1e290)

    def _search(self, wanted: int, temperature: float) -> float:
        """Bracket the temperature that gives `wanted` clusters, bisect, and return the nearest one tried."""
        if wanted > self.graph.n:
            raise ValueError(f"n_clusters is {wanted:,}, but there are only {self.graph.n:,} cells.")
        misses: dict[float, int] = {}
        cool = hot = None
        for step in range(40):
            count = n_groups(self.labels(temperature))
            misses[temperature] = abs(count - wanted)
            if count == wanted:
                break
            cool, hot = (temperature, hot) if count > wanted else (cool, temperature)
            if cool is not None and hot is not None:
                if hot < cool * 1.001:
                    break
                temperature = cool * (hot / cool) ** 0.5
            elif step < 10:
                temperature *= 1.5 ** ((step + 1) * (1 if hot is None else -1))
            else:
                break
        if cool is not None and hot is not None:
            # The count can jump past `wanted`, but it does not fall strictly, so it may be found close by.
            for step in range(2, 14):
                if min(misses.values()) == 0:
                    break
                temperature = cool * 1.025 ** (step // 2 * (-1) ** step)
                misses[temperature] = abs(n_groups(self.labels(temperature)) - wanted)
        return min(sorted(misses), key=misses.__getitem__)  # Of two as near, the one with more clusters.

    def _cautions(self, sizes: Array) -> list[str]:
        cautions = self.graph_cautions()
        wanted = self.options.n_clusters
        if wanted is not None and wanted != len(sizes):
            cautions.append(f"No temperature tried gave n_clusters={wanted:,}. The nearest has {len(sizes):,}.")
        crumbs = sizes[sizes <= TINY_ISLAND].sum() - np.count_nonzero(self.graph.degree == 0)
        if crumbs > 0.2 * self.graph.n:
            cautions.append(
                f"{crumbs:,} of {self.graph.n:,} cells are in clusters of {TINY_ISLAND} cells or fewer. Either "
                "the fire is too cool to spread (raise fire_temp), or the graph is in tiny components (run "
                "sc.pp.neighbors with more neighbors)."
            )
        elif len(sizes) == 1 < self.graph.n and wanted != 1 and self.options.n_trials != 0:
            cautions.append(
                "All cells form one cluster, so no other label competes and a PEP of 0 says nothing. "
                "To look for finer structure, raise resolution or lower fire_temp."
            )
        return cautions
