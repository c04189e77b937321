"""A query's values for the reference's genes, on the scale that the reference's had before any scaling."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array
from ..inputs.expression import Expression, Source, value_kind
from .recipe import CENTRED, COUNTS, LOGS, MismatchError, Recipe, replay_cautions, unique_genes

_LEAST_GENES, _GOOD_OVERLAP = 20, 0.9  # Fewer genes are refused unless they are half. A lower share is warned of.
_EXPECTED = 10  # A gene is blank if no query cell has it, though this many would at the reference's rate.
_MANY_BLANK = 0.2  # A sorted population lacks some genes. This share was not measured, but padded with zeros.
_FEW_VALUES = 500  # So few values that can be negative, such as cytometry's, may happen to hold none.
_SAME_TOTAL = {True: 0.01, False: 0.25}  # With and without all genes. Absent ones make the totals vary.
_OTHER_SCALE = 3  # Cell types differ in their totals over some genes, but rarely by this factor.


class Alignment:
    """Matches genes by name, and checks each assumption about how the values were made against the values."""

    def __init__(self, recipe: Recipe, query: Source | None) -> None:
        query, self._recipe = unique_genes(query, "query"), recipe
        self._offered = query.var.index
        found = self._offered.get_indexer(pd.Index(recipe.names))
        self.present = self._named = found >= 0
        self.cautions: list[str] = []
        if not self.present.any():
            self.require_genes()
        self._query = Expression(query.matrix, query.var, found[self.present])
        self.n_cells, self._query_scaling = self._query.n_rows, self._query.recorded_scaling()
        sample = self._unscaled(self._query.sample)
        kind = value_kind(sample)
        # A query that was centred as the reference was needs none of the scaling that was recovered.
        as_stored = kind == CENTRED and recipe.error > 0
        self.scaling, self.kind = (recipe.recorded, CENTRED) if as_stored else (recipe.scaling, recipe.kind)
        self.cautions += [] if as_stored else replay_cautions(recipe)
        self.from_counts = kind == COUNTS and self.kind == LOGS and recipe.exact
        if not self.from_counts:
            self._check_kind(kind, sample)
        self._unit = (query.log_unit or recipe.log_unit) if self.kind == LOGS else recipe.log_unit
        self._total, self._factor = self._rescaling(sample) if self.kind == LOGS else (None, 1.0)

    @property
    def rescales(self) -> bool:
        """Whether the query's values change by more than the reference's own scaling."""
        changed = self._total is not None or self._factor != 1 or self._unit != self._recipe.log_unit
        return changed or self._query_scaling is not None

    def require_genes(self) -> None:
        """Refuse a query with too few of the genes, counting none that it has in name only."""
        blank, names = "", self._recipe.names
        if self.present.any() and self.kind != CENTRED:
            telling = self._recipe.rates * self.n_cells >= _EXPECTED
            constant = np.zeros(len(self.present), bool)
            constant[self._named] = self._query.moments[1] < 1e-6
            if np.sum(constant & telling) > _MANY_BLANK * np.sum(self._named & telling):
                self.present = self._named & ~constant
                blank = f", not counting {constant.sum():,} that are 0 in all its cells"
        overlap = f"The query has {self.present.sum():,} of the {len(names):,} genes that the reference uses{blank}"
        if self.present.sum() < min(_LEAST_GENES, len(names) / 2):
            raise MismatchError(
                f"{overlap}: too few shared genes. It lacks {names[~self.present][:4].tolist()}, and has "
                f"{self._offered[:4].to_list()}. Name genes alike (IDs or symbols), and keep all of the query's."
            )
        if self.present.mean() < _GOOD_OVERLAP:
            self.cautions.append(f"{overlap}. The rest are foretold from those, which blurs close types.")

    def sample(self, count: int) -> Array:
        """Read up to `count` cells, evenly."""
        return np.concatenate(list(map(self._aligned, self._query.thinned(count).chunks())))

    def chunks(self) -> Iterator[Array]:
        """Yield dense blocks of query cells. Absent genes are 0."""
        return map(self._aligned, self._query.chunks())

    def scaled(self, values: Array) -> Array:
        """Apply the reference's scaling."""
        return self.scaling.apply(values) if self.scaling else values

    def clipped(self, values: Array) -> Array:
        """Cut off what the reference lost when it was scaled."""
        return self.scaling.undo(self.scaling.apply(values)) if self.scaling else values

    def _aligned(self, chunk: Array) -> Array:
        if not np.isfinite(chunk).all():
            raise MismatchError("The query has NaN or infinite expression values.")
        values = np.zeros((len(chunk), len(self.present)))
        values[:, self._named] = self._renormalised(self._unscaled(chunk))
        return values

    def _unscaled(self, values: Array) -> Array:
        return self._query_scaling.undo(values) if self._query_scaling else values

    def _check_kind(self, kind: str, sample: Array) -> None:
        if kind == self.kind or (self.kind == CENTRED and not self.scaling and sample.size < _FEW_VALUES):
            return
        advice = (
            "Run sc.pp.normalize_total and sc.pp.log1p on the query."
            if self.kind == LOGS and kind != CENTRED
            else "Prepare both in the same way, up to but not including sc.pp.scale."
        )
        low, high = self._recipe.bounds
        raise MismatchError(
            f"The query holds {kind} ({sample.min():.3g} to {sample.max():.3g}), but the reference was "
            f"built from {self.kind} ({low:.3g} to {high:.3g}). {advice}"
        )

    def _rescaling(self, sample: Array) -> tuple[float | None, float]:
        """Find a total for each cell, if the reference has one over just these genes, or else a factor for all."""
        recipe = self._recipe
        total = recipe.total * float(recipe.shares[self.present].sum()) or 1.0
        if self.from_counts:
            return total, 1.0
        sample = sample * self._unit
        if self.present.mean() < 0.5:  # A panel may be normalised over its own genes, in whose total types differ.
            mean = float(np.expm1(sample).sum(axis=1).mean()) / total or 1.0
            return None, 1.0 if 1 / _OTHER_SCALE < mean < _OTHER_SCALE else 1 / mean
        if recipe.scaling and not recipe.exact:  # The reference's largest values were clipped, so clip the query's.
            most = recipe.scaling.undo(np.array(recipe.scaling.high))[self.present]
            sample = np.minimum(sample, recipe.log_unit * most)
        ratios = np.expm1(sample).sum(axis=1) / total
        if recipe.exact:
            return total if np.quantile(np.abs(ratios - 1), 0.9) > _SAME_TOTAL[bool(self.present.all())] else None, 1.0
        if not 1 / _OTHER_SCALE < np.median(ratios) < _OTHER_SCALE:
            self.cautions.append(
                f"The query's expression is {np.median(ratios):.2g} times the reference's. Unless its cell types "
                "explain that, normalise it to the reference's target_sum."
            )
        return None, 1.0

    def _renormalised(self, values: Array) -> Array:
        if self._total is None and self._factor == 1:
            return values * (self._unit / self._recipe.log_unit)
        linear = values if self.from_counts else np.expm1(np.maximum(values, 0) * self._unit)
        factor = self._factor if self._total is None else self._total / linear.sum(axis=1, keepdims=True).clip(1e-12)
        return np.log1p(linear * factor) / self._recipe.log_unit
