"""Prepare a reference: all of mapping that concerns the reference alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.graph.labels import sample_cells
from ..._core.mapping.reference import KEPT, fit_reference
from ..._core.runtime.work import Work
from ..handle import Handle
from ..inputs.arrays import (
    as_points,
    dimension_names,
    embedding_key,
    in_memory,
    is_wide_sparse,
    pca_key,
    principal_axes,
    read_embedding,
)
from ..inputs.embedding import Choice, recall
from ..inputs.expression import source_of
from ..inputs.graph import scalar
from ..keys import DEFAULT_KEY, check_key, entry
from ..results.reading import read_labels
from ..results.records import read_record, used_embedding
from .model import Fitted, Prepared, Space
from .projection import fit_projection, loadings_key
from .recipe import MismatchError
from .reference import fingerprint, graph_record, original_rows, read_paper_rule, read_umap
from .shared_axes import take_bearings

_EUCLIDEAN = ("euclidean", "l2", "sqeuclidean")


def annotation_names(obs: str | Sequence[str] | None, key: str) -> list[str]:
    """Check the argument `obs`."""
    names = [
        name for name in dict.fromkeys([obs] if isinstance(obs, str) else () if obs is None else obs) if name != key
    ]
    parts = {entry(owner, part) for owner in (key, *names) for part in ("pep", "entropy", "nearest")}
    for name in names:
        check_key("obs", name)
        if name in parts | {entry(key, "novel")}:
            raise ValueError(f"obs names {name!r}, which ingest writes itself. Leave it out.")
    return names


def prepare(handle: Handle, key: str, names: list[str], use_rep: str | None, work: Work, *, genes: bool) -> Prepared:
    """Fit a whole reference, for its clusters `key` and the columns `names`. Without `genes`, none is read."""
    target, numbers = handle.target, [name for name in names if handle.column(name).dtype.kind == "f"]
    labels = {name: handle.groups(name) for name in names if name not in numbers}
    if key in target.obs or key != DEFAULT_KEY or not labels:
        read_labels(handle, key)
        labels = {key: handle.groups(key), **labels}
    else:  # The finest annotation stands in for clusters.
        finest = max(labels, key=lambda name: len(labels[name].categories))
        labels = {finest: labels[finest], **labels}
    voted, codes = list(labels), [own.codes.astype(np.int32) for own in labels.values()]

    space, whole = _space(handle, key, use_rep)
    points, (paper, cautions) = space.reduce(whole), read_paper_rule(handle, key)
    if not space.is_angular and space.metric not in _EUCLIDEAN:
        cautions.append(
            f"The reference's graph has the metric {space.metric!r}, but new cells are mapped by Euclidean distance."
        )
    rows = sample_cells(target.n_obs, codes, KEPT if paper is None else target.n_obs)
    reference = fit_reference(points[rows], [own[rows] for own in codes], paper, work)

    projection, fault, plain = None, "The reference is a MuData. Name a modality with mod=.", not handle.modalities
    if plain and (genes or space.rep == "X"):
        work.report("fitting the reference's genes", 0)
        try:
            own = points if space.rep == "X" else whole
            projection, fault = fit_projection(target, space.rep, own, codes, original_rows(handle)), ""
        except MismatchError as error:
            fault = str(error)
    elif plain:
        fault = "The query has no expression values. Pass use_rep, if both objects share an embedding."
    bearings = take_bearings(source_of(target) if genes else None, whole) if plain and space.rep != "X" else None
    prints = [fingerprint(handle, name, space.rep) for name in voted]
    fitted = Fitted(reference, space, voted, prints, target.n_obs, projection, fault, bearings, cautions)
    columns = {name: _storable(handle.column(name), labels.get(name))[rows] for name in (*voted, *numbers)}
    layout = read_umap(handle)
    index = pd.Index(np.arange(len(rows)).astype(str), dtype=object)
    return Prepared(fitted, pd.DataFrame(columns, index), None if layout is None else layout[rows])


def _storable(column: pd.Series, labels: pd.Categorical | None) -> Any:
    """Keep numbers and flags as they are, and make other labels categories of text."""
    if labels is None:
        return column.to_numpy(np.float64, na_value=np.nan)
    own = pd.Categorical(column).remove_unused_categories()
    if own.categories.dtype.kind not in "biu":
        return labels.as_ordered() if own.ordered else labels
    return own if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "O" else column.values


def _space(handle: Handle, key: str, use_rep: str | None) -> tuple[Space, Any]:
    """Choose the embedding that the reference was clustered on, unless another is named, and read it."""
    target = handle.target
    own = recall(handle, graph_record(handle, key), used_embedding(handle, key)) or Choice(pca_key(target) or "X")
    rep = own.name if use_rep is None else use_rep
    if rep != "X":
        rep = embedding_key(target, rep) or rep
        points, axes = as_points(read_embedding(handle, rep), f"The reference's {rep!r}"), None
    elif handle.modalities or source_of(target) is None:
        raise MismatchError(
            f"The reference has no X or PCA to map onto. Pass as use_rep an embedding that both share (it has "
            f"{list(target.obsm)}), or name a modality with mod=."
        )
    else:
        extended = scalar(read_record(handle, key).get("tool")) == "extend" and entry(key, "mnn") in target.obsm
        points = in_memory(target.obsm[entry(key, "mnn")] if extended else target.X[:])
        axes = principal_axes(points) if is_wide_sparse(points) else None
        points = as_points(points, "The reference's X") if axes is None else points
    own, width = own if rep == own.name else Choice(rep), points.shape[1]
    exact = rep == "X" or loadings_key(target, rep) is not None
    n_dims, metric = min(own.n_dims or width, width), own.metric or "euclidean"
    return Space(rep, width, n_dims, metric, exact, axes, dimension_names(handle, rep)), points
