"""What `explain` finds: markers and causes, their stored form, and how that fits the labels now."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._genes.contrast import MEASURES, OWN_GENES
from .._genes.explain import SHOWN_MARKERS, Explanation, explain
from .._genes.follows import Cause, Column, cause_names, is_one_batch
from .._genes.rare import rare_below
from .._graph.labels import cross_table, relabel
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .call import Call
from .columns import (
    BatchKey,
    batch_names,
    combined_batches,
    has_few_values,
    is_sample,
    read_columns,
    storable_batch_key,
)
from .embedding import pca_key, read_points
from .genes import FoundGenes, GeneArguments, no_genes
from .handle import Handle
from .inputs import Choice, Origin
from .integration import is_integrated
from .keys import COLUMNS, as_names, entry
from .records import (
    Marked,
    StaleError,
    are_merged,
    as_texts,
    check_own_record,
    checksum_of,
    labels_now,
    names_now,
    new_record,
    refreshed_by,
)
from .results import read_labels
from .trees import StoredTree
from .upgrade import is_record, read_record, single

# A few such clusters are usual, as of a type that one donor alone has. This share is not.
_MANY = 1 / 3
_INTEGRATE = (
    "integrate the samples and cluster again: with ffc.pp.integrate, or --integrate-with mnn on "
    "the command line. batch_key alone joins no clusters."
)
_INTEGRATED = "the integration has left it. Compare those clusters' markers before you name them."
# A rare cluster has under this share of the cells.
_RARE_SHARE = 0.03
_MOST_LOGGED = 10


class Findings:
    """The markers and causes of the labels `key`, with the clusters named as they are now."""

    def __init__(self, marked: Marked, labels: pd.Categorical, key: str) -> None:
        self.record = marked.record
        self._key = key
        self._labels = labels
        self._codes = labels_now(marked.groups, labels, len(self.record["clusters"]))
        if are_merged(self._codes):
            raise StaleError("The column of labels has changed since, by more than renaming.")
        self._names = as_texts(names_now(self.record["clusters"], self._codes, labels))

    def markers(self, n_genes: int) -> pd.DataFrame:
        """Return a row for each present cluster and each of its best markers."""
        record = self.record
        if not record["source"]:
            raise ValueError(
                f"explain found no genes, so {self._key!r} has no markers. "
                "Add them to X, and run it again."
            )
        clusters = record["marker_cluster"]
        columns = {"cluster": self._names[clusters], "gene": record["marker_gene"]}
        columns.update({name: record[name] for name in MEASURES})
        columns["var_name"] = record["marker_var_name"]

        rows = np.argsort(self._codes[clusters], kind="stable")
        rows = rows[self._codes[clusters[rows]] >= 0]
        table = pd.DataFrame(columns).iloc[rows]
        return table.groupby("cluster", sort=False).head(n_genes).reset_index(drop=True)

    def table(self) -> pd.DataFrame:
        """Return a row for each present cluster."""
        record = self.record
        names = self._names
        genes = record["marker_gene"]
        scores = record["score"]
        bounds = np.searchsorted(record["marker_cluster"], np.arange(len(names) + 1))

        columns = {
            "markers": [", ".join(genes[a:b][:SHOWN_MARKERS]) for a, b in pairwise(bounds)],
            "nearest": relabel(record["nearest"], names, otherwise=""),
            "own_genes": pd.arrays.BooleanArray(scores >= OWN_GENES, mask=np.isnan(scores)),
            "follows": record["follows"],
            "between": [" and ".join(names[pair[pair >= 0]]) for pair in record["between"]],
        }
        table = pd.DataFrame(columns, index=pd.Index(names, name=self._key))
        table = table.loc[self._labels.categories]

        sizes = self._labels.value_counts().to_numpy()
        is_few = (sizes < rare_below(sizes.sum())) & (sizes < _RARE_SHARE * sizes.sum())
        has_own_genes = table["own_genes"].fillna(False).astype(bool)
        return table.assign(rare=is_few & has_own_genes & (table["between"] == ""))

    def table_with_samples(self, handle: Handle) -> pd.DataFrame:
        """Add how many samples have each cluster, if `batch_key` or a column's name tells them."""
        named = batch_names(self.record["params"].get("batch_key"))
        named = [name for name in named if handle.has_column(name)]
        guessed = _of_few_values(handle, [name for name in handle.target.obs if is_sample(name)])
        if not (named or guessed):
            return self.table()
        samples = combined_batches(handle, named or guessed[:1])
        counts = cross_table(self._labels.codes, len(self._labels.categories), samples.codes)
        return self.table().assign(n_samples=np.count_nonzero(counts, axis=1))

    def causes(self) -> dict[str, list[Cause]]:
        """List what each cluster follows."""
        causes = causes_by_row(self.record["causes"], len(self._names))
        return dict(zip(self._names, causes, strict=True))


def has_markers(handle: Handle, key: str) -> bool:
    """Say whether `explain` has run, be its result current or not."""
    return bool(read_record(handle, entry(key, "markers")))


def read_findings(handle: Handle, key: str) -> Findings:
    """Read what `explain` stored, and refuse it if the labels have left it behind."""
    labels = read_labels(handle, key)
    call = handle.call_on("explain", key)
    record = read_record(handle, entry(key, "markers"))
    if not record:
        raise KeyError(f"There are no markers for {key!r}. Run {call} first.")
    with refreshed_by(call, "markers", key):
        return Findings(Marked.read(handle, entry(key, "markers"), record), labels, key)


def read_split_findings(handle: Handle, key: str, stored: StoredTree) -> dict[str, Any] | None:
    """Return each split's markers and causes, if `explain` has seen this tree."""
    for labels in (key, stored.source):
        record = read_record(handle, entry(labels, "markers"))
        if record.get("tree_stamp") == stored.checksum:
            return record["splits"]
    return None


def explain_labels(
    call: Call,
    labels: pd.Categorical,
    stored: StoredTree | None,
    *,
    obs: str | Sequence[str] | None,
    batch_key: BatchKey,
    arguments: GeneArguments,
) -> Marked:
    """Explain the call's labels and their tree. `tl.explain` stores that, and the page does not."""
    handle = call.handle
    skipped = own_columns(handle, call.key)
    columns = read_columns(handle, obs=obs, batch_key=batch_key, skipped=skipped)
    found = call.find_genes(arguments)
    if found is None:
        logg.warning(
            f"{no_genes(handle)} So there are no markers, and only the columns of obs were checked."
        )
    else:
        found.log()

    explanation = call.work.run(
        explain,
        found.genes if found else None,
        labels.codes,
        columns,
        tree=stored.tree if stored else None,
        leaves=stored.leaves if stored else None,
        points=None if found else _embedding_of(handle, call.key),
        work=call.work,
    )
    if found is not None:
        call.cautions += found.cautions + found.empty_cautions(explanation.n_empty)
    _log_follows(explanation)
    for caution in batch_cautions(handle, call.key, labels, batch_key):
        logg.warning(caution)

    params = {
        "batch_key": storable_batch_key(batch_key),
        "obs": None if obs is None else as_texts(as_names(obs)),
        **arguments.as_params(),
    }
    tree_checksum = stored.checksum if stored else None
    return marked_findings(
        explanation, labels, genes=found, params=params, tree_checksum=tree_checksum
    )


def explain_derived(call: Call, labels: pd.Categorical, key_added: str) -> Marked | None:
    """Explain the names or the cut of the call's clusters as those were, if the genes allow it."""
    handle = call.handle
    key = call.key
    earlier = read_record(handle, entry(key, "markers")).get("params", {})
    if not len(labels.categories):
        return None

    try:
        check_own_record(handle, entry(key_added, "markers"))
        found = call.find_genes(GeneArguments.from_params(earlier))
        if found is None:
            return None
        columns = read_columns(
            handle,
            obs=earlier.get("obs"),
            batch_key=earlier.get("batch_key"),
            skipped={key_added, *own_columns(handle, key)},
        )
        explanation = call.work.run(explain, found.genes, labels.codes, columns, work=call.work)
    except (KeyError, ValueError) as error:  # The labels are what was asked for.
        logg.warning(f"The labels in obs[{key_added!r}] get no markers. {error.args[0]}")
        return None

    for caution in found.cautions:
        logg.warning(caution)
    return marked_findings(explanation, labels, genes=found, params=earlier, tree_checksum=None)


def _embedding_of(handle: Handle, key: str) -> Array | None:
    """Read the embedding of some labels, which tells their nearest clusters without genes."""
    used = Origin.of_labels(handle, key).embedding
    for name in (used.name if isinstance(used, Choice) else None, pca_key(handle.target)):
        if name is not None:
            with suppress(KeyError, ValueError):
                return read_points(handle, name)
    return None


def _log_follows(explanation: Explanation) -> None:
    counts = Counter(cause.name for causes in explanation.follows for cause in causes)
    if counts:
        listed = ", ".join(f"{count} follow {name}" for name, count in counts.most_common())
        logg.warning(
            f"Of {len(explanation.follows)} clusters, {listed}. That may be biology too. "
            "The summary or the page says which."
        )


def log_rare(handle: Handle, marked: Marked, labels: pd.Categorical, key: str) -> None:
    """Name the rare clusters, with their genes and how many samples have them."""
    table = Findings(marked, labels, key).table_with_samples(handle)
    table["size"] = labels.value_counts().to_numpy()
    lines = []
    rare = table[table["rare"]].sort_values("size", kind="stable")
    for name, row in rare.head(_MOST_LOGGED).iterrows():
        where = f" in {row['n_samples']} of the samples" if "n_samples" in row else ""
        doubt = f" (follows {row['follows']})" if row["follows"] else ""
        lines.append(f"    {name}: {row['size']} cells{where}, with {row['markers']}{doubt}")
    if len(rare) > _MOST_LOGGED:
        lines.append(f"    and {len(rare) - _MOST_LOGGED} larger ones, which the summary marks")
    if lines:
        logg.warning("\n".join(["These clusters are rare, and have genes of their own:", *lines]))


def own_columns(handle: Handle, key: str) -> set[str]:
    """List the columns of `obs` that hold the labels `key`, or that any of our tools wrote."""
    objects = {"": handle.target}
    objects.update({f"{mod}:": modality for mod, modality in handle.modalities.items()})

    columns = {key}
    for prefix, data in objects.items():
        for name, record in data.uns.items():
            if not is_record(record) or single(record.get("tool")) == "pca":
                continue
            labels = prefix + name.removesuffix("_validation")
            columns.update(entry(labels, part) for part in COLUMNS)
            if not name.endswith("_validation"):  # Validated labels are the user's own.
                columns.add(labels)
    return columns


def marked_findings(
    explanation: Explanation,
    labels: pd.Categorical,
    *,
    genes: FoundGenes | None,
    params: Mapping[str, Any],
    tree_checksum: int | None,
) -> Marked:
    """Put an explanation in its stored form."""
    gene_names = as_texts(genes.features.shown_names if genes else [])
    var_names = as_texts(genes.features.names.var_names if genes else [])
    markers = explanation.markers
    scores = np.array([cluster.score for cluster in markers])
    n_markers = [len(cluster.genes) for cluster in markers]
    marker_genes = np.concatenate([cluster.genes for cluster in markers])
    measures = np.concatenate([cluster.measures for cluster in markers]).astype(np.float32)

    checksum = checksum_of(labels.codes.astype(np.int32), scores)
    record = new_record(
        "explain",
        params,
        stamp=checksum,
        source=genes.description if genes else "",
        clusters=as_texts(labels.categories),
        nearest=explanation.nearest,
        score=scores,
        follows=as_texts(cause_names(causes) for causes in explanation.follows),
        causes=_cause_table(explanation.follows),
        between=explanation.between,
        checked=as_texts(explanation.checked),
        marker_cluster=np.repeat(np.arange(len(markers)), n_markers),
        marker_gene=gene_names[marker_genes],
        marker_var_name=var_names[marker_genes],
    )
    for column, name in enumerate(MEASURES):
        record[name] = measures[:, column].copy()

    if tree_checksum is not None:
        splits = explanation.splits
        record["tree_stamp"] = tree_checksum
        record["splits"] = {
            "left_markers": as_texts(", ".join(gene_names[s.left_markers]) for s in splits),
            "right_markers": as_texts(", ".join(gene_names[s.right_markers]) for s in splits),
            "follows": as_texts(cause_names(split.follows) for split in splits),
            "causes": _cause_table([split.follows for split in splits]),
        }
    return Marked(record, labels.codes)


def _cause_table(follows: Sequence[Sequence[Cause]]) -> dict[str, Array]:
    """Store each cause by itself, since the name of a column may hold a comma."""
    rows = [row for row, causes in enumerate(follows) for _ in causes]
    return {
        "row": np.array(rows, np.int64),
        "name": as_texts(cause.name for causes in follows for cause in causes),
        "kind": as_texts(cause.kind for causes in follows for cause in causes),
    }


def causes_by_row(table: Mapping[str, Any], n_rows: int) -> list[list[Cause]]:
    causes: list[list[Cause]] = [[] for _ in range(n_rows)]
    columns = (table.get(name, []) for name in ("row", "name", "kind"))
    for row, name, kind in zip(*columns, strict=True):
        causes[row].append(Cause(str(name), kind))
    return causes


def batch_cautions(
    handle: Handle, key: str, labels: pd.Categorical, batch_key: BatchKey
) -> list[str]:
    """Check the columns of `batch_key`, or else all that are named like samples.

    The `labels` are those of `key`, or come from them.
    """
    names = batch_names(batch_key) or [name for name in handle.target.obs if is_sample(name)]
    columns = read_columns(handle, obs=[], batch_key=_of_few_values(handle, names), skipped=())
    counts = {column.name: _count_pure(labels, column) for column in columns}
    name = max(counts, key=lambda name: counts[name], default=None)

    n_clusters = len(labels.categories)
    if name is None or counts[name] < max(_MANY * n_clusters, 2):
        return []
    advice = _INTEGRATED if is_integrated(handle, key) else _INTEGRATE
    return [
        f"{counts[name]:,} of {n_clusters:,} clusters each come from one value of obs[{name!r}]. "
        f"That may be biology, as in tumours. If it is a batch effect, {advice}"
    ]


def _of_few_values(handle: Handle, names: list[str]) -> list[str]:
    """Leave out identifiers and measurements, such as `library_size`."""
    return [
        name
        for name in names
        if has_few_values(handle.column(name).astype(str).nunique(), handle.target.n_obs)
    ]


def _count_pure(labels: pd.Categorical, column: Column) -> int:
    table = cross_table(labels.codes, len(labels.categories), column.codes)
    total = table.sum(axis=0)
    return sum(is_one_batch(row, total - row) for row in table)
