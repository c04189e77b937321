"""The record of an integrated embedding, by which later steps know of the samples."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._graph.integrate import Outcome
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .._runtime.messages import argument, first_few
from .call import Selection, left_out
from .columns import BatchKey, batch_names
from .embedding import pca_key, read_embedding
from .graph import FoundGraph
from .handle import Handle, in_memory
from .inputs import embedding_behind, graph_behind
from .keys import INTEGRATED_KEY, entry
from .records import checksum_of, new_record
from .upgrade import read_record, single
from .writing import Changes

_DEFAULT_NAMES = ("X_pca_mnn", "X_pca_harmony")
# The names that other tools give to their integrated embeddings.
_INTEGRATED = re.compile(r"harmony|mnn|sc(an)?vi|scanorama|integrat|liger|symphony", re.IGNORECASE)


def integration_cautions(outcome: Outcome, samples: pd.Index, rep: str) -> list[str]:
    """Warn of samples that do not mix, and of cells that may have been merged wrongly."""
    cautions = []
    if len(outcome.apart):
        cautions.append(
            f"The cells of {first_few(map(repr, samples[outcome.apart]))} still hardly mix with "
            f"those of the other samples: mixing is {outcome.mixing_after:.2f}, where 1 is one "
            "cloud. That is right if they hold other types. If they should hold the same, try a "
            "higher strength, or the other method."
        )
    if len(outcome.merged):
        cautions.append(
            f"In {first_few(map(repr, samples[outcome.merged]))}, about {outcome.n_merged:,} cells "
            "were merged with cells that lay further from them than types usually do. That is "
            "right for a treated state or another protocol. But if the samples share almost no "
            "types, as after sorting, or each has its own, such as a tumour, different types now "
            f"lie on top of each other. To see which, cluster a graph with use_rep={rep!r} too, "
            "and compare the markers."
        )
    return cautions


def add_integration(
    changes: Changes,
    handle: Handle,
    key: str,
    points: Array,
    corrected: Array,
    *,
    cells: Selection,
    params: Mapping[str, Any],
    outcome: Outcome,
) -> None:
    """Add the corrected `points` of some `cells`, and mark what is now out of date.

    Each cell's marks hold the result's checksum, and the cell's first coordinate before and after.
    They survive `anndata.concat`, which drops the record.
    """
    stamp = checksum_of(corrected)
    stamps = np.full(len(points), stamp, np.int32)
    marks = np.column_stack([stamps, _first_bits(points), _first_bits(corrected)])

    record = new_record(
        "integrate",
        params,
        stamp=stamp,
        mixing_before=outcome.mixing_before,
        mixing_after=outcome.mixing_after,
        n_merged=outcome.n_merged,
    )
    uns = {key: record, INTEGRATED_KEY: key}
    # Whichever tool makes a new PCA or graph replaces its record, and so removes the mark.
    for name, mark in (("pca", {"integrated": True}), ("neighbors", {"older_than": key})):
        if isinstance(handle.target.uns.get(name), Mapping):
            uns[name] = {**handle.target.uns[name], **mark}

    changes.put("obsm", key, cells.expand(corrected), replace=_is_ours(handle, key))
    changes.replace(obsm={entry(key, "origin"): cells.expand(marks)}, uns=uns)


def default_integration(handle: Handle) -> str | None:
    """Name the integrated embedding on which to build a graph, and say if one cannot serve."""
    recorded = single(handle.target.uns.get(INTEGRATED_KEY))
    keys = [recorded] if isinstance(recorded, str) else _integrated_keys(handle)
    if not keys:
        return None

    key = keys[0]
    fault = _why_unusable(handle, key) if len(keys) == 1 else "it is one of several"
    if fault is not None:
        logg.warning(
            f"The graph is not built on the integrated embedding {key!r}, because {fault}. If the "
            "samples should be integrated, run ffc.pp.integrate. Otherwise name the embedding "
            "that you want with use_rep=."
        )
        return None
    if recorded is None:
        logg.warning(
            f"The graph is built on the integrated embedding {key!r}, whose record was lost, as by "
            "anndata.concat. Name the samples to refine, explain and the page with "
            f"{argument('batch_key')}."
        )
    return key


def graph_integration_cautions(handle: Handle, graph: FoundGraph) -> list[str]:
    """Warn of a default graph that does not know of the samples' integration."""
    key = single(handle.target.uns.get(INTEGRATED_KEY))
    if key not in handle.target.obsm or graph.source != {"obsp": "connectivities"}:
        return []
    advice = f"Run ffc.pp.neighbors({handle.spelling}) to build one on it."
    if "older_than" in graph.neighbors:
        return [f"The graph is older than the integrated embedding {key!r}. {advice}"]

    took_scanpys_default = graph.neighbors and not (
        graph.param("use_rep") or graph.param("built_on") or graph.param("bbknn")
    )
    if took_scanpys_default:
        return [f"scanpy built the graph without the integrated embedding {key!r}. {advice}"]
    return []


def _first_bits(points: Array) -> Array:
    return points[:, 0].astype(np.float32).view(np.int32)


def _marks(handle: Handle, key: str) -> Array | None:
    """Read an integration's marks. Version 0.5 wrote none."""
    marks = handle.target.obsm.get(entry(key, "origin"))
    return np.asarray(in_memory(marks)) if np.shape(marks)[1:] == (3,) else None


def _integrated_keys(handle: Handle) -> list[str]:
    """List the embeddings that look integrated, by their marks or by our default names."""
    keys = [key for key in handle.target.obsm if _marks(handle, key) is not None]
    return keys or [key for key in _DEFAULT_NAMES if key in handle.target.obsm]


def _why_unusable(handle: Handle, key: str) -> str | None:
    """Say why an integration does not hold for the cells as they are now."""
    if key not in handle.target.obsm:
        return "that is gone"
    record = read_record(handle, key)
    pca = handle.target.uns.get("pca")
    if record and isinstance(pca, Mapping) and "integrated" not in pca:
        return "the PCA was made again after it"

    marks = _marks(handle, key)
    if marks is None:
        return None if record else "nothing records how that was made"
    is_kept = ~left_out(handle)
    stamps, source_bits, _ = marks[is_kept].T
    if (stamps != stamps[0]).any():
        return "these cells were not integrated together"

    source = record["params"]["use_rep"] if record else pca_key(handle.target)
    if isinstance(source, str) and source in handle.target.obsm:
        points = read_embedding(handle, source)[is_kept, :1]
        if (_first_bits(points) != source_bits).any():
            return f"{source!r} is not what it was made from"
    return None


def _is_ours(handle: Handle, key: str) -> bool:
    """Test whether `obsm[key]` is still as an earlier integration wrote it."""
    marks = _marks(handle, key)
    if marks is None or key not in handle.target.obsm:
        return bool(read_record(handle, key))
    points = read_embedding(handle, key)
    return bool(((_first_bits(points) == marks[:, 2]) | np.isnan(points[:, 0])).all())


def integrated_batches(handle: Handle, key: str) -> BatchKey:
    """Name the columns over which the embedding behind the labels `key` was integrated."""
    record = read_record(handle, _embedding_name(handle, key))
    if record.get("tool") != "integrate":
        return None
    names = batch_names(record["params"]["batch_key"])
    if not all(handle.has_column(name) and handle.column(name).notna().all() for name in names):
        return None
    return names[0] if len(names) == 1 else names


def is_integrated(handle: Handle, key: str) -> bool:
    """Test whether the labels `key` come from integrated samples, by any tool."""
    name = _embedding_name(handle, key)
    is_ours = read_record(handle, name).get("tool") == "integrate"
    is_bbknn = graph_behind(handle, key).param("bbknn") is not None
    return is_ours or is_bbknn or bool(_INTEGRATED.search(name))


def _embedding_name(handle: Handle, key: str) -> str:
    choice = embedding_behind(handle, key)
    return "" if choice is None else choice.name
