"""A query's values for the reference's genes, on the scale that the reference's had unscaled."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array
from ..inputs.expression import Expression, Source, value_kind
from .recipe import CENTRED, COUNTS, LOGS, MismatchError, Recipe, replay_cautions, unique_genes

# Fewer shared genes are refused, unless they are half of all.
_LEAST_GENES = 20
# A lower share of shared genes is warned of.
_GOOD_OVERLAP = 0.9
# A gene is blank if no query cell has it, though this many would at the reference's rate.
_EXPECTED_CELLS = 10
# A sorted population lacks some genes. This share was not measured, but padded with zeros.
_MANY_BLANK = 0.2
# So few values that can be negative, such as cytometry's, may happen to hold none.
_FEW_VALUES = 500
# Totals within this relative error are the reference's. Absent genes make them vary more.
_SAME_TOTAL = 0.01
_SAME_TOTAL_WITH_ABSENT_GENES = 0.25
# Cell types differ in their totals over some genes, but rarely by this factor.
_OTHER_SCALE = 3


class Alignment:
    """Matches genes by name, and checks each assumption about the values against the values.

    Attributes
    ----------
    present
        A mask of the reference's genes that the query has.
    kind, scaling
        What the aligned values are, and the scaling that makes the reference's of them.
    from_counts
        Whether the query's counts are normalised and logged here.
    """

    def __init__(self, recipe: Recipe, query: Source | None) -> None:
        query = unique_genes(query, "query")
        self._recipe = recipe
        self._query_genes = query.var.index
        self.cautions: list[str] = []

        columns = self._query_genes.get_indexer(pd.Index(recipe.names))
        self._matched = columns >= 0
        self.present = self._matched
        if not self.present.any():
            self.require_genes()
        self._query = Expression(query.matrix, query.var, columns[self._matched])
        self.n_cells = self._query.n_rows

        self._query_scaling = self._query.recorded_scaling()
        sample = self._unscaled(self._query.sample)
        query_kind = value_kind(sample)

        # A query that was centred as the reference was needs none of the recovered scaling.
        if query_kind == CENTRED and recipe.error > 0:
            self.kind = CENTRED
            self.scaling = recipe.recorded
        else:
            self.kind = recipe.kind
            self.scaling = recipe.scaling
            self.cautions += replay_cautions(recipe)

        self.from_counts = query_kind == COUNTS and self.kind == LOGS and recipe.exact
        if not self.from_counts:
            self._check_kind(query_kind, sample)

        # Each cell is scaled to `_total`, if there is one, and otherwise all by `_factor`.
        self._log_unit = recipe.log_unit
        self._total: float | None = None
        self._factor = 1.0
        if self.kind == LOGS:
            self._log_unit = query.log_unit or recipe.log_unit
            self._choose_normalisation(sample)

    @property
    def rescales(self) -> bool:
        """Whether the query's values change by more than the reference's own scaling."""
        return (
            self._total is not None
            or self._factor != 1
            or self._log_unit != self._recipe.log_unit
            or self._query_scaling is not None
        )

    def require_genes(self) -> None:
        """Refuse a query with too few of the genes, counting none that it has in name only."""
        n_blank = self._drop_blank_genes()
        names = self._recipe.names
        overlap = (
            f"The query has {self.present.sum():,} of the {len(names):,} genes "
            "that the reference uses"
        )
        if n_blank:
            overlap += f", not counting {n_blank:,} that are 0 in all its cells"

        if self.present.sum() < min(_LEAST_GENES, len(names) / 2):
            raise MismatchError(
                f"{overlap}: too few shared genes. It lacks {names[~self.present][:4].tolist()}, "
                f"and has {self._query_genes[:4].to_list()}. "
                "Name genes alike (IDs or symbols), and keep all of the query's."
            )
        if self.present.mean() < _GOOD_OVERLAP:
            self.cautions.append(
                f"{overlap}. The rest are imputed from those, which blurs close types."
            )

    def sample(self, count: int) -> Array:
        """Read up to `count` cells, evenly."""
        chunks = self._query.thinned(count).chunks()
        return np.concatenate([self._aligned(chunk) for chunk in chunks])

    def chunks(self) -> Iterator[Array]:
        """Yield dense blocks of query cells. Absent genes are 0."""
        return map(self._aligned, self._query.chunks())

    def scaled(self, values: Array) -> Array:
        """Apply the reference's scaling."""
        return self.scaling.apply(values) if self.scaling else values

    def clipped(self, values: Array) -> Array:
        """Cut off what the reference lost when it was scaled."""
        return self.scaling.undo(self.scaling.apply(values)) if self.scaling else values

    def _drop_blank_genes(self) -> int:
        """Take constant genes for absent, if too many of them should have been seen."""
        if not self.present.any() or self.kind == CENTRED:
            return 0
        _, std, _ = self._query.moments
        is_constant = np.zeros(len(self.present), bool)
        is_constant[self._matched] = std < 1e-6

        is_expected = self._recipe.rates * self.n_cells >= _EXPECTED_CELLS
        if np.sum(is_constant & is_expected) <= _MANY_BLANK * np.sum(self._matched & is_expected):
            return 0
        self.present = self._matched & ~is_constant
        return int(is_constant.sum())

    def _aligned(self, chunk: Array) -> Array:
        if not np.isfinite(chunk).all():
            raise MismatchError("The query has NaN or infinite expression values.")
        values = np.zeros((len(chunk), len(self.present)))
        values[:, self._matched] = self._normalised(self._unscaled(chunk))
        return values

    def _unscaled(self, values: Array) -> Array:
        return self._query_scaling.undo(values) if self._query_scaling else values

    def _check_kind(self, query_kind: str, sample: Array) -> None:
        if query_kind == self.kind:
            return
        if self.kind == CENTRED and not self.scaling and sample.size < _FEW_VALUES:
            return

        if self.kind == LOGS and query_kind != CENTRED:
            advice = "Run sc.pp.normalize_total and sc.pp.log1p on the query."
        else:
            advice = "Prepare both in the same way, up to but not including sc.pp.scale."
        low, high = self._recipe.bounds
        raise MismatchError(
            f"The query holds {query_kind} ({sample.min():.3g} to {sample.max():.3g}), but the "
            f"reference was built from {self.kind} ({low:.3g} to {high:.3g}). {advice}"
        )

    def _choose_normalisation(self, sample: Array) -> None:
        """Set a total for each cell, or a factor for all, if the query's differs."""
        recipe = self._recipe
        total = recipe.total * float(recipe.shares[self.present].sum()) or 1.0
        if self.from_counts:
            self._total = total
            return
        natural_logs = sample * self._log_unit

        # A panel may be normalised over its own genes, in whose total the types differ.
        if self.present.mean() < 0.5:
            ratio = float(np.expm1(natural_logs).sum(axis=1).mean()) / total or 1.0
            if not 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
                self._factor = 1 / ratio
            return

        # The reference's largest values were clipped, so clip the query's.
        if recipe.scaling and not recipe.exact:
            largest = recipe.scaling.undo(np.array(recipe.scaling.high))[self.present]
            natural_logs = np.minimum(natural_logs, recipe.log_unit * largest)
        ratios = np.expm1(natural_logs).sum(axis=1) / total

        if recipe.exact:
            tolerance = _SAME_TOTAL if self.present.all() else _SAME_TOTAL_WITH_ABSENT_GENES
            if np.quantile(np.abs(ratios - 1), 0.9) > tolerance:
                self._total = total
        elif not 1 / _OTHER_SCALE < np.median(ratios) < _OTHER_SCALE:
            self.cautions.append(
                f"The query's expression is {np.median(ratios):.2g} times the reference's. Unless "
                "its cell types explain that, normalise it to the reference's target_sum."
            )

    def _normalised(self, values: Array) -> Array:
        if self._total is None and self._factor == 1:
            return values * (self._log_unit / self._recipe.log_unit)

        linear = values
        if not self.from_counts:
            linear = np.expm1(np.maximum(values, 0) * self._log_unit)
        factor = self._factor
        if self._total is not None:
            factor = self._total / linear.sum(axis=1, keepdims=True).clip(1e-12)
        return np.log1p(linear * factor) / self._recipe.log_unit
