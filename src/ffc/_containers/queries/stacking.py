"""The expression values of an extended reference. Each matrix keeps its meaning, or is left out."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from ..._core.runtime.compiling import Array
from ..handle import Handle
from ..inputs.arrays import in_memory
from ..inputs.expression import Expression, Source, source_of
from .alignment import Alignment
from .projection import pca_layer, recipe_for
from .recipe import MismatchError, fit_recipe, unique_genes
from .reference import original_rows


def stack_expression(combined: AnnData, reference: Handle, query: Handle, rep: str, layer: str | None) -> list[str]:
    """Give `combined` its `X`, the layer of the PCA, and `raw`. Return what the user should be warned of."""
    ours, theirs, rows = reference.target, query.target, original_rows(reference)
    cautions: list[str] = []
    for own in dict.fromkeys([None, None if rep == "X" else pca_layer(ours, rep)]):
        if (source := source_of(ours, own)) is None:
            continue
        name = "X" if own is None else f"layers[{own!r}]"
        try:
            recipe, _ = recipe_for(ours, unique_genes(source, "reference"), own, np.arange(ours.n_vars), rows)
            matrix = _stacked(source, Alignment(recipe, source_of(theirs, layer)), name, cautions)
        except MismatchError as error:
            cautions.append(f"The result has no {name}, so later queries may need use_rep={rep!r}. {error}")
            continue
        if own is None:
            combined.X = matrix
        else:
            combined.layers[own] = matrix
    if (raw := source_of(ours, raw=True)) is not None and combined.X is not None:
        offered = [
            source_of(theirs, raw=True),
            source_of(theirs, layer),
            *(source_of(theirs, name) for name in theirs.layers),
        ]
        if (alignment := _of_same_kind(raw, offered, rows)) is None:
            cautions.append("The result has no raw: the query has no values of the kind in the reference's raw.")
        else:
            combined.raw = AnnData(_stacked(raw, alignment, "raw", cautions), var=raw.var.copy())
    return cautions


def _of_same_kind(raw: Source, offered: list[Source | None], rows: Array) -> Alignment | None:
    """Align the first of the query's matrices that holds what `raw` holds. A scaled one lost its largest values."""
    recipe = fit_recipe(raw, Expression(raw.matrix, raw.var[[]], np.arange(len(raw.var)), rows))
    for source in filter(None, offered):
        with suppress(MismatchError):
            if not (alignment := Alignment(recipe, source._replace(var=source.var[[]]))).from_counts:
                return alignment
    return None


def _stacked(source: Source, alignment: Alignment, name: str, cautions: list[str]) -> Any:
    if absent := int(np.sum(~alignment.present)):
        cautions.append(
            f"The query lacks {absent:,} genes of {name}. They stand as unexpressed there, which marker tests will see."
        )
    if alignment.rescales:
        cautions.append(
            f"The query's values in {name} were put on the reference's scale: its total, logarithm and scaling."
        )
    cautions += [text for text in alignment.cautions if text not in cautions]
    matrix = in_memory(source.matrix)
    dtype = np.result_type(matrix.dtype, np.float32)
    if sp.issparse(matrix):
        return sp.vstack(
            [matrix, *(sp.csr_matrix(chunk, dtype=dtype) for chunk in map(alignment.scaled, alignment.chunks()))], "csr"
        )
    return np.concatenate([matrix[:], *(chunk.astype(dtype) for chunk in map(alignment.scaled, alignment.chunks()))])
