"""From counts to principal components."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from .._data.call import Call
from .._data.columns import BatchKey, batch_names, read_samples
from .._data.genes import GeneArguments, no_genes
from .._data.handle import Data
from .._data.keys import check_key
from .._data.names import Ignore
from .._data.pca import N_COMPS, PcaKeys, check_pca_keys, compute_pca, pca_entries
from .._genes.values import Declared
from .._runtime import messages as logg
from .._runtime.arguments import Seed, check_count


def pca(
    data: Data,
    n_comps: int = N_COMPS,
    *,
    batch_key: BatchKey = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    ignore: Ignore = "default",
    key_added: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Go from counts, or their logarithms, to a PCA, and leave the matrix as it is.

    It normalises, takes logarithms and chooses 2,000 variable genes as it reads. Genes are scaled
    only halfway to unit variance, so that the noise of rare ones does not fill the axes. Scaled
    values and intensities are taken as they are, and peaks of ATAC are refused.

    Parameters
    ----------
    data
        An AnnData or a MuData. The matrix may be dense, sparse, backed or a Dask array.
    n_comps
        The number of components, or fewer if the cells or the genes allow no more.
    batch_key
        A column of samples, or several. Genes and axes then come from the variation within
        samples. The samples still lie apart along those axes: :func:`integrate` moves them.
    layer, use_raw, values, gene_symbols, ignore
        Where the genes are, what they are, and which to leave out, as in :func:`ffc.tl.explain`.
    key_added
        Store the entries under this name, as scanpy does, and the flags as `{name}_variable`.
    rng, random_state
        Accepted, for scripts that seed every step. The PCA is the same for every seed.
    client
        A `dask.distributed.Client` on which to read a Dask matrix.
    n_jobs, mod, copy
        As in :func:`ffc.tl.forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. As in scanpy, these replace any earlier PCA:

        `obsm["X_pca"]`
            The cells' coordinates.
        `var["pca_variable"]`
            Flags of the variable genes that were used. `var["highly_variable"]` is not read.
        `varm["PCs"]`
            The axes, with 0 for each gene that was not used.
        `uns["pca"]`
            `variance` and `variance_ratio`, and what :func:`ffc.tl.ingest` needs to project new
            counts. `sc.tl.ingest` does not normalise, and so cannot use this PCA.

    Examples
    --------
    >>> import ffc
    >>> adata = ffc.datasets.groups(300, 1000)
    >>> ffc.pp.pca(adata)
    >>> adata.obsm["X_pca"].shape
    (300, 50)
    """
    call = Call(
        data, mod, copy=copy, n_jobs=n_jobs, client=client, rng=rng, random_state=random_state
    )
    handle, cells = call.handle, call.cells
    n_comps = check_count("n_comps", n_comps)
    if key_added is not None:
        check_key("key_added", key_added)
    keys = PcaKeys.of(key_added)
    check_pca_keys(handle, keys)
    batches = cells.take(read_samples(handle, batch_key).codes) if batch_names(batch_key) else None
    if len(cells) < 2:
        raise ValueError(f"A PCA needs at least two cells, but there are {len(cells)}.")

    call.start("computing a PCA")
    arguments = GeneArguments(layer, use_raw, values, gene_symbols, ignore)
    found = call.find_genes(arguments)
    if found is None:
        raise ValueError(no_genes(handle))
    found = found.take_cells(np.flatnonzero(cells.mask), call.work)
    found.log()
    result = call.work.run(compute_pca, found, n_comps, call.work, batches)

    call.cautions += found.cautions
    if result.n_empty:
        call.cautions.append(
            f"{result.n_empty:,} of {len(cells):,} cells have no counts in {found.place}, and all "
            "lie on one point. Remove them, as with sc.pp.filter_cells(adata, min_genes=1)."
        )
    if not found.values.is_expression:
        logg.warning(
            f"{found.place} holds no counts and no logarithms of them: {found.values.reason}. "
            "The PCA is of the values as they are."
        )

    result = result._replace(points=cells.expand(result.points))
    with call.writing() as changes:
        changes.replace(**pca_entries(handle, keys, result, found, arguments, batch_key))
    return call.finish(
        f"kept {result.points.shape[1]} components of {len(result.genes):,} variable genes, "
        f"in obsm[{keys.obsm!r}]"
    )
