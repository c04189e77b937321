"""What the page says of the clusters and their tree. All counts are of all cells."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ... import get, tl
from ..._calls import work_for
from ..._containers.handle import Handle
from ..._containers.inputs.graph import scalar
from ..._containers.keys import entry
from ..._containers.results.markers import read_findings, read_split_findings
from ..._containers.results.reading import StaleError, read_labels
from ..._containers.results.records import read_record
from ..._containers.results.trees import StoredTree, read_tree
from ..._containers.scratch import Scratch
from ..._core.genes.follows import Column
from ..._core.graph.labels import NO_LABEL
from ..._version import __version__
from .._common import colors
from .._tree_layout import TreeLayout, cluster_nodes
from ._cells import drawn_cells, shown_columns

_MARKERS = 8  # For each cluster.


def content(
    source: Handle,
    key: str,
    basis: str | None,
    obs: str | Sequence[str] | None,
    batch_key: str | None,
    n_jobs: int | None,
) -> dict[str, Any]:
    """Gather all that the page holds."""
    from matplotlib.colors import to_hex

    read_labels(source, key)
    handle, labels, notes = Scratch(source), source.groups(key), []
    columns, sample = shown_columns(handle, key, obs, batch_key)
    try:
        stored = _tree(handle, key, n_jobs)
    except (KeyError, ValueError) as error:
        stored = None
        notes.append(f"There is no tree. {error.args[0]}")
    if not _is_explained(handle, key, stored):
        earlier = {
            name: scalar(value) for name, value in read_record(handle, entry(key, "markers")).get("params", {}).items()
        }
        tl.explain(handle, key, **{**earlier, "obs": obs, "batch_key": batch_key, "n_jobs": n_jobs})
    record, summary = read_record(handle, entry(key, "markers")), get.summary(handle, key)
    has_genes = bool(scalar(record["source"]))
    notes += [] if has_genes else ["The data have no genes, so there are no markers."]
    notes += [] if "pep" in summary else ["These labels have no PEP. ffc.tl.validate gives them one."]

    markers = get.markers(handle, key, _MARKERS) if has_genes else pd.DataFrame(columns=["cluster", "gene"])
    by_cluster = dict(list(markers.groupby("cluster")))
    mix = None if sample is None else Column("", columns[sample].codes).table(labels.codes, len(summary))
    clusters = [
        {
            "name": name,
            "color": to_hex(color),
            **{column: _plain(value) for column, value in row.items()},
            "markers": by_cluster.get(name, markers[:0]).drop(columns="cluster").round(3).to_dict("records"),
            "mix": None if mix is None else mix[code].tolist(),
        }
        for code, ((name, row), color) in enumerate(zip(summary.iterrows(), colors(handle, key), strict=False))
    ]
    rows, splits = (list(range(len(clusters))), []) if stored is None else _splits(handle, key, stored)
    ranked = markers.iloc[np.argsort(markers.groupby("cluster").cumcount().to_numpy(), kind="stable")]["gene"]
    genes = [*ranked, *(gene for split in splits for side in split["markers"] for gene in side)]
    cells = drawn_cells(handle, key, basis, columns, list(dict.fromkeys(genes)), work_for(n_jobs), notes)
    made = read_record(handle, key)
    return {
        "key": key,
        "call": handle.call("annotate").removesuffix(")").partition(",")[0],
        "mod": handle.mod,
        "nCells": len(labels),
        "clusters": clusters,
        "rows": rows,
        "splits": splits,
        "sample": sample,
        "cells": cells,
        "notes": notes,
        "version": __version__,
        "source": str(scalar(record["source"])),
        "settings": {
            **{name: str(scalar(made[name])) for name in ("tool", "version") if name in made},
            **{name: str(scalar(value)) for name, value in made.get("params", {}).items()},
        },
    }


def _tree(handle: Handle, key: str, n_jobs: int | None) -> StoredTree:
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


def _splits(handle: Handle, key: str, stored: StoredTree) -> tuple[list[int], list[dict[str, Any]]]:
    """List the clusters from top to bottom, and the splits between them. A split's sides are two runs of rows."""
    tips, table = cluster_nodes(stored), get.tree(handle, key)
    layout, splits = TreeLayout(stored, tips, 0), []
    spans = {node: (row, row + 1) for node, row in layout.tips.items()}
    for split, node, children in reversed(layout.splits):
        upper, lower = sorted(children, key=spans.__getitem__)
        spans[node], row = (spans[upper][0], spans[lower][1]), table.loc[split]
        sides = [row["left_markers"], row["right_markers"]][
            :: 1 if (upper == children[0]) == layout.is_left_first(split) else -1
        ]
        splits.append(
            {
                "bounds": [spans[upper][0], spans[lower][0], spans[lower][1]],
                "place": layout.places[node],
                "ends": [layout.places[upper], layout.places[lower]],
                "evidence": _plain(row["evidence"]) or "not judged",
                "follows": row["follows"],
                "markers": [text.split(", ") if text else [] for text in sides],
            }
        )
    return [int(tips[node]) for node in layout.tips], splits


def _plain(value: Any) -> Any:
    return None if pd.isna(value) else value.item() if isinstance(value, np.generic) else value
