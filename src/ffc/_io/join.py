"""Join samples into one AnnData, gene by gene."""

from collections.abc import Mapping
from string import digits
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.genes import ANTIBODIES, FoundGenes
from .._data.handle import stack_frames
from .._data.keys import SAMPLE_KEY, SHARED_GENES_KEY
from .._data.names import ENSEMBL, Features, GeneNames, make_unique, with_hyphens, without_prefixes
from .._runtime.kernel import Array
from .._runtime.messages import warn

# Samples that share a lower part of the smallest one's genes are warned of,
_GOOD_OVERLAP = 0.5
# and those that share a lower part than this are refused.
_LEAST_OVERLAP = 0.05

# A list that holds only the genes that were seen has under this share of silent ones.
_SILENT = 0.05
# A gene is common if the other samples would lead one to expect it in this many cells.
_COMMON_CELLS = 20
# For each common gene that such a list lacks, it has at least this many that were barely seen.
_BARELY_SEEN = 0.25


def join_samples(samples: Mapping[str, AnnData], found: Mapping[str, FoundGenes]) -> AnnData:
    """Keep every count of every sample, and flag the genes that all samples measured."""
    kinds = {genes.values.name: name for name, genes in found.items()}
    if len(kinds) > 1:
        listed = " and ".join(f"{name!r} holds {kind}" for kind, name in kinds.items())
        raise ValueError(f"The samples cannot be joined: {listed}.")

    var, columns = _join_features([genes.source.features for genes in found.values()])
    is_listed = np.zeros((len(samples), len(var)), bool)
    matrices = []
    for genes, own_columns, listed_here in zip(found.values(), columns, is_listed, strict=True):
        listed_here[own_columns] = True
        counts = sp.csr_matrix(genes.source.matrix.storage.stored)
        indices = own_columns.astype(counts.indices.dtype)[counts.indices]
        shape = (counts.shape[0], len(var))
        matrices.append(sp.csr_matrix((counts.data, indices, counts.indptr), shape))

    n_least = min(map(len, columns))
    if is_listed.all(axis=0).sum() < _LEAST_OVERLAP * n_least:
        raise ValueError(
            f"Only {is_listed.all(axis=0).sum():,} genes are in every sample, though each has "
            f"{n_least:,} or more. Are they of one species, and named alike?"
        )

    is_measured = _measured(matrices, is_listed)
    for genes, own_columns, measured in zip(found.values(), columns, is_measured, strict=True):
        if SHARED_GENES_KEY in genes.source.features.var:  # It was itself joined.
            measured[own_columns] = genes.source.features.flags(SHARED_GENES_KEY)
    is_shared = is_measured.all(axis=0)
    if is_shared.sum() < _GOOD_OVERLAP * n_least:
        warn(
            f"Only {is_shared.sum():,} genes are in every sample, though each has {n_least:,} or "
            "more. The clusters rest on those alone."
        )
    if not is_shared.all():
        var[SHARED_GENES_KEY] = is_shared

    matrix = sp.vstack(matrices, "csr")
    matrix.sort_indices()
    obs = _join_cells(samples)
    return AnnData(matrix, obs=obs, var=var, obsm=_join_measurements(samples, obs.index))


def _join_measurements(samples: Mapping[str, AnnData], cells: pd.Index) -> dict[str, Any]:
    """Stack the tables and the antibodies in `obsm`. Embeddings were fitted apart, and are left."""
    joined = {}
    for key in dict.fromkeys(key for sample in samples.values() for key in sample.obsm):
        given = [sample.obsm[key] for sample in samples.values() if key in sample.obsm]
        has_names = all(isinstance(values, pd.DataFrame) for values in given)
        if not (ANTIBODIES.fullmatch(key) or (has_names and not key.startswith("X_"))):
            continue
        if not has_names and len({values.shape[1:] for values in given}) > 1:
            warn(f"obsm[{key!r}] was not joined: its columns differ, and have no names.")
            continue

        # What a sample did not measure is missing.
        tables = [sample.obsm.get(key, sample.obs[[]]) for sample in samples.values()]
        tables = [table.toarray() if sp.issparse(table) else table for table in tables]
        if not has_names:
            tables = [pd.DataFrame(np.asarray(table)) for table in tables]
        stacked = stack_frames(tables).set_axis(cells)
        joined[key] = stacked if has_names else stacked.to_numpy(float, na_value=np.nan)
    return joined


def _measured(matrices: list[sp.csr_matrix], is_listed: Array) -> Array:
    """Mark samples x genes. A gene that a sample does not list may be a true zero there.

    Many files list only the genes that were seen. If such a sample lacks a common gene because its
    cells do, then it has other common genes in just a few cells. A panel or an annotation has not.
    """
    if is_listed.all():
        return is_listed
    n_cells = np.array([matrix.shape[0] for matrix in matrices])
    n_seen = np.array([(matrix > 0).getnnz(axis=0) for matrix in matrices])
    highest_rate = (n_seen / n_cells[:, None]).max(axis=0)

    is_measured = is_listed.copy()
    for sample, (listed, seen) in enumerate(zip(is_listed, n_seen, strict=True)):
        is_common = highest_rate * n_cells[sample] >= _COMMON_CELLS
        is_barely_seen = listed & (seen <= seen[listed].min() + 2)
        n_needed = _BARELY_SEEN * np.sum(is_common & ~listed)
        lists_the_seen = (
            np.mean(seen[listed] == 0) < _SILENT and seen[listed].min() < _COMMON_CELLS / 2
        )
        if lists_the_seen and np.sum(is_common & is_barely_seen) >= n_needed:
            is_measured[sample] = True
    return is_measured


def _join_features(all_features: list[Features]) -> tuple[pd.DataFrame, list[Array]]:
    """List all features, and each sample's among them."""
    all_keys = [_keys(features.names) for features in all_features]
    # Samples with both kinds of name go first, since they link those that have only one.
    first, *others = np.argsort(
        [keys.isna().mean(axis=None).round(1) for keys in all_keys], kind="stable"
    )
    var = all_features[first].var
    keys = all_keys[first]
    columns = {first: np.arange(len(var))}
    for sample in others:
        own = columns[sample] = _match(all_keys[sample], keys)
        is_new = own < 0
        own[is_new] = len(var) + np.arange(is_new.sum())
        if is_new.any():
            var = stack_frames([var, all_features[sample].var[is_new]])
            keys = pd.concat([keys, all_keys[sample][is_new]], ignore_index=True)

    index = pd.Index(make_unique(var.index.to_numpy(object)), dtype=object)
    return var.set_axis(index), [columns[sample] for sample in sorted(columns)]


def _keys(names: GeneNames) -> pd.DataFrame:
    """Give each feature its identifier, species and symbol, as far as it truly has them.

    A symbol may stand in the place of an identifier, and the other way round. Letter case is kept,
    since it is all that tells most symbols of mouse from those of human. `match_genes` drops it,
    because a reference may be of another species, and a sample may not.
    """
    rows = []
    loose = with_hyphens(without_prefixes(names.symbols))
    for name, symbol, identifier, loosely in zip(*names, loose, strict=True):
        ensembl = ENSEMBL.search(identifier) or ENSEMBL.search(name)
        is_own = identifier not in (name, symbol) and not identifier.isdecimal()
        # A repeated symbol may have been given a suffix since.
        is_own = is_own and name.rpartition("-")[0] != identifier
        species = ensembl[0].rstrip(digits) if ensembl else None  # Such as ENSG or ENSMUSG
        has_symbol = not ENSEMBL.fullmatch(symbol.partition(".")[0])
        rows.append(
            {
                "identifier": ensembl[0] if ensembl else identifier if is_own else None,
                "species": species,
                "symbol": symbol if has_symbol else None,
                "loose": loosely if has_symbol else None,
            }
        )
    return pd.DataFrame(rows, dtype=object)


def _match(wanted: pd.DataFrame, offered: pd.DataFrame) -> Array:
    """Match by identifier, and then what is left by symbol. Repeats meet in their order."""
    columns = np.full(len(wanted), -1)
    for key in ("identifier", "symbol", "loose"):
        ours = wanted.loc[columns < 0, key].dropna()
        theirs = offered[key].drop(columns[columns >= 0]).dropna()
        found = _numbered(theirs).get_indexer(_numbered(ours))
        rows, partners = ours.index[found >= 0], theirs.index[found[found >= 0]]

        species = pd.DataFrame(
            {0: wanted["species"][rows].array, 1: offered["species"][partners].array}
        )
        is_alike = (species.isna().any(axis=1) | (species[0] == species[1])).to_numpy()
        columns[rows[is_alike]] = partners[is_alike]
    return columns


def _numbered(names: pd.Series) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([names, names.groupby(names, sort=False).cumcount()])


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
