"""Join samples into one AnnData, gene by gene."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ..._containers.handle import Handle
from ..._containers.inputs.features import Features, GeneNames, make_unique
from ..._containers.inputs.genes import FoundGenes, find_genes
from ..._containers.inputs.matching import match_genes
from ..._containers.inputs.sources import GeneArguments
from ..._containers.keys import SAMPLE_KEY, SHARED_GENES_KEY
from ..._containers.tables import stack_frames
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work

# Samples that share a lower part of the smallest one's genes are warned of,
_GOOD_OVERLAP = 0.5
# and those that share a lower part than this are refused.
_LEAST_OVERLAP = 0.05


def join_samples(samples: Mapping[str, AnnData], arguments: GeneArguments) -> AnnData:
    """Keep every count of every sample, and flag the genes that all samples have."""
    found = {name: _genes_of(name, sample, arguments) for name, sample in samples.items()}
    _require_one_kind(found)

    var, columns = _join_features([genes.source.features for genes in found.values()])
    n_samples_with = np.bincount(np.concatenate(columns), minlength=len(var))
    is_shared = n_samples_with == len(samples)
    _check_overlap(int(is_shared.sum()), n_least=min(len(own) for own in columns))
    if not is_shared.all():
        var[SHARED_GENES_KEY] = is_shared

    matrices = []
    for genes, own_columns in zip(found.values(), columns, strict=True):
        counts = sp.csr_matrix(genes.source.matrix.storage.stored)
        indices = own_columns.astype(counts.indices.dtype)[counts.indices]
        matrices.append(
            sp.csr_matrix((counts.data, indices, counts.indptr), (counts.shape[0], len(var)))
        )
    matrix = sp.vstack(matrices, "csr")
    matrix.sort_indices()
    return AnnData(matrix, obs=_join_cells(samples), var=var)


def _genes_of(name: str, sample: AnnData, arguments: GeneArguments) -> FoundGenes:
    found = find_genes(Handle(sample), arguments, Work())
    if found is None:
        raise ValueError(f"The sample {name!r} has no genes. Only counts can be joined.")
    if not found.values.is_expression:
        raise ValueError(
            f"The sample {name!r} holds no counts, and no logarithms of them: "
            f"{found.values.reason}. Only those can be joined."
        )
    return found


def _require_one_kind(found: Mapping[str, FoundGenes]) -> None:
    kinds = {genes.values.name: name for name, genes in found.items()}
    if len(kinds) > 1:
        listed = " and ".join(f"{name!r} holds {kind}" for kind, name in kinds.items())
        raise ValueError(f"The samples cannot be joined: {listed}.")


def _join_features(all_features: list[Features]) -> tuple[pd.DataFrame, list[Array]]:
    """List all features in the order in which they first occur, and each sample's among them."""
    first, *others = all_features
    var = first.var
    names = first.names
    columns = [np.arange(len(var))]
    for features in others:
        own = match_genes(_identifiers_first(features.names), _identifiers_first(names)).columns
        is_new = own < 0
        own[is_new] = len(var) + np.arange(is_new.sum())
        columns.append(own)
        if is_new.any():
            var = stack_frames([var, features.var[is_new]])
            names = GeneNames(*map(np.append, names, features.names.take(is_new)))

    index = pd.Index(make_unique(names.var_names), dtype=object)
    return var.set_axis(index), columns


def _identifiers_first(names: GeneNames) -> GeneNames:
    """Let identifiers win a tie. Between annotations, a symbol may pass to another gene."""
    return names._replace(var_names=names.identifiers, identifiers=names.var_names)


def _check_overlap(n_shared: int, n_least: int) -> None:
    overlap = f"Only {n_shared:,} genes are in every sample, though each has {n_least:,} or more."
    if n_shared < _LEAST_OVERLAP * n_least:
        raise ValueError(f"{overlap} Are they of one species, and named alike?")
    if n_shared < _GOOD_OVERLAP * n_least:
        warnings.warn(f"{overlap} The clusters rest on those alone.", stacklevel=1)


def _join_cells(samples: Mapping[str, AnnData]) -> pd.DataFrame:
    obs = stack_frames([sample.obs for sample in samples.values()])
    if SAMPLE_KEY in obs:
        obs = obs.rename(columns={SAMPLE_KEY: f"{SAMPLE_KEY}_original"})
    sizes = [sample.n_obs for sample in samples.values()]
    obs[SAMPLE_KEY] = pd.Categorical.from_codes(np.repeat(range(len(sizes)), sizes), list(samples))

    if not obs.index.is_unique:
        barcodes = obs.index.to_numpy(object) + "_" + obs[SAMPLE_KEY].to_numpy(object)
        obs.index = pd.Index(make_unique(barcodes), dtype=object)
    return obs
