"""Notice two embeddings of one name that were fitted apart, and so have unrelated axes."""

from typing import Any

import numpy as np

from ..._core.graph.labels import spaced
from ..._core.graph.search import unit_rows
from ..._core.runtime.compiling import Array
from ..inputs.expression import Expression, Source, source_of

_CELLS, _GENES = 1000, 2000  # Sampled from each object.
_LEAST_CELLS, _LEAST_GENES = 50, 20
_CENTRED = 0.4  # Each fit centres its own cells. A query within this share of the spread is suspect.
_AXES = 8  # The axes of most variance are compared, with equal weight. Later ones are mostly noise.
# Shared axes fit the genes at least this well, over the best rotation of them: for a centred query, and another.
_ALIGNED = {True: 0.8, False: 0.6}
_OWN_PCA = 0.3  # Means and correlations under this many standard errors are no chance.


def separate_fit_cautions(
    reference: Any, query: Any, rep: str, points: tuple[Array, Array], layer: str | None
) -> list[str]:
    """Check that an embedding is shared: by the genes if both have them, and by the marks of a PCA."""
    if min(map(len, points)) < _LEAST_CELLS or np.array_equal(*points):
        return []
    agreement = _gene_agreement((source_of(reference), source_of(query, layer)), points)
    centred = np.linalg.norm(points[0].mean(axis=0) - points[1].mean(axis=0)) < _CENTRED * np.linalg.norm(
        points[0].std(axis=0)
    )
    if agreement is not None and agreement < _ALIGNED[bool(centred)]:
        reason = "its axes follow other genes in the query than in the reference"
    elif all(map(_is_own_pca, points)) and not np.allclose(points[0].std(axis=0), points[1].std(axis=0), rtol=1e-3):
        reason = "each object's is centred and uncorrelated on its own, as a PCA of that object alone is"
    else:
        return []
    return [
        f"{rep!r} seems to come from two separate fits: {reason}. The labels then mean nothing. Embed both "
        "objects with one model, or project the query's genes on a PCA of the reference by leaving out use_rep."
    ]


def _gene_agreement(sources: tuple[Source | None, Source | None], points: tuple[Array, Array]) -> float | None:
    first, second = sources
    if first is None or second is None or not (first.var.index.is_unique and second.var.index.is_unique):
        return None
    shared = first.var.index.intersection(second.var.index)
    if "highly_variable" in first.var:
        shared = shared[first.var["highly_variable"][shared].to_numpy(bool, na_value=False)]
    if len(shared) < _LEAST_GENES:
        return None
    shared, loadings = shared[spaced(np.arange(len(shared)), _GENES)], []
    for source, own in zip((first, second), points, strict=True):
        rows = spaced(np.arange(len(own)), _CELLS)
        values = np.concatenate(
            list(Expression(source.matrix, source.var, source.var.index.get_indexer(shared), rows).chunks())
        )
        spread = values.std(axis=0)
        loadings.append(
            np.nan_to_num(values / np.where(spread > 0, spread, np.inf)).T @ (own[rows] - own[rows].mean(axis=0))
        )
    leading = np.argsort(-points[0].var(axis=0))[:_AXES]
    overlap = unit_rows(loadings[0].T[leading]) @ unit_rows(loadings[1].T[leading]).T
    best = np.linalg.norm(overlap, "nuc")
    return float(np.trace(overlap) / best) if best else None


def _is_own_pca(points: Array) -> bool:
    spread = points.std(axis=0)
    if points.shape[1] < 3 or not spread.all():
        return False
    scaled = points / spread
    moments = np.concatenate([scaled.mean(axis=0), (scaled.T @ scaled)[np.triu_indices(len(spread), 1)] / len(points)])
    return bool(np.sqrt(np.mean(np.square(moments)) * len(points)) < _OWN_PCA)
