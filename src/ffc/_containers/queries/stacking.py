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


def stack_expression(
    combined: AnnData, reference: Handle, query: Handle, rep: str, query_layer: str | None
) -> list[str]:
    """Give `combined` its `X`, the layer of the PCA, and `raw`. Return what to warn of."""
    old = reference.target
    new = query.target
    rows = original_rows(reference)
    cautions: list[str] = []

    layers: list[str | None] = [None]
    if rep != "X" and pca_layer(old, rep) is not None:
        layers.append(pca_layer(old, rep))
    for layer in layers:
        source = source_of(old, layer)
        if source is None:
            continue
        name = "X" if layer is None else f"layers[{layer!r}]"
        try:
            source = unique_genes(source, "reference")
            recipe, _ = recipe_for(old, source, layer, np.arange(old.n_vars), rows)
            alignment = Alignment(recipe, source_of(new, query_layer))
            matrix = _stacked(source, alignment, name, cautions)
        except MismatchError as error:
            cautions.append(
                f"The result has no {name}, so later queries may need use_rep={rep!r}. {error}"
            )
            continue
        if layer is None:
            combined.X = matrix
        else:
            combined.layers[layer] = matrix

    raw = source_of(old, raw=True)
    if raw is not None and combined.X is not None:
        offered = [source_of(new, raw=True), source_of(new, query_layer)]
        offered += [source_of(new, layer) for layer in new.layers]
        raw_alignment = _align_same_kind(raw, offered, rows)
        if raw_alignment is None:
            cautions.append(
                "The result has no raw: the query has no values of the kind in the reference's raw."
            )
        else:
            matrix = _stacked(raw, raw_alignment, "raw", cautions)
            combined.raw = AnnData(matrix, var=raw.var.copy())
    return cautions


def _align_same_kind(raw: Source, offered: list[Source | None], rows: Array) -> Alignment | None:
    """Align the first of the query's matrices that holds what `raw` holds."""
    # Without the columns of `var`, no scaling is undone: that would not restore clipped values.
    all_genes = np.arange(len(raw.var))
    recipe = fit_recipe(raw, Expression(raw.matrix, raw.var[[]], all_genes, rows))
    for source in filter(None, offered):
        with suppress(MismatchError):
            alignment = Alignment(recipe, source._replace(var=source.var[[]]))
            if not alignment.from_counts:
                return alignment
    return None


def _stacked(source: Source, alignment: Alignment, name: str, cautions: list[str]) -> Any:
    """Put the query's values under the reference's, and add to `cautions` what was changed."""
    n_absent = int(np.sum(~alignment.present))
    if n_absent:
        cautions.append(
            f"The query lacks {n_absent:,} genes of {name}. "
            "They stand as unexpressed there, which marker tests will see."
        )
    if alignment.rescales:
        cautions.append(
            f"The query's values in {name} were put on the reference's scale: "
            "its total, logarithm and scaling."
        )
    cautions += [text for text in alignment.cautions if text not in cautions]

    matrix = in_memory(source.matrix)
    dtype = np.result_type(matrix.dtype, np.float32)
    chunks = (alignment.scaled(chunk) for chunk in alignment.chunks())
    if sp.issparse(matrix):
        return sp.vstack([matrix, *(sp.csr_matrix(chunk, dtype=dtype) for chunk in chunks)], "csr")
    return np.concatenate([matrix[:], *(chunk.astype(dtype) for chunk in chunks)])
