"""What the page says of the clusters and their tree. All counts are of all cells."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ... import get, tl
from ..._calls import work_for
from ..._containers.handle import Handle
from ..._containers.inputs.columns import BatchKey, batch_names
from ..._containers.inputs.graph import scalar
from ..._containers.inputs.sources import GeneArguments
from ..._containers.keys import entry
from ..._containers.results.markers import read_findings, read_split_findings
from ..._containers.results.reading import StaleError, read_clusters
from ..._containers.results.records import read_record
from ..._containers.results.trees import StoredTree, read_tree
from ..._containers.scratch import Scratch
from ..._core.genes.follows import cross_table
from ..._core.graph.labels import NO_LABEL
from ..._version import __version__
from .._common import colors
from .._tree_layout import TreeLayout, cluster_nodes
from ._cells import drawn_cells
from ._columns import sample_column, shown_columns

_MARKERS_PER_CLUSTER = 8


def content(
    source: Handle,
    key: str,
    *,
    basis: str | None,
    obs: str | Sequence[str] | None,
    batch_key: BatchKey,
    arguments: GeneArguments,
    n_jobs: int | None,
) -> dict[str, Any]:
    """Gather all that the page holds."""
    labels = read_clusters(source, key)
    handle = Scratch(source)
    columns = shown_columns(handle, key, obs=obs, batch_key=batch_key)
    sample = ", ".join(batch_names(batch_key)) or sample_column(columns)

    notes = []
    try:
        stored = _read_or_grow_tree(handle, key, n_jobs)
    except (KeyError, ValueError) as error:
        stored = None
        notes.append(f"There is no tree. {error.args[0]}")
    given = {name: value for name, value in arguments._asdict().items() if value is not None}
    if given or not _is_explained(handle, key, stored):
        _explain_again(handle, key, obs=obs, batch_key=batch_key, n_jobs=n_jobs, **given)

    gene_source = str(scalar(read_record(handle, entry(key, "markers"))["source"]))
    if gene_source:
        markers = get.markers(handle, key, _MARKERS_PER_CLUSTER)
    else:
        markers = pd.DataFrame(columns=["cluster", "gene", "var_name"])
        notes.append("The data have no genes, so there are no markers.")
    summary = get.summary(handle, key)
    if "pep" not in summary:
        notes.append("These labels have no PEP. ffc.tl.validate gives them one.")

    clusters = _describe_clusters(summary, markers, colors(handle, key))
    if sample is not None:
        mixes = cross_table(labels.codes, len(clusters), columns[sample].codes)
        for cluster, mix in zip(clusters, mixes, strict=True):
            cluster["mix"] = mix.tolist()

    rows = list(range(len(clusters)))
    splits: list[dict[str, Any]] = []
    if stored is not None:
        rows, splits = _describe_tree(stored, get.tree(handle, key))

    cells, cell_notes = drawn_cells(
        handle,
        key,
        basis=basis,
        columns=columns,
        genes=_genes_by_priority(markers, splits),
        work=work_for(n_jobs),
    )
    return {
        "key": key,
        "call": f"ffc.tl.annotate({handle.variable}",
        "mod": handle.mod,
        "nCells": len(labels),
        "clusters": clusters,
        "rows": rows,
        "splits": splits,
        "sample": sample,
        "cells": cells,
        "notes": notes + cell_notes,
        "version": __version__,
        "source": gene_source,
        "settings": _settings(handle, key),
    }


def _read_or_grow_tree(handle: Handle, key: str, n_jobs: int | None) -> StoredTree:
    """Read the tree, or grow one if there is none in which each cluster is one branch."""
    with suppress(KeyError, StaleError):
        stored = read_tree(handle, key)
        if (stored.nodes >= 0).all() and NO_LABEL not in stored.node_labels():
            return stored
    tl.tree(handle, key, n_jobs=n_jobs)
    return read_tree(handle, key)


def _is_explained(handle: Handle, key: str, stored: StoredTree | None) -> bool:
    try:
        read_findings(handle, key)
    except (KeyError, StaleError):
        return False
    return stored is None or read_split_findings(handle, key, stored) is not None


def _explain_again(handle: Handle, key: str, **options: Any) -> None:
    """Run `explain` on the matrix that an earlier call took."""
    earlier = read_record(handle, entry(key, "markers")).get("params", {})
    earlier = {name: scalar(value) for name, value in earlier.items()}
    tl.explain(handle, key, **{**earlier, **options})


def _describe_clusters(
    summary: pd.DataFrame, markers: pd.DataFrame, palette: Any
) -> list[dict[str, Any]]:
    from matplotlib.colors import to_hex

    markers_of = {
        cluster: table.drop(columns=["cluster", "var_name"]).round(3).to_dict("records")
        for cluster, table in markers.groupby("cluster")
    }
    clusters = []
    for code, (name, row) in enumerate(summary.iterrows()):
        cluster = {"name": name, "color": to_hex(palette[code])}
        cluster.update({column: _for_json(value) for column, value in row.items()})
        cluster["markers"] = markers_of.get(name, [])
        cluster["mix"] = None
        clusters.append(cluster)
    return clusters


def _describe_tree(
    stored: StoredTree, table: pd.DataFrame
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
                "follows": findings["follows"],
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


def _settings(handle: Handle, key: str) -> dict[str, str]:
    """Say how the labels were made."""
    record = read_record(handle, key)
    settings = {name: record[name] for name in ("tool", "version") if name in record}
    settings.update(record.get("params", {}))
    return {name: str(scalar(value)) for name, value in settings.items()}


def _split_list(text: str) -> list[str]:
    return text.split(", ") if text else []


def _for_json(value: Any) -> Any:
    if pd.isna(value):
        return None
    return value.item() if isinstance(value, np.generic) else value
