"""The values that mapping reads of either object: its best matrix, less any recorded scaling."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._data.genes import FoundGenes, GeneArguments, find_genes
from .._data.handle import Handle
from .._data.names import Features
from .._genes.matrix import Matrix, Rows, stack_in_order, to_dense
from .._genes.values import NEARLY_ZERO, Scaling, judge_values
from .._runtime.kernel import Array
from .._runtime.threads import Work

SHARE_EMBEDDING = "Put both objects in one embedding, and pass its key as use_rep."
# Fewer shared genes tell nothing.
LEAST_GENES = 20
# The kind of values that are often negative.
CENTRED = "centred values"
# A gene is blank if no query cell has it, though this many would at the reference's rate.
_EXPECTED_CELLS = 10


class MismatchError(ValueError):
    """The query cannot be expressed in the reference's terms."""


def find_values(handle: Handle, arguments: GeneArguments, work: Work) -> FoundGenes | None:
    """Take the best matrix of an AnnData. If it is scaled, that is undone."""
    found = None if handle.modalities else find_genes(handle, arguments, work)
    return None if found is None else without_scaling(found, work)[0]


def without_scaling(found: FoundGenes, work: Work) -> tuple[FoundGenes, Scaling | None]:
    """Undo the scaling that `sc.pp.scale` recorded, if it is this matrix's. Return that too."""
    if not found.may_be_scaled:
        return found, None
    source = found.source
    stored = found.whole_sample.toarray()
    scaling = source.features.recorded_scaling(np.arange(stored.shape[1]), stored)
    if scaling is None:
        return found, None

    cells = np.arange(source.matrix.n_cells)
    blocks = source.matrix.map(
        partial(_undo, scaling), cells, work=work, stage="unscaling", dense_width=stored.shape[1]
    )
    source = source._replace(
        matrix=Matrix.of(stack_in_order(list(blocks), work), source.place),
        features=Features(
            source.features.var.drop(columns=["mean", "std"]),
            source.features.symbol_column or False,
        ),
    )
    unscaled = FoundGenes(source, GeneArguments(), work)
    # A clipped value is no whole number of molecules, so it is left out of the judgement.
    intact = scaling.undo_for_judging(stored)[:, found.columns]
    unscaled.values = judge_values(intact, recorded_unit=source.recorded_unit)
    return unscaled, scaling.with_clipping(stored)


def _undo(scaling: Scaling, block: Rows) -> sp.csr_matrix:
    values = scaling.undo(to_dense(block)).astype(np.float32)
    values[np.abs(values) < NEARLY_ZERO / 100] = 0
    return sp.csr_matrix(values)


def kind_of(found: FoundGenes) -> str:
    """Name the kind of values."""
    is_centred = not found.values.is_expression and found.sample.min() < -NEARLY_ZERO
    return CENTRED if is_centred else found.values.kind


def unmeasured(found: FoundGenes, columns: Array, rates: Array, *, least_share: float) -> Array:
    """Mark the query's `columns` that were most likely padded with zeros.

    `rates` are the shares of the reference's cells that have those genes. A sorted population lacks
    some genes too, so none is marked unless `least_share` of those that should be seen are blank.
    """
    is_blank = (columns >= 0) & (found.whole_sample.getnnz(axis=0)[columns] == 0)
    is_expected = (columns >= 0) & (rates * found.sample.shape[0] >= _EXPECTED_CELLS)
    return is_blank & (np.sum(is_blank & is_expected) > least_share * is_expected.sum())
