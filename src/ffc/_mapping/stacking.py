"""The genes of an extended reference: the query's values under the reference's, on their scale."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from .._data.genes import FoundGenes, GeneArguments, Source, find_genes, source_of, usable_genes
from .._data.handle import Handle, in_memory
from .._genes.matrix import BadMatrixError
from .._runtime.threads import Work
from .project import original_rows, pca_layer
from .recipe import Reading, first_reading, stored_recipe
from .values import MismatchError


def stack_expression(
    combined: AnnData,
    reference: Handle,
    query: Handle,
    rep: str,
    arguments: GeneArguments,
    work: Work,
) -> list[str]:
    """Give `combined` its `X`, the layer of the PCA, and `raw`. Return what to warn of.

    The `arguments` are those with which the query was ingested.
    """
    mapped_genes = usable_genes(query, arguments, work)
    cautions: list[str] = []

    for layer in dict.fromkeys(["X", pca_layer(reference.target, rep)]):
        source = source_of(reference.target, layer)
        if source is None:
            continue
        try:
            matrix = _stack(reference, source, mapped_genes, cautions, work)
        except (MismatchError, BadMatrixError) as error:
            cautions.append(
                f"The result has no {source.place}, so later queries may need use_rep={rep!r}. "
                f"{error}"
            )
            continue
        if layer == "X":
            combined.X = matrix
        else:
            combined.layers[layer] = matrix

    raw = source_of(reference.target, None)
    if raw is not None and combined.X is not None:
        others = usable_genes(query, GeneArguments(gene_symbols=arguments.gene_symbols), work)
        unscaled = [found for found in [*mapped_genes, *others] if found.values.is_expression]
        unscaled.sort(key=lambda found: found.source.layer is not None)
        try:
            matrix = _stack(reference, raw, unscaled, cautions, work)
        except (MismatchError, BadMatrixError):
            cautions.append(
                "The result has no raw: the query has no values of the kind in the reference's raw."
            )
        else:
            combined.raw = AnnData(matrix, var=reference.target.raw.var.copy())
    return cautions


def _stack(
    reference: Handle, source: Source, offered: list[FoundGenes], cautions: list[str], work: Work
) -> Any:
    """Put the query's values under the reference's, and add to `cautions` what was changed."""
    stored = FoundGenes(source, GeneArguments(), work)
    whole = find_genes(reference, GeneArguments(), work) or stored
    columns = np.arange(len(source.features))
    recipe = stored_recipe(stored, columns, whole, original_rows(reference), work)
    # Undoing a scaling would not restore the values that it clipped.
    reading = first_reading(recipe, sorted(offered, key=lambda found: found.may_be_scaled), work)
    cautions += [text for text in _changes(reading, source.place) if text not in cautions]

    matrix = in_memory(source.matrix.storage.stored)
    dtype = np.result_type(matrix.dtype, np.float32)
    blocks = map(recipe.scaled, reading.blocks(work))
    if sp.issparse(matrix):
        return sp.vstack([matrix, *(sp.csr_matrix(block, dtype=dtype) for block in blocks)], "csr")
    return np.concatenate([matrix[:], *(block.astype(dtype) for block in blocks)])


def _changes(reading: Reading, place: str) -> list[str]:
    changes = []
    n_absent = int(np.sum(~reading.present))
    if n_absent:
        changes.append(
            f"The query lacks {n_absent:,} genes of {place}. "
            "They are stored as unexpressed in its cells, so they may show up as markers."
        )
    if reading.scale is not None or reading.factor != 1:
        changes.append(
            f"The query's values in {place} were put on the reference's scale: "
            "its total, logarithm and scaling."
        )
    return changes
