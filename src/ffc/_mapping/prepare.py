"""Prepare a reference: all of mapping that concerns the reference alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.embedding import (
    are_positions,
    as_points,
    dimension_names,
    embedding_key,
    is_wide_sparse,
    pca_key,
    principal_axes,
    read_embedding,
)
from .._data.genes import FoundGenes, GeneArguments, find_genes, source_of
from .._data.handle import Handle, in_memory
from .._data.inputs import Choice, embedding_behind
from .._data.keys import DEFAULT_KEY, as_names, check_key, entry
from .._data.pca import N_COMPS, PcaKeys, compute_pca, pca_entries
from .._data.results import read_clusters
from .._data.upgrade import read_record
from .._genes.matrix import BadMatrixError
from .._graph.labels import n_groups, sample_cells
from .._runtime.kernel import Array
from .._runtime.messages import argument
from .._runtime.threads import Work
from .axes import summarize_axes
from .project import Projection, fit_projection, loadings_key
from .reference import (
    KEPT,
    LEAST_CELLS,
    Prepared,
    Space,
    fingerprint,
    fit_reference,
    read_paper_rule,
    read_umap,
)
from .values import LEAST_GENES, MismatchError, find_values

_EUCLIDEAN = ("euclidean", "l2", "sqeuclidean")


def annotation_names(obs: str | Sequence[str] | None, key: str) -> list[str]:
    """Check the argument `obs`."""
    names = [name for name in dict.fromkeys(as_names(obs)) if name != key]
    written = {entry(key, "novel"), entry(key, "own_cluster")}
    for labels in (key, *names):
        written.update(entry(labels, part) for part in ("pep", "entropy", "nearest"))

    for name in names:
        check_key("obs", name)
        if name in written:
            raise ValueError(f"obs names {name!r}, which ingest writes itself. Leave it out.")
    return names


def prepare(
    handle: Handle,
    key: str,
    *,
    annotations: list[str],
    use_rep: str | None,
    arguments: GeneArguments,
    use_genes: bool,
    work: Work,
) -> Prepared:
    """Fit a whole reference, for its clusters `key` and some `annotations`."""
    n_cells = handle.target.n_obs
    numbers = [name for name in annotations if handle.column(name).dtype.kind == "f"]
    labellings = _read_labellings(handle, key, [n for n in annotations if n not in numbers])
    codes = [labels.codes.astype(np.int32) for labels in labellings.values()]

    as_given = handle
    if use_rep is None:
        handle = with_pca(handle, key, arguments, work)
    space, embedding = _choose_space(handle, key, use_rep)
    placed = _placed_cells(embedding, codes, space.rep)
    points = space.reduce(embedding)
    paper_rule, cautions = read_paper_rule(handle, key)
    if not space.is_angular and space.metric not in _EUCLIDEAN:
        cautions.append(
            f"The reference's graph has the metric {space.metric!r}, "
            "but new cells are mapped by Euclidean distance."
        )

    if n_groups(np.concatenate(codes[1:] or codes)) == 1:
        cautions.append(
            "The reference has one label, so there are no markers by which to tell other types "
            "from it, and its labels and new clusters mean little. Map onto a reference that "
            "also holds the other types."
        )

    # The paper's rule takes means over whole clusters, so it needs every cell.
    n_kept = KEPT if paper_rule is None else n_cells
    kept = placed[sample_cells(len(placed), [labels[placed] for labels in codes], n_kept)]
    found = _expression(handle, arguments, work) if use_genes else None
    genes = None if found is None else found.genes.take_cells(kept)
    kept_labels = [labels[kept] for labels in codes]
    try:
        reference = fit_reference(points[kept], kept_labels, genes, paper_rule, work)
    except BadMatrixError as error:
        cautions.append(f"The reference's genes take no part in the labels. {error}")
        reference = fit_reference(points[kept], kept_labels, None, paper_rule, work)

    if not reference.shows_spread:
        cautions.append(
            f"The reference's labels have under {LEAST_CELLS} cells or profiles each, too few to "
            "show how much a type varies. Its labels are rough, and no new types are sought."
        )

    projection, no_projection = _try_projection(
        handle,
        space.rep,
        points if space.rep == "X" else embedding,
        codes,
        cells=placed,
        arguments=arguments,
        use_genes=use_genes,
        work=work,
    )
    axes_summary = None
    if not handle.modalities and space.rep != "X":
        source = source_of(handle.target) if use_genes else None
        if source is not None and len(placed) < n_cells:
            source = source.take_cells(placed)
        axes_summary = summarize_axes(source, embedding[placed], work)

    layout = read_umap(handle)
    return Prepared(
        reference=reference,
        space=space,
        voted=list(labellings),
        fingerprints=[fingerprint(as_given, name, space.rep) for name in labellings],
        n_cells=n_cells,
        projection=projection,
        no_projection=no_projection,
        gene_names=found.features.names if found and reference.genes else None,
        axes_summary=axes_summary,
        cautions=cautions,
        columns=_kept_columns(handle, labellings, numbers, kept),
        layout=None if layout is None else layout[kept],
    )


def with_pca(handle: Handle, key: str, arguments: GeneArguments, work: Work) -> Handle:
    """Lend our PCA to a reference that has genes and no embedding. It stays as it is."""
    choice = embedding_behind(handle, key)
    if choice is not None or handle.modalities or pca_key(handle.target):
        return handle
    found = find_genes(handle, arguments, work)
    if found is None or not found.needs_pca:
        return handle

    pca = compute_pca(found, N_COMPS, work)
    entries = pca_entries(handle, PcaKeys(), pca, found, arguments)
    del entries["var"]  # Only scanpy reads those flags.
    return _WithPca(handle, entries)


class _WithPca(Handle):
    """An AnnData as it would be with some more entries. It copies no matrix."""

    def __init__(self, handle: Handle, entries: Mapping[str, Mapping[str, Any]]) -> None:
        super().__init__(handle.data, handle.mod)
        self._target = _Entries(handle.target, entries)

    @property
    def target(self) -> Any:
        """The entries of the object, and those that were added."""
        return self._target


class _Entries:
    def __init__(self, target: Any, entries: Mapping[str, Mapping[str, Any]]) -> None:
        self._target = target
        for slot, added in entries.items():
            setattr(self, slot, {**getattr(target, slot), **added})

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)


def _expression(handle: Handle, arguments: GeneArguments, work: Work) -> FoundGenes | None:
    """Find the counts or logarithms by which new cells can be labelled, if there are any."""
    try:
        found = find_values(handle, arguments, work)
    except BadMatrixError:
        return None
    if found is None or not found.values.is_expression or len(found.columns) < LEAST_GENES:
        return None
    return found


def _placed_cells(embedding: Any, labellings: list[Array], rep: str) -> Array:
    """List the cells with coordinates. One that was left out has none, and no label."""
    cells = np.arange(embedding.shape[0])
    if is_wide_sparse(embedding):
        return cells
    has_place = np.isfinite(embedding).all(axis=1)
    n_faulty = np.count_nonzero(~has_place & (labellings[0] >= 0))
    if n_faulty:
        raise ValueError(
            f"The reference's {rep!r} has NaN or infinite values in {n_faulty:,} cells."
        )
    return cells[has_place]


def _read_labellings(handle: Handle, key: str, names: list[str]) -> dict[str, pd.Categorical]:
    """Read the columns that are voted on, the clusters first."""
    annotations = {name: handle.groups(name) for name in names}
    lacks_clusters = key == DEFAULT_KEY and key not in handle.target.obs
    if lacks_clusters and annotations:
        finest = max(annotations, key=lambda name: len(annotations[name].categories))
        return {finest: annotations[finest], **annotations}
    return {key: read_clusters(handle, key), **annotations}


def _try_projection(
    handle: Handle,
    rep: str,
    points: Array,
    labellings: list[Array],
    *,
    cells: Array,
    arguments: GeneArguments,
    use_genes: bool,
    work: Work,
) -> tuple[Projection | None, str]:
    """Fit the way from genes to `points`, or say why there is none. An embedding may yet serve."""
    if handle.modalities:
        return None, f"The reference is a MuData. Name a modality with {argument('mod')}."
    if not use_genes and rep != "X":
        return None, (
            "The query has no expression values. Pass use_rep, if both objects share an embedding."
        )

    work.report("fitting the reference's genes", 0)
    try:
        projection = fit_projection(
            handle, rep, points, labellings, cells=cells, arguments=arguments, work=work
        )
    except (MismatchError, BadMatrixError) as error:
        return None, str(error)
    return projection, ""


def _kept_columns(
    handle: Handle, labellings: dict[str, pd.Categorical], numbers: list[str], kept: Array
) -> pd.DataFrame:
    """Gather the columns of the kept cells, without their names."""
    columns = {}
    for name, labels in labellings.items():
        columns[name] = _storable_labels(handle.column(name), labels)[kept]
    for name in numbers:
        columns[name] = handle.column(name).to_numpy(np.float64, na_value=np.nan)[kept]
    return pd.DataFrame(columns, index=pd.Index(np.arange(len(kept)).astype(str), dtype=object))


def _storable_labels(column: pd.Series, as_text: pd.Categorical) -> Any:
    """Keep integers and flags as they are, and make other labels categories of text."""
    original = pd.Categorical(column).remove_unused_categories()
    if original.categories.dtype.kind not in "biu":
        return as_text.as_ordered() if original.ordered else as_text
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "O":
        return original
    return column.values


def _choose_space(handle: Handle, key: str, use_rep: str | None) -> tuple[Space, Any]:
    """Choose and read the embedding that the reference was clustered on, or one that is named."""
    target = handle.target
    choice = embedding_behind(handle, key)
    # Clusters may come from a graph of places on a slide, but no other slide shares those.
    if choice is None or are_positions(choice.name, target.obsm.get(choice.name, np.empty(0))):
        choice = Choice(pca_key(target) or "X")

    rep = choice.name if use_rep is None else use_rep
    if rep == "X":
        embedding = _read_x(handle, key)
    else:
        rep = embedding_key(target, rep) or rep
        embedding = read_embedding(handle, rep)
    if rep != choice.name:
        choice = Choice(rep)

    width = embedding.shape[1]
    space = Space(
        rep=rep,
        width=width,
        n_dims=min(choice.n_dims or width, width),
        metric=choice.metric or "euclidean",
        exact=rep == "X" or loadings_key(target, rep) is not None,
        axes=principal_axes(embedding) if is_wide_sparse(embedding) else None,
        names=dimension_names(handle, rep),
    )
    return space, embedding


def _read_x(handle: Handle, key: str) -> Any:
    """Read `X` as coordinates. A wide, sparse one stays sparse."""
    target = handle.target
    if handle.modalities or source_of(target) is None:
        raise MismatchError(
            "The reference has no X or PCA to map onto. Pass as use_rep an embedding that both "
            f"share (it has {list(target.obsm)}), or name a modality with {argument('mod')}."
        )
    # An extended reference keeps its corrected values beside X.
    is_extended = (
        read_record(handle, key).get("tool") == "extend" and entry(key, "mnn") in target.obsm
    )
    matrix = in_memory(target.obsm[entry(key, "mnn")] if is_extended else target.X[:])
    return matrix if is_wide_sparse(matrix) else as_points(matrix, "The reference's X")
