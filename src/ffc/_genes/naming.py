"""Name refined clusters after what happened: "3,0" is a piece of "3", and "3+5" is a join."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator, Mapping

from .._graph.labels import NO_LABEL
from .opening import Group


def refined_names(
    groups: list[Group], cluster_of_piece: Mapping[Group, int], parents: list[str]
) -> list[str]:
    """Name each cluster after its pieces, and each rare type after its parent.

    `parents` names the given cluster that held most of each one's cells. Rare types come last.
    """
    # A piece of cluster "3" must not take the name of a given cluster "3,0".
    given = {group for group in groups if not group.is_join}
    taken = {group.name for group in given}

    members: list[list[str]] = [[] for _ in range(max(cluster_of_piece.values()) + 1)]
    for group in groups:
        for cluster, part in _undivided(group, cluster_of_piece):
            name = part.name if part in given else _unused(part.name, taken)
            taken.add(name)
            members[cluster].append(name)
    names = ["+".join(own) for own in members]

    n_common = len(names)
    n_rare: Counter[str] = Counter()
    for parent in parents[n_common:]:
        names.append(f"{parent},rare{n_rare[parent]}")
        n_rare[parent] += 1

    # Given names may look like these too, as after an earlier refining.
    unique: list[str] = []
    for name in names:
        unique.append(_unused(name, unique))
    return unique


def _undivided(group: Group, cluster_of_piece: Mapping[Group, int]) -> Iterator[tuple[int, Group]]:
    """Yield the largest parts that ended in one cluster, as pairs of that cluster and the part.

    So a group whose pieces were all joined again is "3", and not "3,0+3,1". A piece that lost all
    its cells has `NO_LABEL`, and does not count.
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
