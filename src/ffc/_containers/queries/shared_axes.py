"""Whether two embeddings of one name share their axes: they may be in another order, or fitted apart."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.graph.labels import spaced
from ..._core.graph.search import unit_rows
from ..._core.runtime.compiling import Array
from ..inputs.expression import Expression, Source
from .recipe import MismatchError

_CELLS, _GENES = 1000, 2000  # Sampled from each object.
_LEAST_CELLS, _LEAST_GENES = 50, 20
_CENTRED = 0.4  # Each fit centres its own cells. A query within this share of the spread is suspect.
_AXES = 8  # The axes of most variance are compared, with equal weight. Later ones are mostly noise.
# Shared axes fit the genes at least this well, over the best rotation of them: for a centred query, and another.
_ALIGNED = {True: 0.8, False: 0.6}
_OWN_PCA = 0.3  # Means and correlations under this many standard errors are no chance.


class Bearings(NamedTuple):
    """How the reference's embedding lies, for a query's to be compared with."""

    own_pca: bool
    mean: Array
    spread: Array
    genes: Array  # Their names, and how each goes with the leading axes.
    loadings: Array


def take_bearings(source: Source | None, points: Array) -> Bearings | None:
    """Describe the embedding of a reference that has enough cells."""
    if len(points) < _LEAST_CELLS:
        return None
    spread, genes, loadings = points.std(axis=0), np.array([], object), np.empty((0, 0))
    if source is not None and source.var.index.is_unique:
        flags = source.var.get("highly_variable", pd.Series(True, source.var.index))
        if len(columns := spaced(np.flatnonzero(flags.to_numpy(bool, na_value=False)), _GENES)):
            genes, loadings = np.asarray(source.var.index[columns], object), _loadings(source, columns, points, spread)
    return Bearings(_is_own_pca(points), points.mean(axis=0), spread, genes, loadings)


def separate_fit_cautions(bearings: Bearings | None, source: Source | None, rep: str, points: Array) -> list[str]:
    """Check that a query's embedding is the reference's: by the genes if both have them, and by the marks of a PCA."""
    if bearings is None or len(points) < _LEAST_CELLS:
        return []
    agreement = _gene_agreement(bearings, source, points)
    centred = np.linalg.norm(bearings.mean - points.mean(axis=0)) < _CENTRED * np.linalg.norm(bearings.spread)
    if agreement is not None and agreement < _ALIGNED[bool(centred)]:
        reason = "its axes follow other genes in the query than in the reference"
    elif bearings.own_pca and _is_own_pca(points) and not np.allclose(bearings.spread, points.std(axis=0), rtol=1e-3):
        reason = "each object's is centred and uncorrelated on its own, as a PCA of that object alone is"
    else:
        return []
    return [
        f"{rep!r} seems to come from two separate fits: {reason}. The labels then mean nothing. Embed both "
        "objects with one model, or map the query's genes by leaving out use_rep."
    ]


def _loadings(source: Source, columns: Array, points: Array, spread: Array) -> Array:
    """Relate genes to the axes of the highest `spread`."""
    expression = Expression(source.matrix, source.var, columns).thinned(_CELLS)
    values, own = expression.load(), points[expression.rows][:, np.argsort(-spread)[:_AXES]]
    scale = values.std(axis=0)
    return np.nan_to_num(values / np.where(scale > 0, scale, np.inf)).T @ (own - own.mean(axis=0))


def _gene_agreement(bearings: Bearings, source: Source | None, points: Array) -> float | None:
    if source is None or not source.var.index.is_unique:
        return None
    columns = source.var.index.get_indexer(pd.Index(bearings.genes))
    if (shared := columns >= 0).sum() < _LEAST_GENES:
        return None
    overlap = (
        unit_rows(bearings.loadings[shared].T)
        @ unit_rows(_loadings(source, columns[shared], points, bearings.spread).T).T
    )
    best = np.linalg.norm(overlap, "nuc")
    return float(np.trace(overlap) / best) if best else None


def _is_own_pca(points: Array) -> bool:
    spread = points.std(axis=0)
    if points.shape[1] < 3 or not spread.all():
        return False
    scaled = points / spread
    moments = np.concatenate([scaled.mean(axis=0), (scaled.T @ scaled)[np.triu_indices(len(spread), 1)] / len(points)])
    return bool(np.sqrt(np.mean(np.square(moments)) * len(points)) < _OWN_PCA)


def matched_dimensions(theirs: Array | None, own: Array | None) -> tuple[Array | slice, list[str]]:
    """Find the reference's dimensions among the query's: by name, or else by place, with a warning if names differ."""
    if theirs is None or own is None or (_are_numbered(theirs) and _are_numbered(own)):
        return slice(None), []
    places = {spelling: place for spell in (_plain, str) for place, spelling in enumerate(map(spell, own))}
    found = np.array([places.get(name, places.get(_plain(name), -1)) for name in theirs])
    if (found >= 0).all() and len(set(found)) == len(found):
        return found, []
    lacking = f"The query lacks the reference's dimensions {theirs[found < 0][:5].tolist()}"
    if len(own) != len(theirs) or ((found >= 0) & (found != np.arange(len(found)))).any():
        raise MismatchError(f"{lacking}. It has {own[:20].tolist()}. Give both the same columns.")
    return slice(None), [f"{lacking}, so {own[found < 0][:5].tolist()} are taken in their places."] * (
        found < 0
    ).any().item()


def _plain(name: str) -> str:
    """Reduce HLA-DR, and HLA.DR as R spells it, to one."""
    return re.sub(r"[\W_]", "", name).lower()


def _are_numbered(names: Array) -> bool:
    """Test for names such as PC_1, PC_2 or 0, 1, which only count."""
    stems = {re.sub(r"\d+$", "", name) for name in names}
    counts = [int(match[0]) if (match := re.search(r"\d+$", name)) else -1 for name in names]
    return len(stems) == 1 and counts[0] in (0, 1, 2) and bool((np.diff(counts) == 1).all())
