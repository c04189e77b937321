"""How a query's values become what a reference's were before any scaling."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._core.expression.matrix import to_dense
from ..._core.expression.scale import Scale
from ..._core.expression.scaling import NEARLY_ZERO, Scaling
from ..._core.expression.storage import Rows
from ..._core.expression.values import Values, undo_logs
from ..._core.runtime.compiling import Array
from ..inputs.features import GeneNames
from ..inputs.matching import match_genes
from .preprocessing import Preprocessing

# Totals within this relative error are the reference's. Absent genes make them vary more.
_SAME_TOTAL = 0.01
_SAME_TOTAL_WITH_ABSENT_GENES = 0.25
# Cell types differ in their totals over some genes, but rarely by this factor.
_OTHER_SCALE = 3


@dataclass(frozen=True, eq=False)
class Conversion:
    """From a block of the query's features to dense values of the reference's genes."""

    columns: Array  # Each reference gene's column in the block, or -1.
    query_scaling: Scaling | None = None  # This is undone first.
    # Either each cell is normalised anew,
    scale: Scale | None = None
    # or logarithms are undone, multiplied by one factor for all cells, and taken again.
    query_unit: float = 1.0
    factor: float = 1.0
    reference_unit: float = 1.0

    @property
    def changes_values(self) -> bool:
        """Whether it does more than pick columns."""
        keeps_logs = self.factor == 1 and self.query_unit == self.reference_unit
        return not (keeps_logs and self.scale is None and self.query_scaling is None)

    def among(self, features: Array) -> "Conversion":
        """Adapt it to blocks of only some features, which rise."""
        columns = np.where(self.columns >= 0, np.searchsorted(features, self.columns), -1)
        query_scaling = self.query_scaling
        if query_scaling is not None:
            query_scaling = Scaling(query_scaling.mean[features], query_scaling.std[features])
        scale = self.scale
        if scale is not None and scale.totalled is not None:
            scale = replace(scale, totalled=scale.totalled[features])
        return replace(self, columns=columns, query_scaling=query_scaling, scale=scale)

    def __call__(self, block: Rows) -> Array:
        """Convert a block. Absent genes are 0."""
        present = self.columns >= 0
        if self.query_scaling is not None:
            block = self.query_scaling.undo(to_dense(block))
            block[np.abs(block) < NEARLY_ZERO / 100] = 0
        if self.scale is not None:
            block = self.scale.apply(block).values

        picked = to_dense(block[:, self.columns[present]]).astype(np.float64)
        if self.scale is not None:
            picked /= self.reference_unit
        elif self.factor != 1:
            linear = undo_logs(np.maximum(picked, 0), self.query_unit)
            picked = np.log1p(self.factor * linear) / self.reference_unit
        else:
            picked *= self.query_unit / self.reference_unit

        values = np.zeros((len(picked), len(present)))
        values[:, present] = picked
        return values


def library_scale(reference: Preprocessing, values: Values, names: GeneNames) -> Scale | None:
    """Scale cells as the reference's were, over those genes of its total that the query has."""
    normalisation = reference.normalisation
    if normalisation is None:
        return None
    match = match_genes(normalisation.genes, names)
    totalled = np.zeros(len(names.var_names), bool)
    totalled[match.columns[match.present]] = True

    share = 1.0 if match.present.all() else float(normalisation.shares[match.present].sum())
    return Scale(values, total=normalisation.total * share or 1.0, totalled=totalled)


def for_logs(
    conversion: Conversion, reference: Preprocessing, sample: sp.csr_matrix, scale: Scale | None
) -> tuple[Conversion, list[str]]:
    """Renormalise a query of logarithms if its total is not the reference's, or else warn.

    `sample` holds its unscaled values, and `scale` would normalise it as the reference was.
    """
    linear = sample.copy()
    linear.data = undo_logs(np.maximum(linear.data, 0), conversion.query_unit)

    if scale is not None and scale.totalled is not None and reference.normalisation is not None:
        coverage = scale.totalled.sum() / len(reference.normalisation.shares)
        # Of a whole transcriptome, a query may lack many genes that hardly add to the total.
        share = scale.total / reference.normalisation.total
        if (coverage if reference.has_one_total else share) >= 0.5:
            errors = np.abs(linear @ scale.totalled / scale.total - 1)
            tolerance = _SAME_TOTAL if coverage == 1 else _SAME_TOTAL_WITH_ABSENT_GENES
            is_same = np.quantile(errors, 0.9) <= tolerance
            return (conversion if is_same else replace(conversion, scale=scale)), []

    present = conversion.columns >= 0
    picked = linear[:, conversion.columns[present]].toarray()
    expected = reference.total * float(reference.shares[present].sum()) or 1.0

    # Few genes may be normalised over their own total, in which the types differ.
    if present.mean() < 0.5 or reference.normalisation is not None:
        ratio = float(picked.sum(axis=1).mean()) / expected or 1.0
        is_same = 1 / _OTHER_SCALE < ratio < _OTHER_SCALE
        return (conversion if is_same else replace(conversion, factor=1 / ratio)), []

    # The reference's largest values were clipped, so clip the query's.
    if reference.scaling is not None:
        largest = reference.scaling.undo(np.array(reference.scaling.high))[present]
        picked = np.minimum(picked, undo_logs(largest, reference.log_unit))
    ratio = float(np.median(picked.sum(axis=1))) / expected
    if 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
        return conversion, []
    return conversion, [
        f"The query's expression is {ratio:.2g} times the reference's. Unless its cell types "
        "explain that, normalise it to the reference's target_sum."
    ]
