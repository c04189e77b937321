"""Join a reference and its ingested query into one AnnData."""

import warnings
from copy import deepcopy
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._core.confidence.statistics import summarize
from ..._core.graph.labels import one_hot
from ..handle import Handle
from ..inputs.arrays import NARROW, as_points
from ..inputs.embedding import read_points
from ..inputs.graph import neighbors_record
from ..keys import COLUMNS, UMAP_KEY, entry
from ..results.reading import has_posterior, read_novel, read_posterior
from ..results.records import new_record, read_record, used_embedding
from ..results.writing import Changes, Result
from .mapped import groups_of, read_mapping
from .reference import read_umap
from .stacking import stack_expression


def combine(reference: Handle, query: Handle, key: str, *, sparse: bool) -> tuple[AnnData, list[str]]:
    """Return the joined object, and what the user should be warned of."""
    ours, theirs = reference.target, query.target
    params, corrected = read_mapping(query, reference, key)
    rep, cautions = str(params["use_rep"]), []
    own = {reference: groups_of(read_record(query, key), key), query: key}
    obs = _stack_frames([part.target.obs.assign(**{key: part.labels(name)}) for part, name in own.items()])
    if not obs.index.is_unique:
        cautions.append(
            f"{obs.index.duplicated().sum():,} cell names were taken already, and have been given a suffix."
        )
        with warnings.catch_warnings():  # It warns when its first choice of suffix is taken too.
            warnings.simplefilter("ignore", UserWarning)
            obs.index = make_index_unique(obs.index.astype(object))
    batch = np.asarray(ours.obs.get(entry(key, "batch"), np.zeros(ours.n_obs)), np.int32)
    obs[entry(key, "batch")] = np.concatenate([batch, np.full(theirs.n_obs, batch.max() + 1, np.int32)])
    labels, novel = obs.pop(key).array, np.concatenate([read_novel(part, key) for part in (reference, query)])
    parts = {part: obs.pop(entry(key, part)).array for part in COLUMNS if entry(key, part) in obs}
    traced: dict[str, Any] = {part: parts[part] for part in ("visits", "order", "heat") if part in parts}

    obsm = {} if rep == "X" else {rep: np.concatenate([read_points(reference, rep), corrected])}
    if (
        (layout := read_umap(reference)) is not None
        and (placed := read_umap(query)) is not None
        and layout.shape[1] == placed.shape[1]
    ):
        obsm[UMAP_KEY] = np.concatenate([layout, placed])
    # Records of how the reference was made still hold. Colours, statistics and graphs of its cells do not.
    kept = [
        name
        for name in ours.uns
        if name in ("pca", "log1p", rep) or "connectivities_key" in neighbors_record(ours, name)
    ]
    genes = {} if reference.modalities else {"var": ours.var.copy(), "varm": deepcopy(dict(ours.varm))}
    combined = AnnData(obs=obs, obsm=obsm, uns={name: deepcopy(ours.uns[name]) for name in kept}, **genes)
    if not (reference.modalities or query.modalities):
        cautions += stack_expression(combined, reference, query, rep, params.get("layer"))

    space = {}
    if rep == "X" and ours.n_vars <= NARROW:  # X keeps the measurements, so the corrected ones go beside it.
        space["mnn"] = np.concatenate([as_points(ours.obsm.get(entry(key, "mnn"), ours.X), "X"), corrected])
    posteriors = [
        read_posterior(part, key, quiet=True) if has_posterior(part, key) else None for part in (reference, query)
    ]
    clusters = pd.Index(
        dict.fromkeys([*labels.categories, *(name for part in posteriors if part for name in part.clusters)])
    )
    blocks = [
        part.matrix @ one_hot(clusters.get_indexer(part.clusters), len(clusters))
        if part
        else sp.csr_matrix((n, len(clusters)), dtype=np.float32)
        for part, n in zip(posteriors, (ours.n_obs, theirs.n_obs), strict=True)
    ]
    record = new_record(
        "extend", deepcopy(read_record(reference, key).get("params", {})), used_embedding(reference, key)
    )
    confidence = summarize(sp.vstack(blocks, "csr"), labels.codes)
    Changes(Handle(combined), sparse=sparse).labels(
        Result(key, labels, confidence, record, {"novel": novel, **traced}, space, clusters.to_list())
    ).write()
    return combined, cautions


def _stack_frames(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables that differ in columns, into types that h5ad can store."""
    parts = [
        AnnData(obs=frame.set_axis([f"{part}_{row}" for row in range(len(frame))])) for part, frame in enumerate(frames)
    ]
    stacked = anndata.concat(parts, join="outer").obs
    for name in stacked:
        columns = [frame[name] for frame in frames if name in frame]
        if stacked[name].dtype.kind == "O":
            names = [pd.Categorical(column).categories for column in columns]
            if len({index.inferred_type for index in names if len(index)}) > 1:
                names, stacked[name] = (
                    [index.astype(str) for index in names],
                    stacked[name].astype(object).map(str, na_action="ignore"),
                )
            stacked[name] = pd.Categorical(
                stacked[name], list(dict.fromkeys(value for index in names for value in index))
            )
        elif all(column.dtype.kind in "iu" for column in columns):
            stacked[name] = stacked[name].convert_dtypes() if stacked[name].dtype.kind == "f" else stacked[name]
    return stacked.set_axis(frames[0].index.append(frames[1].index))
