"""The one order in which a tool finds its graph and the embedding that explains it.

First comes the user's argument, then what our record of the labels says, then scanpy's convention,
and last a test of the values.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._fire.pipeline import Pipeline, WarmingPipeline
from .._graph.embedding import Embedding
from .._runtime.arguments import is_whole
from .._runtime.kernel import Array
from .embedding import (
    are_positions,
    as_points,
    as_stored,
    has_x,
    is_wide_sparse,
    read_embedding,
    read_points,
    scanpys_default,
)
from .graph import FoundGraph, GraphArguments, find_graph, graph_cautions, record_of_matrix
from .handle import Handle
from .keys import entry
from .records import new_record, without_none
from .upgrade import read_record, scanpy_record

# Layouts invent gaps, and the rest are our own results.
_NO_CANDIDATE = re.compile(
    r"umap|t-?sne|draw_graph|phate|spatial|_(posterior|origin|tree|mnn|markers)$", re.IGNORECASE
)
# These tools need a graph, so a record of theirs that names none was given a matrix.
_ON_A_GRAPH = ("forest_fire", "refine", "tree", "cut", "fates")
# Summing a graph's weights in another order, or saving them, changes the sum by less than this.
_SAME_WEIGHT = 1e-7


class Choice(NamedTuple):
    """An embedding by name, and how it was used."""

    name: str
    n_dims: int | None = None  # `None` for all of them.
    metric: str | None = None
    forced: bool = False  # The user named it, though it does not explain the graph.


class Origin(NamedTuple):
    """The graph and the embedding that a stored result came from, as far as they are known."""

    source: dict[str, str]  # The arguments that name the graph.
    fingerprint: dict[str, Any]
    embedding: Choice | bool | None  # `False` for the graph alone, and `None` if unknown.
    was_adjacency: bool = False

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Origin:
        """Read what one record says. Ingested cells were labelled on no graph."""
        if record.get("tool") == "ingest":
            record = {}
        params = record.get("params", {})
        source = {name: params[name] for name in ("obsp", "neighbors_key") if name in params}
        embedding = params.get("use_rep")
        if isinstance(embedding, str):
            embedding = Choice(embedding, **record.get("embedding", {}))
        elif embedding is not None:
            embedding = False
        was_adjacency = not source and record.get("tool") in _ON_A_GRAPH
        return cls(source, record.get("graph", {}), embedding, was_adjacency)

    @classmethod
    def of_labels(cls, handle: Handle, key: str) -> Origin:
        """Read the labels' own record. A later validation fills in only what that leaves open."""
        own = cls.of_record(read_record(handle, key))
        validation = read_record(handle, entry(key, "validation"))
        if validation.get("tool") != "validate":
            return own

        validated = cls.of_record(validation)
        if not own.source:
            return validated
        if own.embedding is None and own.source == validated.source:
            return own._replace(embedding=validated.embedding)
        return own

    def is_gone(self, handle: Handle) -> bool:
        """Test for a graph that the object never held, or no longer does."""
        name = self.source.get("obsp")
        return self.was_adjacency or (name is not None and name not in handle.target.obsp)

    def record(self, tool: str, params: Mapping[str, Any], **more: Any) -> dict[str, Any]:
        """Make the record of a result that has this origin."""
        params = {**params, **self.source}
        if self.embedding is not None:
            params["use_rep"] = self.embedding
        if isinstance(self.embedding, Choice):
            details = self.embedding._asdict()
            params["use_rep"] = details.pop("name")
            more["embedding"] = without_none(details)
        if self.fingerprint:
            more["graph"] = self.fingerprint
        return new_record(tool, params, **more)


class Inputs(NamedTuple):
    """A graph, and the embeddings that may explain it. Each is read only when its turn comes."""

    graph: FoundGraph
    embeddings: Iterator[Embedding]
    expected: dict[str, Any]  # The fingerprint that the graph should have, if any.

    def origin(self, pipeline: Pipeline | None = None) -> Origin:
        """Note the graph, and the embedding that the pipeline chose, if its flavor takes one."""
        origin = Origin(self.graph.source, self.graph.fingerprint, embedding=None)
        if not isinstance(pipeline, WarmingPipeline):
            return origin
        used = pipeline.embedding
        if used is None:
            return origin._replace(embedding=False)
        metric = "cosine" if used.cosine else "euclidean"
        return origin._replace(embedding=Choice(used.name, used.n_dims, metric, used.forced))

    def cautions(self, handle: Handle) -> list[str]:
        """Say if a checked graph no longer fits its cells, or is not that of the labels."""
        cautions = graph_cautions(handle, self.graph)
        if self.expected and not _is_same_graph(self.graph.fingerprint, self.expected):
            cautions.append(
                "The graph that these labels came from has since been replaced, so they are "
                "judged on another. Cluster again, or build their graph again and name it with "
                "neighbors_key=. Naming the present graph silences this."
            )
        return cautions


def find_inputs(
    handle: Handle,
    arguments: GraphArguments,
    origin: Origin | None = None,
    *,
    use_rep: str | bool | None = None,
) -> Inputs:
    """Find what the arguments name, or else the `origin` of some labels, or else the default."""
    origin = origin or Origin.of_record({})
    expected = {}
    if not arguments.given:
        if origin.was_adjacency:
            raise ValueError(
                "The labels came from a graph passed as adjacency=. "
                "Pass it again, or name one with obsp=."
            )
        arguments = GraphArguments(**origin.source)
        expected = origin.fingerprint

    graph = find_graph(handle, arguments)
    is_their_graph = not origin.source or origin.source == graph.source
    stored = origin.embedding if is_their_graph else None
    return Inputs(graph, _candidates(handle, graph, use_rep=use_rep, stored=stored), expected)


def graph_behind(handle: Handle, key: str) -> FoundGraph:
    """Find the record of the graph that was clustered, and that graph if it is still there."""
    target = handle.target
    default = scanpy_record(target, "neighbors")
    name = Origin.of_labels(handle, key).source.get("obsp")
    if not name:
        return FoundGraph(None, source={}, neighbors=default)
    record = record_of_matrix(target, name) or default
    return FoundGraph(target.obsp.get(name), source={}, neighbors=record)


def embedding_behind(handle: Handle, key: str) -> Choice | None:
    """Return the embedding that the labels `key` record, or else that of their graph."""
    return _last_used(handle, graph_behind(handle, key), Origin.of_labels(handle, key).embedding)


def _is_same_graph(found: Mapping[str, Any], expected: Mapping[str, Any]) -> bool:
    """Compare two fingerprints. Slicing the cells changes a graph's weight, but not its basis."""
    if found["n_cells"] != expected["n_cells"]:
        return not expected["built_on"] or found["built_on"] == expected["built_on"]
    return bool(np.isclose(found["weight"], expected["weight"], rtol=_SAME_WEIGHT, atol=0))


def _last_used(
    handle: Handle, graph: FoundGraph, stored: Choice | bool | None = None
) -> Choice | None:
    """Return the choice of a `stored` result, or else that in the graph's record."""
    recorded = _recorded_choice(handle, graph)
    if not isinstance(stored, Choice):
        return recorded
    # Formats 1 and 2 stored only the name. The graph's record may know the rest.
    if stored.n_dims is None and recorded is not None and recorded.name == stored.name:
        return recorded
    return stored


def _candidates(
    handle: Handle,
    graph: FoundGraph,
    *,
    use_rep: str | bool | None = None,
    stored: Choice | bool | None = None,
) -> Iterator[Embedding]:
    """List the embeddings that may explain a graph. Each is read only when its turn comes.

    `use_rep` is the user's word, and `stored` is an earlier result's. Either is `False` for the
    graph alone.
    """
    if not (use_rep is None or use_rep is False or isinstance(use_rep, str)):
        raise TypeError(f"use_rep must name an embedding, or be None or False, not {use_rep!r}.")
    if use_rep is False or (use_rep is None and stored is False):
        return iter(())
    if use_rep == "X" and has_x(handle) and not _is_loaded(handle, "X"):
        raise ValueError("use_rep='X' needs an X in memory. Name a PCA.")

    if use_rep is not None:
        name = as_stored(handle, use_rep)
        return iter(_variants(handle, graph, name, _last_used(handle, graph), forced=True))

    if isinstance(stored, Choice) and _is_loaded(handle, stored.name):
        with suppress(KeyError, ValueError):  # It has been removed since.
            choice = _last_used(handle, graph, stored)
            variants = _variants(handle, graph, stored.name, choice, forced=stored.forced)
            if stored.forced:
                return iter(variants)
            return chain(variants[:1], _plausible(handle, graph))
    return _plausible(handle, graph)


def describe(embedding: Embedding | None) -> str:
    """Say what was used, for the log."""
    if embedding is None:
        return "the graph alone"
    text = f"{embedding.n_dims} dimensions of {embedding.name!r}"
    return f"{text}, by angle" if embedding.cosine else text


def _recorded_choice(handle: Handle, graph: FoundGraph) -> Choice | None:
    """Read what the graph's record says that it was built on."""
    name = graph.param("use_rep")
    n_pcs = graph.param("n_pcs")
    metric = graph.param("metric")
    if name is None and graph.neighbors:
        name = graph.param("built_on")
        if not name and not handle.modalities:
            name = scanpys_default(handle, n_pcs)
    if not isinstance(name, str):
        return None

    has_width = name != "X" and is_whole(n_pcs) and n_pcs > 0
    return Choice(
        name,
        n_dims=int(n_pcs) if has_width else None,
        metric=metric if isinstance(metric, str) else None,
    )


def _plausible(handle: Handle, graph: FoundGraph) -> Iterator[Embedding]:
    """Yield the recorded embedding, and then all others that could be one."""
    if graph.param("bbknn") is not None:  # It records the PCA, whose batches it is there to hide.
        return
    recorded = _last_used(handle, graph)
    names = [] if recorded is None else [recorded.name]
    # A MuData keeps a mask in `obsm` under the name of each modality.
    names += [name for name in _embeddings_in(handle.target.obsm) if name not in handle.modalities]
    for mod, modality in handle.modalities.items():
        names += [f"{mod}:{name}" for name in _embeddings_in(modality.obsm)]

    for name in dict.fromkeys(names):
        if _is_loaded(handle, name):
            with suppress(KeyError, ValueError):  # Gone, not numbers, or not for every cell.
                yield from _variants(handle, graph, name, recorded, forced=False)


def _embeddings_in(obsm: Mapping[str, Any]) -> list[str]:
    """List the plausible entries, the PCA first. A wide, sparse one holds genes or peaks."""
    names = [
        name
        for name, points in obsm.items()
        if not (_NO_CANDIDATE.search(name) or is_wide_sparse(points) or are_positions(name, points))
    ]
    return sorted(names, key=lambda name: name != "X_pca")


def _variants(
    handle: Handle, graph: FoundGraph, name: str, recorded: Choice | None, *, forced: bool
) -> list[Embedding]:
    """Read one embedding: as it is recorded, if it is, and then with width and metric left open."""
    points = _read_for_graph(handle, graph, name)
    open_variant = Embedding(name, points, forced=forced)
    if recorded is None or recorded.name != name:
        return [open_variant]

    n_dims = min(recorded.n_dims or points.shape[1], points.shape[1])
    as_recorded = Embedding(name, points, n_dims, cosine=recorded.metric == "cosine")
    return [as_recorded, open_variant]


def _read_for_graph(handle: Handle, graph: FoundGraph, name: str) -> Array:
    """Read an embedding. Cells that were left out of the graph need no place in it."""
    if name == "X":
        return read_points(handle, name)
    points = read_embedding(handle, name)
    has_no_place = np.isnan(points[:, 0])
    if has_no_place.any() and not sp.csr_matrix(graph.matrix)[has_no_place].nnz:
        points = np.where(has_no_place[:, None], 0, points)
    return as_points(points, f"obsm[{name!r}]")


def _is_loaded(handle: Handle, name: str) -> bool:
    """Test for what can be read unasked: any embedding, and an `X` that is in memory."""
    if name != "X":
        return True
    if not has_x(handle) or handle.target.isbacked:
        return False
    return isinstance(handle.target.X, np.ndarray) or sp.issparse(handle.target.X)
