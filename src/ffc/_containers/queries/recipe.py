"""How a reference's values were made, found from the reference alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._core.runtime.compiling import Array
from ..inputs.expression import NEARLY_ZERO, Expression, Scaling, Source, value_kind

SHARE_EMBEDDING = "Put both objects in one embedding, and pass its key as use_rep."
LOGS, COUNTS, CENTRED = "log-scale values", "raw counts", "centred values"
_REPLAYED, _ROUGHLY_REPLAYED = (
    0.05,
    0.6,
)  # Relative errors of a scaling that is repeated on the reference.
_TOTAL = 1e4  # Counts are scaled to this, as is usual.


class MismatchError(ValueError):
    """The query cannot be expressed in the reference's terms."""


class Recipe(NamedTuple):
    """Some genes, what their values were before any scaling, and that scaling."""

    names: Array
    kind: str
    bounds: Array  # The lowest and the highest value of a sample.
    rates: Array  # The share of cells that have each gene.
    log_unit: float
    total: float  # Of a cell's logs, undone, over these genes. It is typical, or with `exact` it is every cell's.
    exact: bool
    shares: Array  # Each gene's part of that.
    scaling: Scaling | None
    recorded: (
        Scaling | None
    )  # What a centred query takes, if `scaling` had to be recovered from another matrix.
    error: float  # How far such a scaling misses the reference's own values.


def fit_recipe(
    source: Source, stored: Expression, unscaled: Iterable[Source | None] = ()
) -> Recipe:
    """Describe some genes of a matrix. `unscaled` are others, from which a scaled one may have been made."""
    recorded = stored.recorded_scaling()
    before, error = recorded.undo(stored.sample) if recorded else stored.sample, 0.0
    scaling = recorded = recorded and stored.clipped(recorded)
    if before.min() < -NEARLY_ZERO:  # Scaled with no record (Seurat) or after regress_out
        tried = [
            found for other in filter(None, unscaled) if (found := _replay(stored, other, recorded))
        ]
        if tried and (best := min(tried, key=lambda trial: trial[0]))[0] <= _ROUGHLY_REPLAYED:
            error, scaling, before = best
    return _described(stored, before, source.log_unit or 1.0)._replace(
        scaling=scaling, recorded=recorded, error=error
    )


def logged(counts: Array) -> Array:
    """Normalise counts over their own genes, and take logs."""
    return np.log1p(counts * (_TOTAL / counts.sum(axis=1, keepdims=True).clip(1)))


def recipe_of_counts(stored: Expression) -> Recipe:
    """Describe counts as they are once `logged`."""
    return _described(stored, logged(stored.sample), 1.0)


def replay_cautions(recipe: Recipe) -> list[str]:
    """Warn if a query cannot go through all that the reference did."""
    caution = (
        "The reference went through a step, such as regress_out, that cannot be repeated on the query. "
        "The projection is approximate."
    )
    return [caution] * (recipe.error > _REPLAYED)


def unique_genes(source: Source | None, name: str) -> Source:
    """Require a matrix whose genes can be matched by name."""
    if source is None:
        raise MismatchError(f"The {name} has no expression values. {SHARE_EMBEDDING}")
    if not (genes := source.var.index).is_unique:
        repeated = genes[genes.duplicated()].unique()[:5].to_list()
        raise MismatchError(
            f"The {name} has repeated gene names, such as {repeated}. Call var_names_make_unique() on it."
        )
    return source


def _described(stored: Expression, before: Array, log_unit: float) -> Recipe:
    kind, total, exact, shares = value_kind(before), 0.0, False, np.zeros(before.shape[1])
    if kind == LOGS:
        linear = np.expm1(before * log_unit)
        low, middle, high = np.quantile(totals := linear.sum(axis=1), [0.4, 0.6, 0.8])
        # Before scanpy 1.13, `recipe_zheng17` normalises after choosing genes, so no query arrives on its scale.
        exact = bool(len(linear) >= 10 and high - low < 1e-3 * middle)
        total, shares = (
            float(middle if exact else np.median(totals)),
            linear.sum(axis=0) / (linear.sum() or 1.0),
        )
    names, bounds = (
        np.asarray(stored.var.index, dtype=object),
        np.array([before.min(), before.max()]),
    )
    rates = np.mean(before > NEARLY_ZERO, axis=0)
    return Recipe(
        names,
        kind,
        bounds,
        rates,
        log_unit if kind == LOGS else 1.0,
        total,
        exact,
        shares,
        None,
        None,
        0.0,
    )


def _replay(
    stored: Expression, other: Source, recorded: Scaling | None
) -> tuple[float, Scaling, Array] | None:
    """Scale another matrix as the stored one may have been. Return the error, that scaling, and its sample."""
    if (
        not other.var.index.is_unique
        or ((columns := other.var.index.get_indexer(stored.var.index)) < 0).any()
    ):
        return None
    start = Expression(other.matrix, other.var, columns, stored.rows)
    mean, std, _ = start.moments
    scaling = stored.clipped(Scaling(mean, recorded.std if recorded else np.where(std > 0, std, 1)))
    error = np.linalg.norm(scaling.apply(start.sample) - stored.sample) / np.linalg.norm(
        stored.sample
    )
    return float(error), scaling, start.sample
