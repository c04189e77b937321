"""`restrict_to`: cluster some cells, and merge the result with the labels of the rest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._containers.handle import Handle
from .._core.clustering.fire import Burnt
from .._core.graph.labels import filled, relabel
from .._core.pipeline import Clustering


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
        n, (_, order, heat) = len(labels), result.burnt
        burnt = Burnt(labels, filled(order, self.cells, n, -1), filled(heat, self.cells, n, np.nan))
        confidence = result.confidence and result.confidence.widened(self.cells, n, first, len(names))
        return result._replace(burnt=burnt, confidence=confidence), names
