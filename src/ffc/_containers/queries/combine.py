"""Join a reference and its ingested query into one AnnData."""

import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._core.confidence.statistics import summarize
from ..._core.graph.labels import one_hot
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work
from ..handle import Handle
from ..inputs.arrays import NARROW, as_points, pca_key, read_embedding
from ..inputs.graph import neighbors_record
from ..inputs.sources import GeneArguments
from ..keys import COLUMNS, UMAP_KEY, entry
from ..results.provenance import used_embedding
from ..results.reading import has_posterior, read_novel, read_posterior
from ..results.records import new_record, read_record
from ..results.writing import Changes, Result
from ..tables import stack_frames
from .mapped import clusters_column, read_mapping
from .preparing import with_pca
from .reference import read_umap
from .stacking import stack_expression

# These columns of a result stay true. The others are computed anew.
_CARRIED_COLUMNS = ("visits", "order", "heat")


def combine(
    reference: Handle, query: Handle, key: str, *, sparse: bool, work: Work
) -> tuple[AnnData, list[str]]:
    """Return the joined object, and what the user should be warned of."""
    params, corrected = read_mapping(query, reference, key)
    rep = str(params["use_rep"])
    if rep == "X_pca" and pca_key(reference.target) is None:
        reference = with_pca(reference, key, GeneArguments(), work)

    obs = _stack_obs(reference, query, key)
    cautions = _make_names_unique(obs)
    labels = obs.pop(key).array
    columns = {"novel": np.concatenate([read_novel(reference, key), read_novel(query, key)])}
    for part in COLUMNS:
        if entry(key, part) in obs:
            column = obs.pop(entry(key, part)).array
            if part in _CARRIED_COLUMNS:
                columns[part] = column

    combined = _new_object(reference, obs, rep)
    if rep != "X":
        combined.obsm[rep] = np.concatenate([read_embedding(reference, rep), corrected])
    layout = _stack_layouts(reference, query)
    if layout is not None:
        combined.obsm[UMAP_KEY] = layout
    if not (reference.modalities or query.modalities):
        arguments = GeneArguments.from_params(params)
        cautions += stack_expression(combined, reference, query, rep, arguments, work)

    # X keeps the measurements, so the corrected ones go beside it.
    matrices = {}
    if rep == "X" and reference.target.n_vars <= NARROW:
        points = reference.target.obsm.get(entry(key, "mnn"), reference.target.X)
        matrices["mnn"] = np.concatenate([as_points(points, "X"), corrected])

    posterior, clusters = _stack_posteriors([reference, query], key, labels)
    reference_params = deepcopy(read_record(reference, key).get("params", {}))
    result = Result(
        key,
        labels,
        confidence=summarize(posterior, labels.codes),
        record=new_record("extend", reference_params, used_embedding(reference, key)),
        obs=columns,
        obsm=matrices,
        clusters=clusters,
    )
    changes = Changes(Handle(combined), sparse=sparse)
    changes.set_labels(result)
    changes.write()
    return combined, cautions


def _stack_obs(reference: Handle, query: Handle, key: str) -> pd.DataFrame:
    """Stack both tables, with the clusters under `key`, and number the query as the next batch."""
    reference_clusters = reference.labels(clusters_column(read_record(query, key), key))
    reference_obs = reference.target.obs.assign(**{key: reference_clusters})
    obs = stack_frames([reference_obs, query.target.obs.assign(**{key: query.labels(key)})])

    batch_key = entry(key, "batch")
    batches = reference.target.obs.get(batch_key, np.zeros(reference.target.n_obs))
    batches = np.asarray(batches, np.int32)
    query_batch = np.full(query.target.n_obs, batches.max() + 1, np.int32)
    obs[batch_key] = np.concatenate([batches, query_batch])
    return obs


def _make_names_unique(obs: pd.DataFrame) -> list[str]:
    n_repeated = obs.index.duplicated().sum()
    if not n_repeated:
        return []
    with warnings.catch_warnings():  # It warns when its first choice of suffix is taken too.
        warnings.simplefilter("ignore", UserWarning)
        obs.index = make_index_unique(obs.index.astype(object))
    return [f"{n_repeated:,} cell names were taken already, and have been given a suffix."]


def _new_object(reference: Handle, obs: pd.DataFrame, rep: str) -> AnnData:
    """Start an object with the reference's genes, and its records of how it was made.

    Those still hold. The colours, statistics and graphs of its cells do not.
    """
    old = reference.target
    uns = {
        name: deepcopy(old.uns[name])
        for name in old.uns
        if name in ("pca", "log1p", rep) or "connectivities_key" in neighbors_record(old, name)
    }
    if reference.modalities:
        return AnnData(obs=obs, uns=uns)
    return AnnData(obs=obs, uns=uns, var=old.var.copy(), varm=deepcopy(dict(old.varm)))


def _stack_layouts(reference: Handle, query: Handle) -> Array | None:
    first = read_umap(reference)
    if first is None:
        return None
    second = read_umap(query)
    if second is None or first.shape[1] != second.shape[1]:
        return None
    return np.concatenate([first, second])


def _stack_posteriors(
    handles: list[Handle], key: str, labels: pd.Categorical
) -> tuple[sp.csr_matrix, list[str]]:
    """Line the columns up by name. An object without a posterior gets empty rows."""
    posteriors = {
        handle: read_posterior(handle, key, quiet=True)
        for handle in handles
        if has_posterior(handle, key)
    }
    names = list(labels.categories)
    for posterior in posteriors.values():
        names.extend(posterior.clusters)
    clusters = pd.Index(dict.fromkeys(names))

    blocks = []
    for handle in handles:
        if handle in posteriors:
            columns = clusters.get_indexer(posteriors[handle].clusters)
            blocks.append(posteriors[handle].matrix @ one_hot(columns, len(clusters)))
        else:
            blocks.append(sp.csr_matrix((handle.target.n_obs, len(clusters)), dtype=np.float32))
    return sp.vstack(blocks, "csr"), clusters.to_list()
