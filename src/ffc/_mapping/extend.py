"""Join a reference and its ingested query into one AnnData."""

from __future__ import annotations

import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy.spatial import KDTree

from .._data.embedding import NARROW, as_points, pca_key, read_embedding
from .._data.genes import GeneArguments
from .._data.graph import graph_keys
from .._data.handle import Handle, stack_frames
from .._data.inputs import Origin
from .._data.keys import COLUMNS, UMAP_KEY, entry
from .._data.records import StaleError
from .._data.results import has_posterior, mapping_key, read_novel, read_posterior
from .._data.upgrade import read_record
from .._data.writing import Changes, Result
from .._fire.confidence import summarize
from .._graph.labels import one_hot
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .prepare import with_pca
from .reference import read_umap
from .results import clusters_column, read_mapping
from .stacking import stack_expression

# These columns of a result stay true. The others are computed anew.
_CARRIED_COLUMNS = ("visits", "order", "heat")
# On the reference's map, new cells lie nearest to their own label at least this share as often as
# the known cells do.
_ON_OWN_LABEL = 0.6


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
    layouts = _layouts(reference, query)
    if layouts and _is_one_map(layouts[0], layouts[1], labels.codes):
        combined.obsm[UMAP_KEY] = np.concatenate(layouts)
    elif layouts:
        cautions.append(
            "The result has no UMAP, since the query's is not the one that ingest drew on this "
            "reference. Ingest the query again to keep it."
        )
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
    # The graph is left behind, so only the embedding is carried over.
    origin = Origin({}, {}, Origin.of_labels(reference, key).embedding)
    result = Result(
        key,
        labels,
        confidence=summarize(posterior, labels.codes),
        record=origin.record("extend", reference_params),
        obs=columns,
        obsm=matrices,
        clusters=clusters,
    )
    changes = Changes(Handle(combined), sparse=sparse)
    changes.set_labels(result)
    changes.write()
    for name in query.target.obs:
        if name != key and mapping_key(query, name) == key:
            _carry_confidence(combined, [reference, query], name, origin, sparse=sparse)
    return combined, cautions


def _carry_confidence(
    combined: AnnData, handles: list[Handle], name: str, origin: Origin, *, sparse: bool
) -> None:
    """Stack the posteriors of an annotation that was carried over, if they account for its PEP."""
    has_pep = [handle for handle in handles if entry(name, "pep") in handle.target.obs]
    if not (has_pep and all(has_posterior(handle, name) for handle in has_pep)):
        return
    joined = Handle(combined)
    labels = joined.labels(name)
    try:
        posterior, clusters = _stack_posteriors(handles, name, labels)
    except StaleError:
        return

    stacked = [entry(name, "pep"), entry(name, "entropy")]
    combined.obs = combined.obs.drop(columns=stacked, errors="ignore")
    confidence = summarize(posterior, labels.codes)
    changes = Changes(joined, sparse=sparse)
    changes.set_validation(
        Result(name, labels, confidence, origin.record("extend", {}), clusters=clusters)
    )
    changes.write()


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
        if name in ("pca", "log1p", rep) or name in graph_keys(old)
    }
    if reference.modalities:
        return AnnData(obs=obs, uns=uns)
    return AnnData(obs=obs, uns=uns, var=old.var.copy(), varm=deepcopy(dict(old.varm)))


def _layouts(reference: Handle, query: Handle) -> list[Array]:
    """Read both UMAPs, or neither if they cannot be stacked."""
    first = read_umap(reference)
    second = None if first is None else read_umap(query)
    if first is None or second is None or first.shape[1] != second.shape[1]:
        return []
    return [first, second]


def _is_one_map(known: Array, new: Array, labels: Array) -> bool:
    """Test whether the new cells lie on the known cells of their labels, where ingest puts them."""
    known_labels, new_labels = np.split(labels, [len(known)])
    is_drawn = np.isfinite(known).all(axis=1)
    known, known_labels = known[is_drawn], known_labels[is_drawn]
    is_judged = np.isfinite(new).all(axis=1) & np.isin(new_labels, known_labels)
    if not is_judged.any() or len(known) < 2:
        return True

    tree = KDTree(known)
    _, nearest_to_new = tree.query(new[is_judged])
    _, nearest_to_known = tree.query(known, k=2)  # The first is the cell itself.
    found = np.mean(known_labels[nearest_to_new] == new_labels[is_judged])
    usual = np.mean(known_labels[nearest_to_known[:, 1]] == known_labels)
    return bool(found >= _ON_OWN_LABEL * usual)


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
