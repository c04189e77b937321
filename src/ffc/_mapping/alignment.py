"""A query's values for the reference's genes, on the scale that the reference's had unscaled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._data.genes import FoundGenes
from .._data.names import GeneNames, match_genes
from .._genes.matrix import Rows, to_dense
from .._genes.scale import Scale
from .._genes.values import NEARLY_ZERO, Scaling, Values, judge_values, stored_moments, undo_logs
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .._runtime.threads import Work
from .preprocessing import (
    CENTRED,
    COUNTS,
    LEAST_GENES,
    LOGS,
    OTHER,
    SHARE_EMBEDDING,
    UNLOGGED,
    MismatchError,
    Preprocessing,
    kind_of,
)

# A lower share of shared genes is warned of.
_GOOD_OVERLAP = 0.9
# A gene is blank if no query cell has it, though this many would at the reference's rate.
EXPECTED_CELLS = 10
# A sorted population lacks some genes. This share was not measured, but padded with zeros.
MANY_BLANK = 0.2
# So few values that can be negative, such as cytometry's, may happen to hold none.
_FEW_VALUES = 500
# Values of an unknown kind are not the reference's if their largest differs by this factor.
_OTHER_RANGE = 10
# A recovered scaling that misses the reference's values by more than this is warned of.
_REPLAYED = 0.05

_NORMALISE_ALIKE = (
    "The reference does not show how it was normalised, as its raw would. "
    "Run sc.pp.normalize_total and sc.pp.log1p on the query, as on the reference."
)
_PREPARE_ALIKE = "Prepare both in the same way, up to but not including sc.pp.scale."

# Totals within this relative error are the reference's. Absent genes make them vary more.
_SAME_TOTAL = 0.01
_SAME_TOTAL_WITH_ABSENT_GENES = 0.25
# Cell types differ in their totals over some genes, but rarely by this factor.
_OTHER_SCALE = 3


class Alignment(NamedTuple):
    """One matrix of a query, and the way from its values to the reference's."""

    found: FoundGenes
    conversion: Conversion
    present: Array  # A mask of the reference's genes that the query has.
    matched_by: str  # Empty if the genes met by their `var_names`.
    # What the converted values are, and the scaling that makes the reference's of them.
    kind: str
    scaling: Scaling | None
    is_scaled: bool  # Whether the query's values were centred or scaled.
    from_counts: bool  # Whether the query's counts are normalised and logged here.
    cautions: list[str]

    def log(self) -> None:
        """Say what was read. Genes that do not meet by their `var_names` are worth a warning."""
        logg.info(f"    took {self.found.explanation}")
        if self.matched_by:
            logg.warning(
                f"{self.present.sum():,} of the query's genes were matched by {self.matched_by}."
            )

    def chunks(self, work: Work) -> Iterator[Array]:
        """Yield dense blocks of query cells, in their order. Absent genes are 0."""
        # Only the features that are needed are read, so that a fault in another blocks nothing.
        matrix = self.found.source.matrix
        conversion = self.conversion
        is_needed = np.zeros(matrix.n_features, bool)
        is_needed[conversion.columns[conversion.columns >= 0]] = True
        if conversion.scale is not None and conversion.scale.totalled is not None:
            is_needed |= conversion.scale.totalled
        needed = np.flatnonzero(is_needed)

        blocks = matrix.take_features(needed).map(
            conversion.among(needed),
            np.arange(matrix.n_cells),
            work=work,
            stage="reading the query's genes",
            dense_width=len(self.present),
        )
        return (values for _, values in blocks)

    def scaled(self, values: Array) -> Array:
        """Apply the reference's scaling."""
        return self.scaling.apply(values) if self.scaling else values


def best_alignment(reference: Preprocessing, offered: Sequence[FoundGenes]) -> Alignment:
    """Align the query's matrix that fits best: unscaled, with the genes, and of the same kind."""
    if not offered:
        raise MismatchError(f"The query has no expression values. {SHARE_EMBEDDING}")

    alignments = []
    errors = []
    for found in offered:
        try:
            alignments.append(_align(reference, found))
        except MismatchError as error:
            errors.append(error)
    if not alignments:
        raise errors[0]

    most_genes = max(alignment.present.sum() for alignment in alignments)

    def faults(alignment: Alignment) -> tuple[bool, bool, bool]:
        lacks_genes = alignment.present.sum() < _GOOD_OVERLAP * most_genes
        return (lacks_genes, alignment.is_scaled, alignment.from_counts)

    return min(alignments, key=faults)


def without_blank_genes(alignment: Alignment, reference: Preprocessing, work: Work) -> Alignment:
    """Take constant genes for absent if many should have been seen, and require enough others."""
    matrix = alignment.found.source.matrix
    matched = alignment.present
    is_blank = np.zeros(len(matched), bool)
    if alignment.kind != CENTRED:
        moments = stored_moments(matrix.take_features(alignment.conversion.columns[matched]), work)
        is_blank[matched] = moments.std < 1e-6
        is_expected = reference.rates * matrix.n_cells >= EXPECTED_CELLS
        is_blank &= np.sum(is_blank & is_expected) > MANY_BLANK * np.sum(matched & is_expected)

    present = matched & ~is_blank
    cautions = _check_overlap(reference, alignment.found, present, n_blank=int(is_blank.sum()))
    return alignment._replace(present=present, cautions=alignment.cautions + cautions)


def _align(reference: Preprocessing, found: FoundGenes) -> Alignment:
    """Match the genes of one matrix, and check each assumption against its values."""
    match = match_genes(reference.genes, found.source.features.names)
    if not match.present.any():
        _check_overlap(reference, found, match.present, n_blank=0)

    sample, values, query_scaling = _unscaled_sample(found)
    shared = sample[:, match.columns[match.present]].toarray()
    query_kind = kind_of(values, shared, found.source.recorded_unit)
    is_scaled = query_kind == CENTRED or query_scaling is not None

    # A query that was centred as the reference was needs none of the recovered scaling.
    cautions = []
    kind = reference.kind
    scaling = reference.scaling
    if query_kind == CENTRED and reference.scaling_error > 0:
        kind = CENTRED
        scaling = reference.recorded_scaling
    elif reference.scaling_error > _REPLAYED:
        cautions.append(
            "The reference went through a step, such as regress_out, that cannot be "
            "repeated on the query. The projection is approximate."
        )

    # Where the values leave their kind open, the reference's settles it.
    low, high = reference.bounds
    has_like_range = high / _OTHER_RANGE < shared.max() < high * _OTHER_RANGE
    is_open = query_kind != CENTRED and (values.is_guess or not values.is_expression)
    if is_open and kind != CENTRED and has_like_range:
        query_kind = kind
    if reference.knows_base or not values.is_guess:
        cautions += found.cautions

    from_counts = query_kind in (COUNTS, UNLOGGED) and kind == LOGS
    fits = (
        (query_kind == kind != OTHER)
        or (from_counts and reference.normalisation is not None)
        or (kind == OTHER and query_kind != CENTRED and has_like_range)
        or (kind == CENTRED and not scaling and shared.size < _FEW_VALUES)
    )
    if not fits:
        raise MismatchError(
            f"The query holds {query_kind} ({shared.min():.3g} to {shared.max():.3g}), but the "
            f"reference was built from {kind} ({low:.3g} to {high:.3g}). "
            + (_NORMALISE_ALIKE if from_counts else _PREPARE_ALIKE)
        )

    conversion = Conversion(match.columns, query_scaling=query_scaling)
    if kind == LOGS:
        conversion = replace(conversion, reference_unit=reference.log_unit)
    if from_counts:
        scale = library_scale(reference, values, found.source.features.names)
        conversion = replace(conversion, scale=scale)
    elif kind == LOGS:
        conversion, more = _from_logs(conversion, reference, found, sample, values)
        cautions += more
    return Alignment(
        found, conversion, match.present, match.how, kind, scaling, is_scaled, from_counts, cautions
    )


def _unscaled_sample(found: FoundGenes) -> tuple[sp.csr_matrix, Values, Scaling | None]:
    """Return a sample of all features, what they are, and any recorded scaling that was undone."""
    source = found.source
    if found.may_be_scaled:
        stored = found.whole_sample.toarray()
        scaling = source.features.recorded_scaling(np.arange(stored.shape[1]), stored)
        if scaling is not None:
            unscaled = scaling.undo_for_judging(stored)
            values = judge_values(unscaled, recorded_unit=source.recorded_unit)
            return sp.csr_matrix(scaling.undo(stored)), values, scaling
    return found.whole_sample, found.values, None


def _from_logs(
    conversion: Conversion,
    reference: Preprocessing,
    found: FoundGenes,
    sample: sp.csr_matrix,
    values: Values,
) -> tuple[Conversion, list[str]]:
    # If either side's base is unknown, the two most likely share it.
    query_unit = found.source.recorded_unit or reference.log_unit
    if reference.knows_base and values.kind == "log values" and not values.is_guess:
        query_unit = values.log_unit
    logs = Values("log values", values.reason, query_unit, values.has_molecules)

    scale = library_scale(reference, logs, found.source.features.names)
    return for_logs(replace(conversion, query_unit=query_unit), reference, sample, scale=scale)


def _check_overlap(
    reference: Preprocessing, found: FoundGenes, present: Array, *, n_blank: int
) -> list[str]:
    """Refuse a query with too few of the genes, and warn of one that lacks many."""
    names = reference.genes.var_names
    overlap = f"The query has {present.sum():,} of the {len(names):,} genes that the reference uses"
    if n_blank:
        overlap += f", not counting {n_blank:,} that are 0 in all its cells"

    if present.sum() < min(LEAST_GENES, len(names) / 2):
        own_names = found.source.features.names.var_names
        raise MismatchError(
            f"{overlap}: too few shared genes. It lacks {names[~present][:4].tolist()}, "
            f"and has {own_names[:4].tolist()}. Keep all of the query's genes, and "
            f"name a column of their symbols with {argument('gene_symbols')}."
        )
    if present.mean() < _GOOD_OVERLAP:
        return [f"{overlap}. The rest are imputed from those, which blurs close types."]
    return []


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

    def among(self, features: Array) -> Conversion:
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
