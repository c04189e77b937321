"""Whether two embeddings share their axes or were fitted apart, and which dimension is which."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from .._data.genes import Source
from .._data.names import GeneNames, match_genes
from .._genes.matrix import BadMatrixError
from .._graph.labels import evenly_spaced
from .._graph.search import unit_rows
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .values import LEAST_GENES, MismatchError

_SAMPLED_CELLS = 1000
_SAMPLED_GENES = 2000
_LEAST_CELLS = 50
# The axes of most variance are compared, with equal weight. Later ones are mostly noise.
_AXES = 8
# Each fit centres its own cells, so a query within this share of the spread is suspect.
_CENTRED = 0.4
# Shared axes fit the genes at least this well, over the best rotation of them.
_ALIGNED = 0.6
_ALIGNED_IF_CENTRED = 0.8
# Means and correlations under this many standard errors are no chance.
_OWN_PCA = 0.3


class AxesSummary(NamedTuple):
    """How the reference's embedding lies, for a query's to be compared with."""

    own_pca: bool
    mean: Array
    spread: Array
    genes: Array  # Their names,
    loadings: Array  # and how each goes with the leading axes.


def summarize_axes(source: Source | None, points: Array, work: Work) -> AxesSummary | None:
    """Describe the embedding of a reference that has enough cells."""
    if len(points) < _LEAST_CELLS:
        return None
    summary = AxesSummary(
        own_pca=_is_own_pca(points),
        mean=points.mean(axis=0),
        spread=points.std(axis=0),
        genes=np.array([], object),
        loadings=np.empty((0, 0)),
    )
    if source is None:
        return summary

    features = source.features
    is_variable = features.is_gene
    if "highly_variable" in features.var:
        is_variable = features.flags("highly_variable")
    columns = evenly_spaced(np.flatnonzero(is_variable), _SAMPLED_GENES)
    if not len(columns):
        return summary
    return summary._replace(
        genes=features.names.symbols[columns],
        loadings=_loadings(source, columns, points, summary.spread, work),
    )


def separate_fit_cautions(
    reference: AxesSummary | None, source: Source | None, rep: str, points: Array, work: Work
) -> list[str]:
    """Check that a query's embedding is the reference's: by genes, and by the marks of a PCA."""
    if reference is None or len(points) < _LEAST_CELLS:
        return []
    offset = np.linalg.norm(reference.mean - points.mean(axis=0))
    is_centred = offset < _CENTRED * np.linalg.norm(reference.spread)
    agreement = _gene_agreement(reference, source, points, work)

    both_own_pca = reference.own_pca and _is_own_pca(points)
    are_same_cells = np.allclose(reference.spread, points.std(axis=0), rtol=1e-3)
    if agreement is not None and agreement < (_ALIGNED_IF_CENTRED if is_centred else _ALIGNED):
        reason = "its axes follow other genes in the query than in the reference"
    elif both_own_pca and not are_same_cells:
        reason = (
            "each object's is centred and uncorrelated on its own, as a PCA of that object alone is"
        )
    else:
        return []
    return [
        f"{rep!r} seems to come from two separate fits: {reason}. The labels then mean nothing. "
        "Embed both objects with one model, or map the query's genes by leaving out use_rep."
    ]


def _loadings(source: Source, columns: Array, points: Array, spread: Array, work: Work) -> Array:
    """Relate genes to the axes of the highest `spread`. A matrix that is bad relates to none."""
    cells = evenly_spaced(np.arange(len(points)), _SAMPLED_CELLS)
    leading = points[cells][:, np.argsort(-spread)[:_AXES]]
    try:
        values = source.matrix.take_features(columns).load(cells, work)
    except BadMatrixError:
        return np.zeros((len(columns), leading.shape[1]))

    std = values.std(axis=0)
    scaled = values / np.where(std > 0, std, np.inf)
    return scaled.T @ (leading - leading.mean(axis=0))


def _gene_agreement(
    reference: AxesSummary, source: Source | None, points: Array, work: Work
) -> float | None:
    """Compare how well the axes follow the same genes as they are, and at their best rotation."""
    if source is None or not len(reference.genes):
        return None
    match = match_genes(GeneNames(*[reference.genes] * 3), source.features.names)
    shared = match.present
    if shared.sum() < LEAST_GENES:
        return None

    query_loadings = _loadings(source, match.columns[shared], points, reference.spread, work)
    cosines = unit_rows(reference.loadings[shared].T) @ unit_rows(query_loadings.T).T
    at_best = np.linalg.norm(cosines, "nuc")  # The largest trace that a rotation can give.
    return float(np.trace(cosines) / at_best) if at_best else None


def _is_own_pca(points: Array) -> bool:
    """Test for axes that are more nearly centred and uncorrelated than any sample would be."""
    spread = points.std(axis=0)
    if points.shape[1] < 3 or not spread.all():
        return False
    scaled = points / spread
    correlations = (scaled.T @ scaled)[np.triu_indices(len(spread), 1)] / len(points)
    moments = np.concatenate([scaled.mean(axis=0), correlations])
    return bool(np.sqrt(np.mean(np.square(moments)) * len(points)) < _OWN_PCA)


def matched_dimensions(
    reference_names: Array | None, query_names: Array | None
) -> tuple[Array | slice, list[str]]:
    """Find the reference's dimensions among the query's: by name, or else by place."""
    by_place = slice(None)
    if reference_names is None or query_names is None:
        return by_place, []
    if _are_numbered(reference_names) and _are_numbered(query_names):
        return by_place, []

    # An exact spelling goes before a loose one.
    column_of = {_loose(name): column for column, name in enumerate(query_names)}
    column_of.update({str(name): column for column, name in enumerate(query_names)})
    columns = np.array(
        [column_of.get(name, column_of.get(_loose(name), -1)) for name in reference_names]
    )
    is_missing = columns < 0
    if not is_missing.any() and len(set(columns)) == len(columns):
        return columns, []

    # Places can stand in for names, unless a name that did match says otherwise.
    lacking = (
        f"The query lacks the reference's dimensions {reference_names[is_missing][:5].tolist()}"
    )
    has_moved = ~is_missing & (columns != np.arange(len(columns)))
    if len(query_names) != len(reference_names) or has_moved.any():
        raise MismatchError(
            f"{lacking}. It has {query_names[:20].tolist()}. Give both the same columns."
        )
    stand_ins = query_names[is_missing][:5].tolist()
    return by_place, [f"{lacking}, so {stand_ins} are taken in their places."]


def _loose(name: str) -> str:
    """Reduce HLA-DR, and HLA.DR as R spells it, to one."""
    return re.sub(r"[\W_]", "", name).lower()


def _are_numbered(names: Array) -> bool:
    """Test for names such as PC_1, PC_2 or 0, 1, which only count."""
    stems = {re.sub(r"\d+$", "", name) for name in names}
    endings = [re.search(r"\d+$", name) for name in names]
    numbers = [int(ending[0]) if ending else -1 for ending in endings]
    return len(stems) == 1 and numbers[0] in (0, 1, 2) and bool((np.diff(numbers) == 1).all())
