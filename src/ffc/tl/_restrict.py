"""`restrict_to`: cluster some cells, and merge the result with the labels of the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._containers.handle import Handle
from .._core.clustering.fire import Burnt
from .._core.confidence.statistics import Confidence
from .._core.graph.labels import relabel
from .._core.pipeline import Clustering
from .._core.runtime.compiling import Array


class Restriction:
    """The cells that carry some labels of one column."""

    def __init__(self, handle: Handle, restrict_to: tuple[str, Sequence[str]]) -> None:
        if not isinstance(restrict_to, tuple | list) or len(restrict_to) != 2:
            raise TypeError(f"restrict_to must be a pair (obs key, list of categories), not {restrict_to!r}.")
        self.key, chosen = restrict_to
        self.categories = list(dict.fromkeys(map(str, np.atleast_1d(chosen))))
        self._labels = handle.labels(self.key)
        present = self._labels.categories.to_list()
        if not self.categories or not set(self.categories) <= set(present):
            raise ValueError(f"restrict_to names {self.categories}, but the cells of {self.key!r} have {present}.")
        self.cells = np.flatnonzero(self._labels.isin(self.categories))

    def widen(self, result: Clustering, names: list[str]) -> tuple[Clustering, list[str]]:
        """Extend a result to all cells. New clusters are named as scanpy does, and stand where the old did."""
        old = self._labels.categories
        first = old.get_indexer(self.categories).min()
        prefix = "-".join(self.categories)
        later = [name for name in old[first:] if name not in self.categories]
        names = [*old[:first], *(f"{prefix},{name}" for name in names), *later]
        if len(set(names)) < len(names):
            raise ValueError(f"{self.key!r} already has labels that begin with '{prefix},'. Rename them first.")
        labels = relabel(self._labels.codes, pd.Index(names).get_indexer(old))
        labels[self.cells] = result.burnt.labels + first
        burnt = Burnt(labels, self._fill(result.burnt.order, -1), self._fill(result.burnt.heat, np.nan))
        if (confidence := result.confidence) is not None:
            part = confidence.posterior
            indptr = np.append(0, np.cumsum(self._fill(np.diff(part.indptr), 0)))
            confidence = Confidence(
                sp.csr_matrix((part.data, part.indices + first, indptr), shape=(len(labels), len(names))),
                self._fill(confidence.pep, np.nan),
                self._fill(confidence.entropy, np.nan),
                self._fill(confidence.visits, 0),
                confidence.n_trials,
            )
        return result._replace(burnt=burnt, confidence=confidence), names

    def _fill(self, values: Any, elsewhere: Any) -> Array:
        whole = np.full(len(self._labels), elsewhere, values.dtype)
        whole[self.cells] = values
        return whole
