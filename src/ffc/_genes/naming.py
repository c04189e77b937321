"""Name refined clusters after what happened: "3,0" is a piece of "3", and "3+5" is a join."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping

from .._graph.labels import NO_LABEL
from .opening import Group


def refined_names(
    groups: list[Group], cluster_of_piece: Mapping[Group, int], parents: list[str]
) -> list[str]:
    """Name clusters after their pieces, and the rare types that follow after their `parents`."""
    # That "3,0" of cluster "3" must not take the name of a given "3,0".
    given = {group for group in groups if not group.is_join}
    taken = {group.name for group in given}

    members: list[list[str]] = [[] for _ in range(max(cluster_of_piece.values()) + 1)]
    for group in groups:
        for cluster, part in _undivided(group, cluster_of_piece):
            name = part.name if part in given else _unused(part.name, taken)
            taken.add(name)
            members[cluster].append(name)
    names = ["+".join(own) for own in members]

    sources = parents[len(names) :]
    names += [f"{name},rare{sources[:number].count(name)}" for number, name in enumerate(sources)]

    unique: list[str] = []
    for name in names:
        unique.append(_unused(name, unique))
    return unique


def _undivided(group: Group, cluster_of_piece: Mapping[Group, int]) -> Iterator[tuple[int, Group]]:
    """Yield the largest parts that ended in one cluster, each after its cluster.

    So a group whose pieces were all joined again is "3", and not "3,0+3,1".
    """
    clusters = {cluster_of_piece[piece] for piece in group.leaves()} - {NO_LABEL}
    if len(clusters) == 1:
        yield clusters.pop(), group
        return
    for part in group.parts:
        yield from _undivided(part, cluster_of_piece)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "'"
    return name
