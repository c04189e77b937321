"""How a reference's values were made, recovered from those alone, so that a query's can follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._data.genes import FoundGenes
from .._data.names import GeneNames, match_genes
from .._genes.matrix import BadMatrixError
from .._genes.scale import Scale
from .._genes.values import NEARLY_ZERO, Scaling, Values, judge_values, stored_moments, undo_logs
from .._runtime.kernel import Array
from .._runtime.threads import Work

SHARE_EMBEDDING = "Put both objects in one embedding, and pass its key as use_rep."
# Fewer shared genes tell nothing.
LEAST_GENES = 20

# The kinds of values, before any scaling. Prepared references store these words.
LOGS = "log-scale values"
COUNTS = "raw counts"
UNLOGGED = "unlogged values"
CENTRED = "centred values"
OTHER = "other values"

# A scaling that is repeated on another matrix may miss the stored values by this relative error.
_ROUGHLY_REPLAYED = 0.6
# Cells were normalised to one total if the middle half of them agree to within this share.
_ONE_TOTAL = 0.05


class MismatchError(ValueError):
    """The query cannot be expressed in the reference's terms."""


class Normalisation(NamedTuple):
    """Each cell was scaled to one total over some genes."""

    genes: GeneNames
    shares: Array  # Each gene's usual part of the total.
    total: float


class Preprocessing(NamedTuple):
    """Some genes, what their values were before any scaling, and that scaling."""

    genes: GeneNames
    kind: str
    bounds: Array  # The lowest and the highest value of a sample.
    rates: Array  # The share of cells that have each gene.
    log_unit: float
    knows_base: bool  # Whether the values showed the base. If not, it is the recorded one, or e.

    # The total of a typical cell over these genes with its logarithms undone, and their shares.
    total: float
    has_one_total: bool
    shares: Array
    # The normalisation, if it was over more genes than these.
    library: Normalisation | None = None

    scaling: Scaling | None = None
    # If `scaling` had to be recovered from another matrix: what a centred query takes in its place,
    recorded_scaling: Scaling | None = None
    # and by how much it misses the reference's own values.
    scaling_error: float = 0.0

    @property
    def normalisation(self) -> Normalisation | None:
        """How counts become these values, if that is known."""
        if self.has_one_total:
            return Normalisation(self.genes, self.shares, self.total)
        return self.library


def kind_of(values: Values, sample: Array, recorded_unit: float | None) -> str:
    """Name the kind of unscaled values as mapping does, which also maps intensities."""
    if values.is_expression:
        return {"counts": COUNTS, "normalised counts": UNLOGGED, "log values": LOGS}[values.kind]
    if sample.min() < -NEARLY_ZERO:
        return CENTRED
    return OTHER if recorded_unit is None else LOGS


class _Unscaled(NamedTuple):
    """A sample of the genes before any scaling, and that scaling."""

    sample: Array
    values: Values
    scaling: Scaling | None = None
    error: float = 0.0


def recover_preprocessing(
    found: FoundGenes, columns: Array, others: Sequence[FoundGenes], work: Work
) -> Preprocessing:
    """Describe some features of a matrix as they are stored.

    The `others` are matrices of the same cells, from which this one may have been made.
    """
    source = found.source
    matrix = source.matrix.take_features(columns)
    names = source.features.names.take(columns)
    stored = matrix.load(matrix.sampled_cells(), work).astype(np.float64)

    unscaled = _Unscaled(stored, found.values)
    recorded = None
    if found.may_be_scaled or not found.values.is_expression:
        recorded = source.features.recorded_scaling(columns, stored)
        if recorded is not None:
            recorded = recorded.with_clipping(stored_moments(matrix, work).largest, stored)
            intact = recorded.undo_for_judging(stored)
            values = judge_values(intact, recorded_unit=source.recorded_unit)
            unscaled = _Unscaled(recorded.undo(stored), values, recorded)

        # Seurat leaves no record of its scaling, and regress_out cannot be undone.
        if unscaled.sample.min() < -NEARLY_ZERO and others:
            largest = stored_moments(matrix, work).largest
            replays = [_replay(other, names, stored, largest, recorded, work) for other in others]
            best = min(replays, key=lambda replay: replay.error)
            if best.error <= _ROUGHLY_REPLAYED:
                unscaled = best

    described = _describe(names, unscaled.sample, unscaled.values, source.recorded_unit)
    library = None
    if described.kind == LOGS and not described.has_one_total:
        library = _recover_library(described, unscaled.sample, [found, *others])
    return described._replace(
        library=library,
        scaling=unscaled.scaling,
        recorded_scaling=recorded,
        scaling_error=unscaled.error,
    )


def common_scale_preprocessing(found: FoundGenes, genes: Array, scale: Scale) -> Preprocessing:
    """Describe some genes as they are once on a scale of our own."""
    sample = scale.apply(found.sample.copy()).values[:, genes].toarray().astype(np.float64)
    values = Values("log values", "we took them", log_unit=1.0)
    described = _describe(found.features.names.take(genes), sample, values, recorded_unit=None)
    return described._replace(has_one_total=False, library=_library(found, scale.total))


def _describe(
    names: GeneNames, sample: Array, values: Values, recorded_unit: float | None
) -> Preprocessing:
    kind = kind_of(values, sample, recorded_unit)
    log_unit = 1.0
    total = 0.0
    has_one_total = False
    shares = np.zeros(sample.shape[1])

    if kind == LOGS:
        log_unit = values.log_unit or recorded_unit or 1.0
        linear = undo_logs(sample, log_unit)
        totals = linear.sum(axis=1)
        # Clipping lowers some totals, so the upper cells are compared.
        low, middle, high = np.quantile(totals, [0.4, 0.6, 0.8])
        has_one_total = bool(len(linear) >= 10 and high - low < 1e-3 * middle)
        total = float(middle if has_one_total else np.median(totals))
        shares = linear.sum(axis=0) / (linear.sum() or 1.0)

    return Preprocessing(
        genes=names,
        kind=kind,
        bounds=np.array([sample.min(), sample.max()]),
        rates=np.mean(sample > NEARLY_ZERO, axis=0),
        log_unit=log_unit,
        knows_base=values.is_expression and not values.is_guess,
        total=total,
        has_one_total=has_one_total,
        shares=shares,
    )


def _replay(
    other: FoundGenes,
    names: GeneNames,
    stored: Array,
    largest: float,
    recorded: Scaling | None,
    work: Work,
) -> _Unscaled:
    """Scale another matrix as the stored one may have been, and measure how far that misses."""
    failed = _Unscaled(stored, other.values, error=np.inf)
    match = match_genes(names, other.source.features.names, same_object=True)
    if not match.present.all():
        return failed

    matrix = other.source.matrix.take_features(match.columns)
    try:
        mean, std, _ = stored_moments(matrix, work)
    except BadMatrixError:
        return failed
    std = np.where(std > 0, std, 1) if recorded is None else recorded.std
    scaling = Scaling(mean, std).with_clipping(largest, stored)

    sample = matrix.load(matrix.sampled_cells(), work).astype(np.float64)
    error = np.linalg.norm(scaling.apply(sample) - stored) / np.linalg.norm(stored)
    return _Unscaled(sample, other.values, scaling, float(error))


def _recover_library(
    described: Preprocessing, logs: Array, wholes: Sequence[FoundGenes]
) -> Normalisation | None:
    """Find a matrix over all of whose genes the cells were scaled to one total."""
    linear = undo_logs(logs, described.log_unit)
    for whole in wholes:
        match = match_genes(described.genes, whole.features.names, same_object=True)
        if not (whole.values.is_expression and match.present.any()):
            continue

        # Each value over its gene's share of the cell gives the total. The median spares clipping.
        shares = _shares_of_cells(whole)[:, match.columns[match.present]].toarray()
        totals = [
            np.median(values[own > 0] / own[own > 0])
            for values, own in zip(linear[:, match.present], shares, strict=True)
            if own.any()
        ]
        if not totals:
            continue
        low, middle, high = np.quantile(totals, [0.25, 0.5, 0.75])
        if high - low < _ONE_TOTAL * middle:
            return _library(whole, float(middle))
    return None


def _shares_of_cells(found: FoundGenes) -> sp.csr_matrix:
    """Give each gene of the sample its share of each cell's counts."""
    shares = Scale(found.values, total=1.0).apply(found.sample.copy()).values.astype(np.float64)
    return shares.expm1()


def _library(found: FoundGenes, total: float) -> Normalisation:
    shares = _shares_of_cells(found).sum(axis=0).A1
    return Normalisation(found.features.names, (shares / shares.sum()).astype(np.float32), total)
