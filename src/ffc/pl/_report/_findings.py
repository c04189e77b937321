"""The tree, the markers and the checks that the page shows. What is missing is computed for it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from ..._data.call import Call
from ..._data.columns import BatchKey, batch_names, is_quality_call
from ..._data.findings import Findings, explain_labels, read_findings, read_split_findings
from ..._data.genes import GeneArguments
from ..._data.graph import GraphArguments
from ..._data.inputs import Origin, find_inputs
from ..._data.keys import as_names, entry
from ..._data.records import StaleError
from ..._data.trees import StoredTree, grow_tree_through, read_tree, tree_over
from ..._data.upgrade import read_record
from ..._fire.pipeline import Options
from ..._genes.follows import Cause
from ..._graph.labels import NO_LABEL

# The order in which checks are listed.
_BATCH, _DAMAGE, _MIXTURE, _GENE_SET, _RARE = range(5)
# A check that this many clusters share is one matter for the whole analysis, and marks no row.
_MOST_MARKED = 5

_GENE_SETS = {
    "sex": "They probably hold one type, from donors of either sex.",
    "stress": "Such genes rise while tissue is dissociated.",
    "receptor": "Such genes differ from clone to clone, within one type.",
    "spike-in": "Those controls were added to the cells, and their dose differs between plates.",
    "ribosomal": "Such genes follow a cell's quality and activity more than its type.",
    "mitochondrial": "Such genes rise in damaged cells.",
}


def read_or_grow_tree(call: Call, labels: pd.Categorical) -> StoredTree:
    """Read the tree, or grow one if there is none in which each cluster is one branch."""
    with suppress(KeyError, StaleError):
        stored = read_tree(call.handle, call.key)
        if (stored.nodes >= 0).all() and NO_LABEL not in stored.node_labels():
            return stored
    inputs = find_inputs(call.handle, GraphArguments(), Origin.of_labels(call.handle, call.key))
    return tree_over(labels, grow_tree_through(call, labels, inputs, Options()), source=call.key)


def read_or_explain(
    call: Call,
    labels: pd.Categorical,
    stored: StoredTree | None,
    *,
    obs: str | Sequence[str] | None,
    batch_key: BatchKey,
    arguments: GeneArguments,
) -> tuple[Findings, Mapping[str, Any] | None]:
    """Return the findings on the clusters and on the splits.

    They are found again unless they cover all that the page asks for. Earlier arguments stay.
    """
    handle = call.handle
    record = read_record(handle, entry(call.key, "markers"))
    earlier = record.get("params", {})
    earlier_batches = [
        name for name in batch_names(earlier.get("batch_key")) if handle.has_column(name)
    ]
    given = {name: value for name, value in arguments._asdict().items() if value is not None}

    checks_batches = set(batch_names(batch_key)) <= set(earlier_batches)
    checks_columns = set(as_names(obs)) <= set(record.get("checked", ()))
    if checks_batches and checks_columns and "causes" in record and not given:
        with suppress(StaleError):
            findings = read_findings(handle, call.key)
            splits = None if stored is None else read_split_findings(handle, call.key, stored)
            if stored is None or splits is not None:
                return findings, splits

    if "layer" in given or "use_raw" in given:
        given.update(layer=arguments.layer, use_raw=arguments.use_raw)
    if obs is None and "obs" in earlier:
        obs = [name for name in as_names(earlier["obs"]) if handle.has_column(name)]
    marked = explain_labels(
        call,
        labels,
        stored,
        obs=obs,
        batch_key=[*earlier_batches, *batch_names(batch_key)],
        arguments=GeneArguments.from_params({**earlier, **given}),
    )
    return Findings(marked, labels, call.key), marked.record.get("splits")


class _Check(NamedTuple):
    rank: int
    words: str
    meaning: str
    advice: str


def list_checks(
    summary: pd.DataFrame, causes: Mapping[str, list[Cause]], *, is_integrated: bool
) -> list[dict[str, Any]]:
    """Describe each check once, with the rows of the clusters that it is about."""
    rows_of: dict[_Check, list[int]] = {}
    for row, (cluster, between) in enumerate(summary["between"].items()):
        checks = [_check_of(cause, is_integrated) for cause in causes[str(cluster)]]
        if between:
            checks.append(_MIXTURE_CHECK)
        if summary["rare"].iloc[row]:
            checks.append(_RARE_CHECK)
        for check in filter(None, checks):
            rows_of.setdefault(check, []).append(row)

    return [
        {**check._asdict(), "clusters": rows, "marks": len(rows) <= _MOST_MARKED}
        for check, rows in sorted(rows_of.items())
    ]


_MIXTURE_CHECK = _Check(
    _MIXTURE,
    "mixture",
    "Has the markers of two other clusters, and none of its own.",
    "If one of those types can turn into the other, it may be a transition. "
    "If not, it holds doublets: discard it.",
)


_RARE_CHECK = _Check(
    _RARE,
    "rare",
    "Has only a few cells, and genes of its own.",
    "Look up its markers. It may be a rare type, a state, or the debris of another type.",
)


def _check_of(cause: Cause, is_integrated: bool) -> _Check | None:
    name = cause.name
    if cause.kind == "genes":
        if name == "cell cycle":  # People name cycling cells, so there is nothing to decide.
            return None
        return _Check(
            _GENE_SET,
            f"{name} genes",
            f"Differs from its nearest cluster mostly in {name} genes. {_GENE_SETS.get(name, '')}",
            "Give both one name, unless those genes are what you study.",
        )
    if cause.kind == "number":
        return _Check(
            _DAMAGE,
            name,
            f"Is unusual in {name}, and has no markers of its own against a similar cluster.",
            "If that points to damaged or nearly empty cells, discard it. "
            "If not, give it that cluster's name.",
        )
    if is_quality_call(name):
        return _Check(
            _DAMAGE,
            name,
            f"Stands out in {name}, which calls doublets or poor cells.",
            f"Colour the cells by {name}, and discard the cluster if they are the bad ones.",
        )
    return _Check(
        _BATCH,
        f"one {name}",
        f"Comes mostly from one value of {name}: a batch effect, or a real difference.",
        "If another cluster has the same markers, give both one name."
        + ("" if is_integrated else " If many do, integrate the samples and cluster again."),
    )
