"""Our UMAP of an object's graph, which `ffc.tl.umap` stores and the page draws."""

from __future__ import annotations

import numpy as np

from .._graph.graph import load_graph
from .._graph.layout import spectral_coordinates, umap_layout
from .._graph.parts import as_matrix
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .call import Selection
from .inputs import Inputs


def lay_out_graph(inputs: Inputs, cells: Selection, seed: int, work: Work) -> Array:
    """Place the selected cells, starting from the graph's embedding if it has one."""
    graph = as_matrix(load_graph(inputs.graph.matrix, work, exact=False, cells=cells.rows)[0])
    embedding = next(inputs.embeddings, None)
    start = None if embedding is None else cells.take(embedding.coordinates())
    if start is None or not np.isfinite(start).all():
        start = spectral_coordinates(graph)
    return umap_layout(graph, start, work, seed)
