"""How the values of some of a reference's genes were made, so that a query's are made alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from .._data.genes import FoundGenes
from .._data.names import GeneNames, match_genes
from .._genes.matrix import Rows, to_dense
from .._genes.scale import Scale
from .._genes.values import NEARLY_ZERO, Kind, Scaling, Values, stored_moments, undo_logs
from .._graph.labels import evenly_spaced
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .values import CENTRED, SHARE_EMBEDDING, MismatchError, kind_of, without_scaling

_LOGS: Kind = "log values"
# A recipe is read off so many of the reference's cells.
_SAMPLE = 1000
# Cells were normalised to one total if the middle half of them agree to within this share.
_ONE_TOTAL = 0.05
# Logarithms that miss the reference's total by less than this share are left as they are.
_SAME_TOTAL = 0.01
# No logarithm of a count is larger.
_LARGEST_LOG = 20
# Values of an unknown kind are not the reference's if their largest differs by this factor.
_OTHER_RANGE = 10
# So few values that can be negative, such as cytometry's, may happen to hold none.
_FEW_VALUES = 500


class Library(NamedTuple):
    """Each cell was scaled to one total over some genes, and then its logarithms were taken."""

    genes: GeneNames
    shares: Array  # Each gene's usual part of the total.
    total: float

    @classmethod
    def of(cls, found: FoundGenes, total: float) -> Self:
        """Take all the genes of a matrix."""
        shares = _shares_of_cells(found).sum(axis=0).A1
        return cls(found.features.names, (shares / shares.sum()).astype(np.float32), total)


class Recipe(NamedTuple):
    """From a matrix to the values of some genes."""

    genes: GeneNames
    library: Library | None  # Without one, a query's values are taken as they are,
    kind: str  # if they are of this kind,
    bounds: Array  # and about within these.
    rates: Array  # The share of cells that have each gene.
    scaling: Scaling | None = None  # The last step.

    @classmethod
    def of(cls, found: FoundGenes, columns: Array, library: Library | None) -> Self:
        """Describe some features of a matrix."""
        sample = found.whole_sample[:, columns]
        return cls(
            genes=found.source.features.names.take(columns),
            library=library,
            kind=kind_of(found),
            bounds=np.array([sample.min(), sample.max()]),
            rates=sample.getnnz(axis=0) / sample.shape[0],
        )

    def reading(self, found: FoundGenes) -> Reading:
        """Plan how to read a matrix, or refuse one that cannot give such values."""
        match = match_genes(self.genes, found.source.features.names)
        reading = Reading(found, match.columns, match.how)
        if not match.present.any():
            return reading

        kind = kind_of(found)
        if self.library is not None and kind != CENTRED:
            return _normalising(reading, self.library)
        if self.library is None and self._is_alike(found, match.columns[match.present]):
            return reading

        low, high = self.bounds
        raise MismatchError(
            f"The query holds {kind} ({found.sample.min():.3g} to {found.sample.max():.3g}), but "
            f"the reference was built from {self.kind} ({low:.3g} to {high:.3g}). "
            "Prepare both in the same way, up to but not including sc.pp.scale."
        )

    def scaled(self, values: Array) -> Array:
        """Take the last step."""
        return values if self.scaling is None else self.scaling.apply(values)

    def _is_alike(self, found: FoundGenes, columns: Array) -> bool:
        kind = kind_of(found)
        sample = found.whole_sample[:, columns]
        if kind == self.kind != "other values":
            return True
        if CENTRED in (kind, self.kind):
            return self.kind == CENTRED and np.prod(sample.shape) < _FEW_VALUES

        is_open = found.values.is_guess or "other values" in (kind, self.kind)
        high = self.bounds[1]
        return is_open and high / _OTHER_RANGE < sample.max() < high * _OTHER_RANGE


@dataclass(frozen=True, eq=False)
class Reading:
    """One matrix, and the way from its values to those of a recipe, before any scaling."""

    found: FoundGenes
    columns: Array  # The column of each of the recipe's genes, or -1.
    matched_by: str  # Empty if the genes met by their `var_names`.
    scale: Scale | None = None  # Each cell may be normalised anew.
    factor: Array | float = 1.0  # Then values are multiplied, as to make logarithms natural,
    offset: Array | float = 0.0  # and shifted.

    @property
    def present(self) -> Array:
        """A mask of the recipe's genes that the matrix has."""
        return self.columns >= 0

    def blocks(self, work: Work) -> Iterator[Array]:
        """Yield dense blocks of the cells, in their order. Absent genes are 0."""
        # Only the features that are needed are read, so that a fault in another blocks nothing.
        needed = np.unique(self.columns[self.present])
        scale = self.scale
        if scale is not None and scale.totalled is not None:
            needed = np.union1d(needed, np.flatnonzero(scale.totalled))
            scale = replace(scale, totalled=scale.totalled[needed])
        picked = np.searchsorted(needed, self.columns[self.present])
        present = self.present

        def convert(block: Rows) -> Array:
            block = block if scale is None else scale.apply(block).values
            values = np.zeros((block.shape[0], len(present)))
            values[:, present] = to_dense(block[:, picked])
            return values

        matrix = self.found.source.matrix.take_features(needed)
        cells = np.arange(matrix.n_cells)
        blocks = matrix.map(
            convert, cells, work=work, stage="reading the genes", dense_width=len(present)
        )
        return (values * self.factor + self.offset for _, values in blocks)


def first_reading(recipe: Recipe, offered: Sequence[FoundGenes], work: Work) -> Reading:
    """Read the first matrix that can give the recipe's values, unless another has more genes."""
    readings = []
    errors = [MismatchError(f"The query has no expression values. {SHARE_EMBEDDING}")]
    for found in offered:
        try:
            readings.append(recipe.reading(without_scaling(found, work)[0]))
        except MismatchError as error:
            errors.append(error)
    if not readings:
        raise errors[min(len(offered), 1)]
    return max(readings, key=lambda reading: reading.present.sum())


def _normalising(reading: Reading, library: Library) -> Reading:
    """Scale cells as the reference's were, over those genes of its total that the query has."""
    found = reading.found
    match = match_genes(library.genes, found.source.features.names)
    totalled = np.zeros(len(found.source.features), bool)
    totalled[match.columns[match.present]] = True
    share = 1.0 if match.present.all() else float(library.shares[match.present].sum()) or 1.0
    total = library.total * share

    values = found.values
    if not values.is_expression:  # A panel has too few genes to show what it holds.
        values = Values("counts", "they are too large for logarithms")
        if found.sample.max() < _LARGEST_LOG:
            values = Values(_LOGS, "they are small", found.source.recorded_unit or 1.0)

    # Types differ in their totals over a part of the genes, so there the test is looser.
    if values.kind == _LOGS:
        totals = (found.whole_sample[:, totalled] * values.log_unit).expm1().sum(axis=1).A1
        errors = np.abs(np.log(np.maximum(totals / total, 1e-30)))
        if np.quantile(errors, 0.9) <= _SAME_TOTAL + (1 - share):
            return replace(reading, factor=values.log_unit)
    return replace(reading, scale=Scale(values, total=total, totalled=totalled))


def stored_recipe(
    stored: FoundGenes, columns: Array, whole: FoundGenes, rows: Array, work: Work
) -> Recipe:
    """Describe some features of a matrix as they are stored, by the cells in `rows`.

    `whole` is the best matrix of the same object, from which this one may have been made.
    """
    cells = evenly_spaced(rows, _SAMPLE)
    stored = stored.take_cells(cells, work)
    plain, scaling = without_scaling(stored, work)
    if scaling is not None:
        scaling = scaling._replace(mean=scaling.mean[columns], std=scaling.std[columns])

    # Seurat leaves no record of its scaling, and regress_out cannot be undone.
    names = stored.source.features.names.take(columns)
    match = match_genes(names, whole.source.features.names, same_object=True)
    if kind_of(plain) == CENTRED and whole.values.kind == _LOGS and match.present.all():
        logs = whole.source.matrix.take_cells(rows).take_features(match.columns)
        mean, std = stored_moments(logs, work)
        scaling = Scaling(mean, np.where(std > 0, std, 1))
        scaling = scaling.with_clipping(stored.whole_sample[:, columns].toarray())
        plain, columns = whole.take_cells(cells, work), match.columns

    library = _library_behind(plain, whole.take_cells(cells, work))
    if library is not None and plain.values.log_unit != 1:
        unit = plain.values.log_unit
        scaling = scaling or Scaling(np.zeros(len(columns)), np.ones(len(columns)))
        scaling = scaling._replace(mean=scaling.mean * unit, std=scaling.std * unit)
    return Recipe.of(plain, columns, library)._replace(scaling=scaling)


def _library_behind(logs: FoundGenes, whole: FoundGenes) -> Library | None:
    """Find the total to which the same cells were scaled, over their own genes or the `whole`'s."""
    if logs.values.kind != _LOGS:
        return None
    for library in (logs, whole):
        match = match_genes(logs.features.names, library.features.names, same_object=True)
        if not (library.values.is_expression and match.present.any()):
            continue

        # Each value over its gene's share of the cell gives the total. The median spares clipping.
        shares = _shares_of_cells(library)[:, match.columns[match.present]].toarray()
        values = undo_logs(logs.sample[:, match.present].toarray(), logs.values.log_unit)
        is_seen = (shares > 0) & (values > NEARLY_ZERO)
        totals = [
            np.median(cell[seen] / its_shares[seen])
            for cell, its_shares, seen in zip(values, shares, is_seen, strict=True)
            if seen.any()
        ]
        low, middle, high = np.quantile(totals or [0], [0.25, 0.5, 0.75])
        if high - low < _ONE_TOTAL * middle:
            return Library.of(library, float(middle))
    return None


def _shares_of_cells(found: FoundGenes) -> sp.csr_matrix:
    """Give each gene of the sample its share of each cell's counts."""
    shares = Scale(found.values, total=1.0).apply(found.sample.copy()).values.astype(np.float64)
    return shares.expm1()
