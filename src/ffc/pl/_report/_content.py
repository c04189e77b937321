"""What the page says of the clusters and their tree. Counts are of all cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.call import Call
from ..._data.columns import BatchKey, batch_names, combined_batches, has_few_values, is_sample
from ..._data.findings import Findings, causes_by_row, own_columns
from ..._data.genes import FoundGenes, GeneArguments, find_antibodies, find_genes
from ..._data.handle import Handle
from ..._data.integration import integrated_batches, is_integrated
from ..._data.keys import as_names
from ..._data.naming import cluster_ids, names_of_most_cells
from ..._data.results import has_posterior, read_clusters, read_statistic
from ..._data.suggestions import suggest
from ..._data.summary import confidence_table, evidence_table, size_table, split_table
from ..._data.trees import StoredTree
from ..._data.upgrade import read_record, single
from ..._genes.follows import Cause, cause_names
from ..._graph.labels import cross_table, sample_cells
from ..._runtime.messages import argument
from ..._runtime.threads import Work
from ..._version import __version__
from .._common import colors
from .._tree_nodes import TreeLayout, cluster_nodes
from ._findings import list_checks, read_or_explain, read_or_grow_tree
from ._genes import (
    NO_GENES,
    find_asked_genes,
    pack,
    pack_genes,
    pack_labels,
    pack_numbers,
    pack_places,
)
from ._layout import Layout, lay_out

_MARKERS_PER_CLUSTER = 8
# The table of genes by cluster comes from this many cells, beside those that small clusters add.
_SUMMED = 30_000
# The settings that can hold the names or the values of columns.
_SETTINGS_OF_COLUMNS = ("key", "batch_key", "restrict_to", "groupby", "split")

# Limits on the columns that are not asked for by name.
_MOST_COLUMNS = 20
_MOST_LABELS = 250

# Nobody names more clusters one by one, and a browser is slow with more rows.
_MOST_CLUSTERS = 2000
# Each gene or column adds up to 40 kB.
_MOST_NAMED = 1000
# The page counts each sample in each cluster.
_MOST_COUNTS = 5_000_000


class Request(NamedTuple):
    """The arguments of `report` that decide what the page holds."""

    basis: str | None
    obs: str | Sequence[str] | None
    batch_key: BatchKey
    genes: str | Sequence[str] | None
    names: Mapping[Any, str] | pd.Series | str | None
    lists: Mapping[str, list[str]] | None
    arguments: GeneArguments

    def may_show(self, handle: Handle, name: str) -> bool:
        """Test for anything but a column that `obs` leaves out."""
        if self.obs is None or not handle.has_column(name):
            return True
        return name in (*as_names(self.obs), *batch_names(self.batch_key))


def content(call: Call, request: Request) -> dict[str, Any]:
    """Gather all that the page holds."""
    handle, key, work = call.handle, call.key, call.work
    labels = read_clusters(handle, key)
    if request.batch_key is None and request.obs is None:
        request = request._replace(batch_key=integrated_batches(handle, key))
    columns = shown_columns(handle, key, obs=request.obs, batch_key=request.batch_key)
    sample = ", ".join(batch_names(request.batch_key)) or sample_column(columns)
    check_limits(
        n_clusters=len(labels.categories),
        n_samples=0 if sample is None else len(columns[sample].categories),
        genes=as_names(request.genes),
        columns=columns,
    )
    given_names = _given_names(handle, labels, request.names)

    notes = []
    try:
        stored = read_or_grow_tree(call, labels)
    except (KeyError, ValueError) as error:
        stored = None
        notes.append(f"There is no tree. {error.args[0]}")
    findings, split_findings = read_or_explain(
        call,
        labels,
        stored,
        obs=request.obs,
        batch_key=request.batch_key,
        arguments=request.arguments,
    )
    found = _genes_of_markers(handle, findings, work)
    suggested = None
    if request.lists is not None:
        suggested = work.run(suggest, handle, key, request.lists, found, work)
        call.cautions += suggested.cautions
    listed = {} if suggested is None else suggested.lists
    call.warn()
    asked = find_asked_genes(handle, found, as_names(request.genes))

    gene_source = findings.record["source"]
    if gene_source:
        markers = findings.markers(_MARKERS_PER_CLUSTER)
    else:
        markers = pd.DataFrame(columns=["cluster", "gene", "var_name"])
        notes.append("The data have no genes, so there are no markers.")

    def shown(causes: list[Cause]) -> list[Cause]:
        return [c for c in causes if c.kind == "genes" or request.may_show(handle, c.name)]

    causes = {cluster: shown(own) for cluster, own in findings.causes().items()}
    summary = (
        confidence_table(handle, key) if has_posterior(handle, key) else size_table(handle, key)
    )
    if stored is not None:
        summary = summary.join(evidence_table(stored, key))
    summary = summary.join(findings.table())
    summary["follows"] = [cause_names(causes[cluster]) for cluster in summary.index]
    if "pep" not in summary:
        notes.append("These labels have no PEP. ffc.tl.validate gives them one.")

    clusters = _describe_clusters(summary, markers, colors(handle, key))
    for cluster, name, identifier in zip(clusters, given_names, cluster_ids(labels), strict=True):
        cluster.update(given=name, id=identifier)
    if suggested is not None:
        for cluster, (_, row) in zip(clusters, suggested.table.iterrows(), strict=True):
            cluster["suggestion"] = {column: _for_json(value) for column, value in row.items()}
    if sample is not None:
        mixes = cross_table(labels.codes, len(clusters), columns[sample].codes)
        for cluster, mix in zip(clusters, mixes, strict=True):
            cluster["mix"] = mix.tolist()

    rows = list(range(len(clusters)))
    splits: list[dict[str, Any]] = []
    if stored is not None and split_findings is not None:
        table = split_table(stored, split_findings)
        split_causes = causes_by_row(split_findings.get("causes", {}), stored.tree.n_splits)
        rows, splits = _describe_tree(
            stored, table, lambda split: cause_names(shown(split_causes[split]))
        )

    # In random order, no sample is drawn over another, and the file's order is not given away.
    layout = lay_out(handle, key, request.basis, work)
    order = np.random.default_rng(0).permutation(len(layout.cells))
    layout = layout._replace(cells=layout.cells[order], points=layout.points[order])
    notes += layout.notes
    if layout.name and len(layout.cells) < len(labels):
        notes.append(
            f"The plot shows {len(layout.cells):,} of {len(labels):,} cells: a sample that keeps "
            "every small cluster. All counts are of all cells."
        )

    def read_genes() -> dict[str, Any]:
        if found is None:
            return NO_GENES
        clusters = labels.codes.astype(np.int64)
        return pack_genes(
            found,
            find_antibodies(handle, found),
            asked,
            list(dict.fromkeys(chain(*listed.values(), _genes_by_priority(markers, splits)))),
            cells=layout.cells,
            sampled=sample_cells(len(labels), [clusters], _SUMMED),
            clusters=clusters,
            work=work,
        )

    genes = work.run(read_genes)
    return {
        "key": key,
        "call": f"ffc.tl.annotate({handle.variable}",
        "mod": handle.mod,
        "nCells": len(labels),
        "clusters": clusters,
        "checks": list_checks(summary, causes, is_integrated=is_integrated(handle, key)),
        "rows": rows,
        "splits": splits,
        "sample": sample,
        "cells": {**_pack_cells(handle, key, layout, columns), "genes": genes["genes"]},
        "geneTable": genes["table"],
        "askedGenes": asked,
        "lists": list(listed.items()),
        "notes": notes,
        "version": __version__,
        "source": gene_source,
        "settings": _settings(handle, key, has_all_columns=request.obs is None),
    }


def _pack_cells(
    handle: Handle, key: str, layout: Layout, columns: Mapping[str, Any]
) -> dict[str, Any]:
    """Pack the drawn cells' places, clusters, PEP and columns."""
    cells = layout.cells
    pep = None
    if has_posterior(handle, key):
        pep = pack_numbers("PEP", read_statistic(handle, key, "pep")[cells], bounds=(0, 0.5))

    packed = []
    for name, values in columns.items():
        pack_column = pack_labels if isinstance(values, pd.Categorical) else pack_numbers
        packed.append(pack_column(name, values[cells]))

    return {
        "axes": layout.name,
        "places": pack_places(layout.points),
        "clusters": pack(handle.labels(key).codes[cells].astype("<i4")),
        "pep": pep,
        "columns": packed,
    }


def _genes_of_markers(handle: Handle, findings: Findings, work: Work) -> FoundGenes | None:
    """Find the matrix that the markers came from, unless it has been removed since."""
    params = findings.record["params"]
    try:
        found = find_genes(handle, GeneArguments.from_params(params), work)
        return found if found is not None and found.genes.n_genes else None
    except (KeyError, ValueError):
        return None


def _given_names(handle: Handle, labels: pd.Categorical, names: Any) -> list[str]:
    """List the name that each cluster starts with, or an empty one."""
    if names is None:
        return [""] * len(labels.categories)

    if isinstance(names, str):
        names, _ = names_of_most_cells(labels, handle.groups(names))

    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(f"names must be a mapping, or name a column of obs, not {names!r}.")
    by_cluster = {str(cluster): str(name) for cluster, name in names.items() if not pd.isna(name)}
    if by_cluster and not labels.categories.isin(list(by_cluster)).any():
        raise KeyError(f"names has none of the clusters, which are {labels.categories.to_list()}.")
    return [by_cluster.get(cluster, "") for cluster in labels.categories]


def _describe_clusters(
    summary: pd.DataFrame, markers: pd.DataFrame, palette: Any
) -> list[dict[str, Any]]:
    from matplotlib.colors import to_hex

    markers_of: dict[Any, list[Any]] = {}
    for marker in markers.drop(columns="var_name").round(3).to_dict("records"):
        markers_of.setdefault(marker.pop("cluster"), []).append(marker)

    clusters = []
    for code, (name, row) in enumerate(summary.iterrows()):
        cluster = {"name": name, "color": to_hex(palette[code])}
        cluster.update({column: _for_json(value) for column, value in row.items()})
        cluster["markers"] = markers_of.get(name, [])
        cluster["mix"] = None
        clusters.append(cluster)
    return clusters


def _describe_tree(
    stored: StoredTree, table: pd.DataFrame, follows: Callable[[int], str]
) -> tuple[list[int], list[dict[str, Any]]]:
    """List the clusters from top to bottom, and the splits between them."""
    clusters = cluster_nodes(stored)
    layout = TreeLayout(stored, clusters, depth=0)

    # The clusters under a node are a run of rows, which is known once that of its sides is.
    rows_of = {node: range(row, row + 1) for row, node in enumerate(layout.tips)}
    splits = []
    for fork in reversed(layout.forks):
        upper = rows_of[fork.upper]
        lower = rows_of[fork.lower]
        rows_of[fork.node] = range(upper.start, lower.stop)

        findings = table.loc[fork.split]
        left = _split_list(findings["left_markers"])
        right = _split_list(findings["right_markers"])
        splits.append(
            {
                "bounds": [upper.start, lower.start, lower.stop],
                "place": layout.places[fork.node],
                "ends": [layout.places[fork.upper], layout.places[fork.lower]],
                "evidence": _for_json(findings["evidence"]) or "not judged",
                "follows": follows(fork.split),
                "markers": [left, right] if fork.left_is_upper else [right, left],
            }
        )
    return [int(clusters[node]) for node in layout.tips], splits


def _genes_by_priority(markers: pd.DataFrame, splits: list[dict[str, Any]]) -> list[str]:
    """List each cluster's first marker, then each one's second, and at last those of the splits."""
    rank = markers.groupby("cluster").cumcount().to_numpy()
    genes = list(markers["gene"].iloc[np.argsort(rank, kind="stable")])
    for split in splits:
        for side in split["markers"]:
            genes += side
    return list(dict.fromkeys(genes))


def _settings(handle: Handle, key: str, *, has_all_columns: bool) -> dict[str, str]:
    """Say how the labels were made."""
    record = read_record(handle, key)
    settings = {name: record[name] for name in ("tool", "version") if name in record}
    settings.update(record.get("params", {}))
    return {
        name: str(single(value))
        for name, value in settings.items()
        if has_all_columns or name not in _SETTINGS_OF_COLUMNS
    }


def _split_list(text: str) -> list[str]:
    return text.split(", ") if text else []


def _for_json(value: Any) -> Any:
    if pd.isna(value):
        return None
    return value.item() if isinstance(value, np.generic) else value


def shown_columns(
    handle: Handle, key: str, *, obs: str | Sequence[str] | None, batch_key: BatchKey
) -> dict[str, Any]:
    """Read the columns, as labels or numbers. Samples come first."""
    columns: dict[str, Any] = {}
    if batch_names(batch_key):
        columns[", ".join(batch_names(batch_key))] = combined_batches(handle, batch_key)

    if obs is not None:
        for name in as_names(obs):
            if name not in columns:
                columns[name] = _read_column(handle, name)
        return columns

    names = {str(name) for name in handle.target.obs} - own_columns(handle, key) - set(columns)
    for name in sorted(names, key=lambda name: (not is_sample(name), name)):
        if len(columns) >= _MOST_COLUMNS:
            break
        with suppress(TypeError, ValueError):  # Neither labels nor numbers
            values = _read_column(handle, name)
            if _is_informative(values):
                columns[name] = values
    return columns


def sample_column(columns: dict[str, Any]) -> str | None:
    """Name the first column of labels that is named like a sample."""
    for name, values in columns.items():
        if isinstance(values, pd.Categorical) and is_sample(name):
            return name
    return None


def _read_column(handle: Handle, name: str) -> Any:
    values = handle.column(name)
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and not is_sample(name)):
        return values.to_numpy(np.float64, na_value=np.nan)
    return handle.labels(name)


def _is_informative(values: Any) -> bool:
    """Test for a column that varies, and is no identifier."""
    if isinstance(values, pd.Categorical):
        n_labels = len(values.categories)
        return 1 < n_labels <= _MOST_LABELS and has_few_values(n_labels, len(values))
    distinct = np.unique(values[np.isfinite(values)])
    is_identifier = len(distinct) == len(values) and not (distinct % 1).any()
    return len(distinct) > 1 and not is_identifier


def check_limits(*, n_clusters: int, n_samples: int, genes: Sized, columns: Sized) -> None:
    """Refuse a page that no browser would show well."""
    if n_clusters > _MOST_CLUSTERS:
        raise ValueError(
            f"There are {n_clusters:,} clusters, and a page holds up to {_MOST_CLUSTERS:,}. "
            "Make a page for each part of the cells."
        )
    for given, names in (("genes", genes), ("obs", columns)):
        if len(names) > _MOST_NAMED:
            raise ValueError(
                f"{given} names {len(names):,}, and a page holds up to {_MOST_NAMED:,}."
            )
    if n_clusters * n_samples > _MOST_COUNTS:
        raise ValueError(
            f"{n_clusters:,} clusters times {n_samples:,} samples is past the page's limit of "
            f"{_MOST_COUNTS:,}. Name a coarser column with {argument('batch_key')}."
        )
