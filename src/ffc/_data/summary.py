"""The tables of clusters and of splits, which `ffc.get` returns and the page shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._fire.confidence import CONFIDENT, cluster_means, summarize
from .._fire.evidence import EVIDENCE, leak
from .._fire.tree import hidden_evidence, not_distinct_from
from .._graph.labels import NO_LABEL, relabel
from .handle import Handle
from .keys import UNSEEN, entry
from .results import Posterior, mapping_key, read_novel, read_posterior
from .trees import StoredTree
from .upgrade import read_record

# An ingested cell is doubtful if this much of its posterior goes to no known label.
_DOUBTFUL = 0.25
_SPLIT_FINDINGS = ("left_markers", "right_markers", "follows")


def size_table(handle: Handle, key: str) -> pd.DataFrame:
    """Count the cells of each cluster."""
    labels = handle.labels(key)
    sizes = labels.value_counts().to_numpy()
    return pd.DataFrame({"size": sizes}, index=pd.Index(labels.categories, name=key))


def confidence_table(handle: Handle, key: str) -> pd.DataFrame:
    """Say how sure each cluster's cells are, and with which other cluster they are confused."""
    posterior = read_posterior(handle, key)
    labels = handle.labels(key)
    confidence = summarize(posterior.matrix, posterior.own_column)
    cells = pd.DataFrame(
        {
            "pep": confidence.pep,
            "entropy": confidence.entropy,
            "confident": confidence.pep < CONFIDENT,
        }
    )
    clusters = cells.groupby(labels, observed=False)
    table = pd.concat([clusters.size().rename("size"), clusters.mean()], axis=1)
    table.index = pd.Index(labels.categories, name=key)
    table["confident"] = table["confident"].where(table["pep"].notna())

    rivals = _strongest_rivals(posterior, labels).set_axis(table.index)
    rivals["confusion"] = rivals["confusion"].fillna(0.0).where(table["entropy"].notna())
    return table.join(rivals).join(_new_type_table(handle, key, posterior))


def _strongest_rivals(posterior: Posterior, labels: pd.Categorical) -> pd.DataFrame:
    """Find, for each label, the other cluster with the highest mean posterior among its cells."""
    n_labels = len(labels.categories)
    means = cluster_means(posterior.matrix, labels.codes, n_labels).tocoo()
    rivals = posterior.clusters[means.col]
    pairs = pd.DataFrame({"label": means.row, "confused_with": rivals, "confusion": means.data})
    pairs = pairs[labels.categories[means.row] != rivals]

    ranked = pairs.sort_values("confusion", ascending=False, kind="stable")
    return ranked.drop_duplicates("label").set_index("label").reindex(range(n_labels))


def _new_type_table(handle: Handle, key: str, posterior: Posterior) -> pd.DataFrame:
    """Describe the new clusters, and the doubtful ones that kept a known label."""
    mapping = mapping_key(handle, key)
    own_genes = read_record(handle, mapping).get("own_genes")
    labels = handle.labels(key)
    table = pd.DataFrame(index=pd.Index(labels.categories, name=key))
    needed = {entry(key, "nearest"), entry(mapping, "own_cluster")}
    if own_genes is None or not needed <= set(handle.target.obs):
        return table

    cells = pd.DataFrame(
        {
            "label": labels,
            "nearest": handle.labels(entry(key, "nearest")),
            "own_cluster": handle.labels(entry(mapping, "own_cluster")),
        }
    )
    table["nearest_known"] = ""
    table["new_genes"] = ""
    for label, novel in cells[read_novel(handle, key)].groupby("label", observed=True):
        table.loc[label, "nearest_known"] = next(iter(novel["nearest"].mode()), "")
        table.loc[label, "new_genes"] = own_genes.get(novel["own_cluster"].mode()[0], "")

    table["doubtful_cells"] = 0
    table["doubtful_clusters"] = ""
    unseen = posterior.matrix @ (posterior.clusters == UNSEEN)
    for label, doubtful in cells[unseen > _DOUBTFUL].groupby("label", observed=True):
        counts = doubtful["own_cluster"].value_counts()
        table.loc[label, "doubtful_cells"] = len(doubtful)
        table.loc[label, "doubtful_clusters"] = ", ".join(counts.index[counts > 0])
        table.loc[label, "new_genes"] = own_genes.get(counts.index[0], "")
    return table


def evidence_table(stored: StoredTree, key: str) -> pd.DataFrame:
    """Say what each cluster hides, and from which other it is not distinct."""
    names = stored.labels.categories
    codes = stored.labels.codes
    label_sizes = np.bincount(codes[codes >= 0], minlength=len(names))
    node_labels = stored.node_labels()

    hidden = hidden_evidence(stored.tree, node_labels, len(names))
    alike = not_distinct_from(stored.tree, stored.sizes, node_labels, label_sizes)
    columns = {
        "hides": np.array(["", *EVIDENCE[1:]], object)[hidden],
        "not_distinct_from": relabel(alike, names, otherwise=""),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name=key))


def split_table(stored: StoredTree, findings: Mapping[str, Any] | None) -> pd.DataFrame:
    """Describe each split that still has cells, with what `explain` found of it."""
    splits = stored.tree
    left = 2 * np.arange(splits.n_splits) + 1
    right = left + 1
    codes = np.maximum(stored.node_labels(), NO_LABEL)
    clusters = pd.Categorical.from_codes(codes, stored.labels.categories)

    table = pd.DataFrame(
        {
            "node": splits.node,
            "parent": splits.parents[splits.node],
            "left": left,
            "right": right,
            "size": stored.sizes[splits.node],
            "left_size": stored.sizes[left],
            "right_size": stored.sizes[right],
            "cluster": clusters[splits.node],
            "left_cluster": clusters[left],
            "right_cluster": clusters[right],
            "strength": 1 / (1 + leak(splits.contact, splits.valley)),
            "valley": splits.valley,
            "evidence": pd.Categorical.from_codes(splits.evidence, EVIDENCE, ordered=True),
        }
    )
    if findings is not None:
        table = table.assign(**{name: findings[name] for name in _SPLIT_FINDINGS})
    return table[table["size"] > 0].rename_axis("split")
