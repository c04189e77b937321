"""A query's values for the reference's genes, put through the steps that the reference's went through."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._core.runtime.compiling import Array
from ..inputs.expression import NEARLY_ZERO, Expression, Scaling, Source, source_of, value_kind

SHARE_EMBEDDING = "Put both objects in one embedding, and pass its key as use_rep."
_LEAST_OVERLAP, _GOOD_OVERLAP = 0.5, 0.9  # Shares of the genes: under the first is refused, under the second warned of.
_EXPECTED = 10  # A gene is blank if no query cell has it, though this many would at the reference's rate.
_MANY_BLANK = 0.2  # A sorted population lacks some genes. This share was not measured, but padded with zeros.
_REPLAYED, _ROUGHLY_REPLAYED = 0.05, 0.6  # Relative errors of a scaling that is repeated on the reference.
_FEW_VALUES = 500  # So few values that can be negative, such as cytometry's, may happen to hold none.
_SAME_TOTAL = {True: 0.01, False: 0.25}  # With and without all genes. Absent ones make the totals vary.
_OTHER_SCALE = 3  # Cell types differ in their totals over some genes, but rarely by this factor.


class MismatchError(ValueError):
    """The query cannot be expressed in the reference's terms."""


class Alignment:
    """Matches genes by name, and checks each assumption about how the values were made against the values.

    Parameters
    ----------
    reference, query
        The matrix of each.
    genes, rows
        The wanted genes of the reference, and its own cells. `extend` adds others.
    unscaled
        Other matrices of the reference, from which a scaled one may have been made.
    """

    def __init__(
        self,
        reference: Source | None,
        query: Source | None,
        genes: Array,
        rows: Array,
        unscaled: Iterable[Source | None] = (),
    ) -> None:
        reference, query = _checked(reference, "reference"), _checked(query, "query")
        self.cautions: list[str] = []
        self.reference = Expression(reference.matrix, reference.var, genes, rows)
        self._names, self._offered = reference.var.index[genes], query.var.index
        found = self._offered.get_indexer(self._names)
        self.present = self._named = found >= 0
        if not self.present.any():
            self.require_genes()
        self._query = Expression(query.matrix, query.var, found[self.present])
        self._query_scaling = self._query.recorded_scaling()
        self._scaling, self._before = self._reference_scaling(unscaled)
        self._check_kinds()
        logged = value_kind(self._before) == "log-scale values"
        self._unit = (reference.log_unit or 1.0) if logged else 1.0
        self._query_unit = (query.log_unit or self._unit) if logged else 1.0
        self._total = self._shared_total() if logged else None

    @property
    def rescales(self) -> bool:
        """Whether the query's values change by more than the reference's own scaling."""
        return self._total is not None or self._query_unit != self._unit or self._query_scaling is not None

    def require_genes(self) -> None:
        """Refuse a query with too few of the genes, counting none that it has in name only."""
        blank = ""
        if self.present.any() and value_kind(self._before) != "centred values":
            telling = np.mean(self._before > NEARLY_ZERO, axis=0) * self._query.n_rows >= _EXPECTED
            constant = np.zeros(len(self.present), bool)
            constant[self._named] = self._query.moments[1] < 1e-6
            if np.sum(constant & telling) > _MANY_BLANK * np.sum(self._named & telling):
                self.present, blank = (
                    self._named & ~constant,
                    f", not counting {constant.sum():,} that are 0 in all its cells",
                )
        overlap = (
            f"The query has {self.present.sum():,} of the {len(self.present):,} genes that the reference uses{blank}"
        )
        if self.present.mean() < _LEAST_OVERLAP:
            raise MismatchError(
                f"{overlap}: too few shared genes. It lacks {self._names[~self.present][:4].to_list()}, and has "
                f"{self._offered[:4].to_list()}. Name genes alike (IDs or symbols), and keep all of the query's."
            )
        if self.present.mean() < _GOOD_OVERLAP:
            self.cautions.append(f"{overlap}. The rest are set to the reference's mean, which blurs types.")

    def chunks(self, *, impute: bool) -> Iterator[Array]:
        """Yield dense blocks of query cells. Absent genes are 0, or with `impute`, at the reference's mean."""
        for chunk in self._query.chunks():
            if not np.isfinite(chunk).all():
                raise MismatchError("The query has NaN or infinite expression values.")
            values = np.zeros((len(chunk), len(self.present)))
            values[:, self._named] = self._renormalised(self._unscaled(chunk))
            values = self._scaling.apply(values) if self._scaling else values
            if impute and not self.present.all():
                values[:, ~self.present] = self.reference.moments[0][~self.present]
            yield values

    def _unscaled(self, values: Array) -> Array:
        return self._query_scaling.undo(values) if self._query_scaling else values

    def _reference_scaling(self, unscaled: Iterable[Source | None]) -> tuple[Scaling | None, Array]:
        """Find how the reference was scaled, and a sample of its values before that."""
        recorded, stored = self.reference.recorded_scaling(), self.reference.sample
        before = recorded.undo(stored) if recorded else stored
        tried = []
        if before.min() < -NEARLY_ZERO <= self._unscaled(self._query.sample).min():
            # Scaled with no record (Seurat) or after regress_out: another matrix is where it started.
            for source in filter(None, unscaled):
                if source.var.index.is_unique and ((columns := source.var.index.get_indexer(self._names)) >= 0).all():
                    start = Expression(source.matrix, source.var, columns, self.reference.rows)
                    mean, std, _ = start.moments
                    scaling = self.reference.clipped(
                        Scaling(mean, recorded.std if recorded else np.where(std > 0, std, 1))
                    )
                    tried.append(
                        (
                            np.linalg.norm(scaling.apply(start.sample) - stored) / np.linalg.norm(stored),
                            scaling,
                            start.sample,
                        )
                    )
        if not tried:
            return recorded and self.reference.clipped(recorded), before
        error, scaling, before = min(tried, key=lambda trial: trial[0])
        if error > _ROUGHLY_REPLAYED:
            raise MismatchError(
                f"The reference's scaled values do not follow from its raw values or its X. {SHARE_EMBEDDING}"
            )
        if error > _REPLAYED:
            self.cautions.append(
                "The reference went through a step, such as regress_out, that cannot be repeated on the query. "
                "The projection is approximate."
            )
        return scaling, before

    def _check_kinds(self) -> None:
        before, query = self._before, self._unscaled(self._query.sample)
        kinds = value_kind(before[:, self.present]), value_kind(query)
        if kinds[0] == kinds[1] or (kinds[0] == "centred values" and not self._scaling and query.size < _FEW_VALUES):
            return
        advice = (
            "Run sc.pp.normalize_total and sc.pp.log1p on the query."
            if kinds[0] == "log-scale values" and kinds[1] != "centred values"
            else "Prepare both in the same way, up to but not including sc.pp.scale."
        )
        raise MismatchError(
            f"The query holds {kinds[1]} ({query.min():.3g} to {query.max():.3g}), but the reference was "
            f"built from {kinds[0]} ({before.min():.3g} to {before.max():.3g}). {advice}"
        )

    def _shared_total(self) -> float | None:
        """Find the total to renormalise the query to, if the reference was normalised over just these genes.

        Before scanpy 1.13, `recipe_zheng17` does that after choosing genes, so no query arrives on its scale.
        """
        linear = np.expm1(self._before * self._unit)
        low, total, high = np.quantile(linear.sum(axis=1), [0.4, 0.6, 0.8])
        exact = len(linear) >= 10 and high - low < 1e-3 * total
        total = (total if exact else np.median(linear.sum(axis=1))) * linear[:, self.present].sum() / linear.sum()
        query = self._unscaled(self._query.sample) * self._query_unit
        if self._scaling and not exact:  # The reference's largest values were clipped, so clip the query's too.
            query = np.minimum(query, self._unit * self._scaling.undo(np.array(self._scaling.high))[self.present])
        ratios = np.expm1(query).sum(axis=1) / total
        if exact:
            return (
                float(total) if np.quantile(np.abs(ratios - 1), 0.9) > _SAME_TOTAL[bool(self.present.all())] else None
            )
        if not 1 / _OTHER_SCALE < np.median(ratios) < _OTHER_SCALE:
            self.cautions.append(
                f"The query's expression is {np.median(ratios):.2g} times the reference's. Unless its cell types "
                "explain that, normalise it to the reference's target_sum."
            )
        return None

    def _renormalised(self, values: Array) -> Array:
        if self._total is None:
            return values * (self._query_unit / self._unit)
        linear = np.expm1(np.maximum(values, 0) * self._query_unit)
        return np.log1p(linear * (self._total / np.maximum(linear.sum(axis=1, keepdims=True), 1e-12))) / self._unit


def _checked(source: Source | None, name: str) -> Source:
    if source is None:
        raise MismatchError(f"The {name} has no expression values. {SHARE_EMBEDDING}")
    if not (genes := source.var.index).is_unique:
        repeated = genes[genes.duplicated()].unique()[:5].to_list()
        raise MismatchError(
            f"The {name} has repeated gene names, such as {repeated}. Call var_names_make_unique() on it."
        )
    return source


def align(reference: Any, query: Any, genes: Array, layers: tuple[str | None, str | None], rows: Array) -> Alignment:
    """Align a layer of each object, or its `X`."""
    unscaled = source_of(reference, raw=True), source_of(reference) if layers[0] else None
    return Alignment(source_of(reference, layers[0]), source_of(query, layers[1]), genes, rows, unscaled)
