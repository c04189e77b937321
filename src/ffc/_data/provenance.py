"""The graph and the embedding that stored labels came from."""

from collections.abc import Iterator, Mapping
from typing import Any

from .._graph.embedding import Embedding
from .graph import (
    FoundGraph,
    GraphArguments,
    find_graph_of,
    neighbors_record,
    record_of_matrix,
    scalar,
)
from .handle import Handle
from .inputs import Choice, candidates, last_used
from .records import posterior_record, read_record


def inputs_behind(
    handle: Handle, key: str, arguments: GraphArguments, use_rep: str | bool | None = None
) -> tuple[FoundGraph, Iterator[Embedding]]:
    """Find the graph and the embedding of the labels `key`, unless the user names others."""
    graph = find_graph_of(handle, posterior_record(handle, key), arguments)
    stored = None if arguments.given else used_embedding(handle, key)
    return graph, candidates(handle, graph, use_rep=use_rep, stored=stored)


def graph_params(handle: Handle, key: str) -> dict[str, Any]:
    """Return the parameters that name the graph behind the labels `key`."""
    params = _latest(handle, key, "params")
    return {name: scalar(params[name]) for name in ("obsp", "neighbors_key") if name in params}


def graph_record(handle: Handle, key: str) -> FoundGraph:
    """Find the record of the graph that was clustered, and that graph if it is still there."""
    target = handle.target
    default = neighbors_record(target, "neighbors")
    name = graph_params(handle, key).get("obsp")
    if not name:
        return FoundGraph(None, source={}, neighbors=default)
    record = record_of_matrix(target, name) or default
    return FoundGraph(target.obsp.get(name), source={}, neighbors=record)


def embedding_behind(handle: Handle, key: str) -> Choice | None:
    """Return the embedding that the labels `key` record, or else that of their graph."""
    return last_used(handle, graph_record(handle, key), used_embedding(handle, key))


def used_embedding(handle: Handle, key: str) -> Choice | bool | None:
    """Return the embedding behind `key`: `False` for the graph alone, and `None` if unknown."""
    return choice_in({part: _latest(handle, key, part) for part in ("params", "embedding")})


def choice_in(record: Mapping[str, Any]) -> Choice | bool | None:
    """Read the embedding that one record names."""
    name = scalar(record.get("params", {}).get("use_rep"))
    if name is None:
        return None
    if not isinstance(name, str):
        return False
    details = record.get("embedding", {})
    return Choice(
        name,
        n_dims=scalar(details.get("n_dims")),
        metric=scalar(details.get("metric")),
        forced=bool(scalar(details.get("forced"))),
    )


def _latest(handle: Handle, key: str, part: str) -> dict[str, Any]:
    """Merge one part of the labels' record with that of a later validation."""
    latest = posterior_record(handle, key)
    if "n_reference" in latest:  # Ingested cells have no graph.
        return {}
    return {**read_record(handle, key).get(part, {}), **latest.get(part, {})}
