"""The parts of `ffc.get.summary` that come from the posterior and from the tree."""

import numpy as np
import pandas as pd

from .._fire.confidence import CONFIDENT, cluster_means, summarize
from .._fire.evidence import EVIDENCE
from .._fire.tree import hidden_evidence, not_distinct_from
from .._graph.labels import relabel
from .handle import Handle
from .keys import entry
from .records import read_record
from .results import Posterior, mapping_key, read_novel, read_posterior
from .trees import read_tree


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
    return table.join(rivals)


def _strongest_rivals(posterior: Posterior, labels: pd.Categorical) -> pd.DataFrame:
    """Find, for each label, the other cluster with the highest mean posterior among its cells."""
    n_labels = len(labels.categories)
    means = cluster_means(posterior.matrix, labels.codes, n_labels).tocoo()
    rivals = posterior.clusters[means.col]
    pairs = pd.DataFrame({"label": means.row, "confused_with": rivals, "confusion": means.data})
    pairs = pairs[labels.categories[means.row] != rivals]

    ranked = pairs.sort_values("confusion", ascending=False, kind="stable")
    return ranked.drop_duplicates("label").set_index("label").reindex(range(n_labels))


def new_type_table(handle: Handle, key: str) -> pd.DataFrame:
    """Give each new cluster its nearest known label, and the genes that set it apart."""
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
    return table


def evidence_table(handle: Handle, key: str) -> pd.DataFrame:
    """Say what each cluster hides, and from which other it is not distinct."""
    stored = read_tree(handle, key)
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
