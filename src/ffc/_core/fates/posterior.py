"""From the chances of reaching each end to a posterior over the ends."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..confidence.statistics import Confidence, summarize
from ..graph.labels import NO_LABEL
from ..graph.loading import Graph
from ..runtime.compiling import Array
from ..runtime.work import Work
from .absorption import absorption

# A cell whose chances miss 1 by more than this is cut off from the ends, or as good as.
_MISSING = 0.01
# An end that draws under this share of all walks is hardly part of the trajectory.
_REMOTE = 1e-4
# A lower posterior is within the solver's error.
_FAINT = 1e-5


class Fates(NamedTuple):
    """Each cell's likeliest end or `NO_LABEL`, and its posterior."""

    labels: Array
    confidence: Confidence
    remote_ends: Array  # A mask of the ends that hardly any walk reaches.


def find_fates(graph: Graph, ends: Array, n_ends: int, work: Work) -> Fates:
    """Give each cell a posterior over the ends. A cell of an end is sure of it."""
    cells, chances = absorption(graph, ends, n_ends, work)
    arrives = np.abs(chances.sum(axis=1) - 1) < _MISSING
    cells = cells[arrives]
    chances = chances[arrives]

    # Most walks end in whichever end is largest or nearest, so each end is given an equal share.
    shares = chances.sum(axis=0, dtype=np.float64) / max(len(cells), 1)
    chances /= np.maximum(shares, _REMOTE).astype(np.float32)
    chances[chances < _FAINT * chances.sum(axis=1, keepdims=True)] = 0

    weights = np.zeros((graph.n, n_ends), np.float32)
    weights[cells] = chances
    in_ends = np.flatnonzero(ends >= 0)
    weights[in_ends, ends[in_ends]] = 1

    labels = np.where(weights.any(axis=1), weights.argmax(axis=1), NO_LABEL)
    return Fates(labels, summarize(sp.csr_matrix(weights), labels), shares < _REMOTE)
