"""What a user should be warned of, about a graph or the clusters that were found on it."""

import numpy as np

from .._graph.parts import components
from .._runtime.kernel import Array
from .confidence import Confidence
from .growing import MIN_SIZE
from .pipeline import Clustering, Options, Pipeline, WarmingPipeline
from .posterior import TINY_ISLAND

# With this share of the cells in tiny clusters, the result is of no use.
_MANY_IN_TINY_CLUSTERS = 0.2
# More clusters than anyone names one by one.
_MANY_CLUSTERS = 60


def pipeline_cautions(pipeline: Pipeline) -> list[str]:
    """Say what about the graph and the embedding weakens any result on them."""
    cautions = []
    n_isolated = _count_isolated(pipeline)
    if n_isolated:
        cautions.append(
            f"{n_isolated:,} of {pipeline.graph.n:,} cells are isolated: they have no neighbours "
            "in the graph, so they join no other cell and get no PEP. "
            "If cells were removed, build the neighbour graph again."
        )
    if pipeline.embedding is not None and not pipeline.embedding_fits:
        cautions.append(
            f"use_rep={pipeline.embedding.name!r} does not explain the graph: many edges join "
            "cells that are far apart in it. What the graph removed, such as a batch effect, "
            "may come back. Compare use_rep=False."
        )
    return cautions


def clustering_cautions(pipeline: Pipeline, result: Clustering) -> list[str]:
    """Gather all warnings about one run."""
    sizes = np.bincount(result.burnt.labels)
    n_found = pipeline.count_clusters(result.burnt.labels)
    cautions = [
        *pipeline_cautions(pipeline),
        *_count_cautions(pipeline.options, n_found),
        *_size_cautions(pipeline, sizes, n_found),
    ]
    if pipeline.options.flavor == "warming":
        cautions += trial_cautions(result.confidence, result.burnt.labels)
    return cautions


def trial_cautions(confidence: Confidence | None, labels: Array) -> list[str]:
    """Say if so few trials were asked for that some clusters had none."""
    if confidence is None or confidence.n_trials is None:
        return []
    labelled = labels >= 0
    sizes = np.bincount(labels[labelled])
    n_with_pep = np.bincount(labels[labelled], weights=np.isfinite(confidence.pep[labelled]))
    untried = (n_with_pep == 0) & (sizes > TINY_ISLAND)
    if confidence.n_trials >= len(sizes) or not untried.any():
        return []
    return [
        f"n_trials={confidence.n_trials} left {untried.sum():,} clusters without a trial, "
        "and so without a PEP."
    ]


def _count_isolated(pipeline: Pipeline) -> int:
    return int(np.count_nonzero(pipeline.graph.degree == 0))


def _count_cautions(options: Options, n_found: int) -> list[str]:
    """Say if `n_clusters` could not be met."""
    if options.n_clusters in (None, n_found):
        return []
    if options.flavor == "paper":
        reason = "No temperature tried gave"
    else:
        reason = "The graph's islands and min_size do not allow"
    return [f"{reason} n_clusters={options.n_clusters:,}. The nearest has {n_found:,}."]


def _size_cautions(pipeline: Pipeline, sizes: Array, n_found: int) -> list[str]:
    """Name the gravest fault in the sizes of the clusters, if they have one."""
    options = pipeline.options
    n_cells = pipeline.graph.n_linked

    n_in_tiny = sizes[sizes <= TINY_ISLAND].sum() - _count_isolated(pipeline)
    if n_in_tiny > _MANY_IN_TINY_CLUSTERS * n_cells:
        return [
            f"{n_in_tiny:,} of {n_cells:,} cells are in clusters of {TINY_ISLAND} cells or fewer. "
            + _cause_of_tiny_clusters(pipeline, n_in_tiny)
        ]

    if _is_held_by_min_size(pipeline, n_found):
        return [
            "The fire is so cool that every cluster was cut down to min_size."
            + _resolution_hint(options)
        ]

    is_default = options.flavor == "warming" and not options.sets_temperature
    if is_default and np.count_nonzero(sizes >= MIN_SIZE) > _MANY_CLUSTERS:
        return [
            f"There are {n_found:,} clusters. So many often follow samples or patients, or cut "
            "a continuum. ffc.tl.tree shows the evidence for each split, and ffc.tl.cut gives "
            "fewer."
        ]

    is_one_cluster = n_found == 1 and n_cells > 1
    if is_one_cluster and options.n_clusters != 1 and options.n_trials != 0:
        return [
            "All cells form one cluster, so no other label competes and a PEP of 0 says nothing. "
            "To look for finer structure, raise resolution or lower fire_temp."
        ]
    return []


def _is_held_by_min_size(pipeline: Pipeline, n_found: int) -> bool:
    """Test for a `fire_temp` that asks for more clusters than `min_size` allows."""
    fire_temp = pipeline.options.fire_temp
    if fire_temp is None or not isinstance(pipeline, WarmingPipeline):
        return False
    return pipeline.count_at(fire_temp) > n_found


def _cause_of_tiny_clusters(pipeline: Pipeline, n_in_tiny: int) -> str:
    options = pipeline.options
    one_group = np.zeros(pipeline.graph.n, np.uint32)
    island_sizes = np.bincount(components(pipeline.graph, one_group))
    is_tiny = (island_sizes > 1) & (island_sizes <= TINY_ISLAND)

    if island_sizes[is_tiny].sum() > n_in_tiny / 2:
        return "The graph is in tiny components. Build it with more neighbours."
    if options.n_clusters is not None:
        return "Ask for fewer, by a lower n_clusters."
    if options.resolution is not None:
        return "Ask for fewer, by a lower resolution."
    return "The fire is too cool to spread. Raise fire_temp." + _resolution_hint(options)


def _resolution_hint(options: Options) -> str:
    """Allow for users of Leiden, whose second argument is the resolution."""
    if options.fire_temp is None:
        return ""
    return (
        f" The argument after the data is fire_temp: did you mean resolution={options.fire_temp:g}?"
    )
