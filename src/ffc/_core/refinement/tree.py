"""A tree through refined clusters, in which each split is judged on the graph it was found on."""

import numpy as np

from ..flavors import WarmingPipeline
from ..graph.labels import n_groups
from ..runtime.compiling import Array
from ..splits.joining import Join
from ..splits.tree import Ascent, Tree
from .groups import Group


def nested_tree(root: Group, pipeline: WarmingPipeline) -> tuple[Tree, Array, Array]:
    """Return the tree, each cell's leaf, and a mask of the splits that refining made.

    From the top, the tree parts the given clusters, then their pieces, and then those given
    clusters that were joined.
    """
    final = list(root.leaves())

    # The tree is grown through units: the final clusters, with each join taken apart again.
    units = np.empty(len(root.cells), np.int64)
    units_of: dict[Group, list[int]] = {}
    n_units = 0
    for cluster in final:
        if cluster.joined_from is None:
            units[cluster.cells] = n_units
            units_of[cluster] = [n_units]
        else:
            units[cluster.cells] = n_units + cluster.joined_from
            units_of[cluster] = [n_units + unit for unit in range(n_groups(cluster.joined_from))]
        n_units += len(units_of[cluster])

    # Join from the bottom: first the units of each final cluster, and then the parts of each group.
    builder = _AscentBuilder(n_units)
    node_of: dict[Group, int] = {}
    for cluster in final:
        if cluster.joined_from is None:
            node_of[cluster] = units_of[cluster][0]
        else:
            subgraph = pipeline.subset(cluster.cells)
            node_of[cluster] = builder.join(subgraph, cluster.joined_from, units_of[cluster])
    _join_parts(root, builder, node_of)

    tree, leaves = pipeline.tree(units, builder.ascent())
    anchors = tree.lowest_common(leaves, root.label_by(final), len(final))

    # n clusters take n - 1 splits, and the splits between the given clusters come first.
    splits = np.arange(tree.n_splits)
    is_new = (splits >= len(root.parts) - 1) & (splits < len(final) - 1)
    return tree._replace(anchors=anchors), leaves, is_new


class _AscentBuilder:
    """Gathers joins that were found on several graphs, and numbers their nodes as one tree's."""

    def __init__(self, n_units: int) -> None:
        self._n_units = n_units
        self._joins: list[Join] = []
        self._within_population: list[bool] = []

    def join(self, pipeline: WarmingPipeline, labels: Array, nodes: list[int]) -> int:
        """Join the clusters of one graph, which stand for `nodes`. Return the top node."""
        ascent = pipeline.ascend(labels)
        nodes = list(nodes)
        for join in ascent.joins:
            nodes.append(self._n_units + len(self._joins))
            self._joins.append(Join(nodes[join.first], nodes[join.second], join.boundary))
        self._within_population.extend(ascent.within_population)
        return nodes[-1]

    def ascent(self) -> Ascent:
        """Return all joins so far."""
        return Ascent(self._joins, np.array(self._within_population, bool))


def _join_parts(group: Group, builder: _AscentBuilder, node_of: dict[Group, int]) -> int:
    """Join all that lies under a group, and return its node."""
    if group.pipeline is None:
        return node_of[group]
    nodes = [_join_parts(part, builder, node_of) for part in group.parts]
    return builder.join(group.pipeline, group.label_by(group.parts), nodes)
