"""`ffc cluster`: take cells through whichever steps they still need."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

from .. import get, pl, pp, tl
from .._data.call import left_out
from .._data.columns import read_samples
from .._data.embedding import pca_key
from .._data.findings import batch_cautions
from .._data.graph import GraphArguments, NoGraphError, find_graph, spare_graph_key
from .._data.handle import Handle
from .._data.keys import entry
from .._data.upgrade import read_record
from .._data.writing import Changes
from .._fire.pipeline import Options
from .._graph.integrate import require_harmony
from .._io.marker_lists import read_marker_lists
from .._io.write import check_page, check_spared, replacing_if_free
from .._runtime.arguments import check_count
from .._runtime.messages import warn
from ..pl._report._genes import find_asked_genes
from ._cells import GENE_OPTIONS, MARKER_OPTIONS, Cells, pick

_SUGGESTED = "suggested"
_CLUSTERING_OPTIONS = ("flavor", "fire_temp", "resolution", "n_clusters", "n_trials", "min_size")


def cluster(args: argparse.Namespace) -> None:
    """Cluster cells, after a PCA and a graph if they have none."""
    _check_options(args)
    lists = None if args.markers is None else read_marker_lists(args.markers)
    cells = Cells(args.input, args)
    if args.integrate:
        args.batch_key = _batches_to_integrate(cells, args)
    if args.genes:  # So that a misspelt one is refused before the work.
        find_asked_genes(cells.whole, cells.genes, args.genes)

    graph = _prepare_graph(cells, args)
    data = cells.kept.data
    shared = {"n_jobs": args.n_jobs, "mod": cells.kept.mod}
    tl.forest_fire(
        data, key_added=args.key, **graph, **pick(args, *_CLUSTERING_OPTIONS, "rng"), **shared
    )
    more_keys = _cut_levels(cells.kept, args)

    refined_key = None
    if args.refine:
        tl.refine(
            data, args.key, **pick(args, *MARKER_OPTIONS, "batch_key", "n_trials", "rng"), **shared
        )
        refined_key = entry(args.key, "refined")
        more_keys.append(refined_key)
    elif args.report is None:  # Refining and the page say it themselves.
        labels = cells.kept.labels(args.key)
        warn(*batch_cautions(cells.kept, args.key, labels, args.batch_key))

    if lists is not None:
        _suggest_names(cells.kept, refined_key or args.key, lists, args)
        more_keys.append(_SUGGESTED)

    if args.report is None:
        cells.write(more_keys, refined_key=refined_key)
        return

    # The page stays a draft until the output is written, so that a failure leaves neither.
    with replacing_if_free(args.report, overwrite=args.overwrite) as draft:
        genes = {} if args.refine else pick(args, *MARKER_OPTIONS)  # It reads what refine did.
        title = ", ".join(path.resolve().name for path in args.input[:3] or [args.samples])
        if cells.are_joined:
            title = f"{cells.whole.column('sample').nunique()} samples"
        pl.report(
            data,
            draft,
            refined_key or args.key,
            title=title,
            genes=args.genes,
            markers=lists,
            batch_key=args.batch_key,
            **genes,
            **shared,
        )
        cells.write(more_keys, refined_key=refined_key)
    print(f"Open {args.report} in a browser to review and name them")


def _suggest_names(
    handle: Handle, key: str, lists: dict[str, list[str]], args: argparse.Namespace
) -> None:
    options = pick(args, *GENE_OPTIONS, "n_jobs")
    names = get.suggestions(handle.data, lists, key, mod=handle.mod, **options)["name"]
    column = pd.Categorical(names.to_numpy(object)).take(handle.labels(key).codes, allow_fill=True)

    changes = Changes(handle)
    changes.put("obs", _SUGGESTED, column, replace=False)
    changes.write()
    print(f"Suggested a name for {names.notna().sum():,} of {len(names):,} clusters")


def _check_options(args: argparse.Namespace) -> None:
    """Refuse bad options before a large file is read."""
    Options(**pick(args, *_CLUSTERING_OPTIONS))
    if args.posterior and args.n_trials == 0:
        raise ValueError("--posterior needs trials, so it does not go with --n-trials 0.")
    if args.batch_key and not (args.refine or args.report or args.integrate):
        raise ValueError("--batch-key goes with --refine, --report or --integrate.")
    if _wants_new_graph(args) and (args.neighbors_key or args.obsp):
        raise ValueError(
            "--use-rep, --n-neighbors, --integrate and --min-genes build a graph, "
            "so they go with no --obsp or --neighbors-key."
        )
    if args.n_neighbors is not None:
        check_count("--n-neighbors", args.n_neighbors, least=2)
    if args.integrate == "harmony":
        require_harmony()

    if args.markers:
        check_spared(args.output, args.markers, "list of markers", in_place=False)
    if args.report:
        check_page(args.report, args.input, args.output, overwrite=args.overwrite)
    elif args.genes:
        raise ValueError("--genes goes with --report.")


def _wants_new_graph(args: argparse.Namespace) -> bool:
    return {args.integrate, args.use_rep, args.n_neighbors, args.min_genes} != {None}


def _batches_to_integrate(cells: Cells, args: argparse.Namespace) -> str | list[str]:
    batch_key = args.batch_key or cells.sample_key
    if batch_key is None and "sample" in cells.whole.target.obs:
        batch_key = "sample"
    if batch_key is None or len(read_samples(cells.whole, batch_key).categories) < 2:
        raise ValueError(
            "--integrate needs samples: pass several inputs, or name their column with --batch-key."
        )
    return batch_key


def _prepare_graph(cells: Cells, args: argparse.Namespace) -> dict[str, Any]:
    """Build a graph unless one serves, and return the arguments that name it."""
    if not _wants_new_graph(args) and _has_graph(cells.whole, args):
        _refuse_unused_layer(args)
        return pick(args, "neighbors_key", "obsp")

    has_embedding = args.use_rep is not None or pca_key(cells.whole.target) is not None
    # A new threshold may take in droplets that the PCA of an earlier run left out.
    if args.use_rep is None and args.min_genes is not None and left_out(cells.whole).any():
        has_embedding = False
    needs_pca = not has_embedding and cells.genes is not None and cells.genes.needs_pca
    if needs_pca or args.min_genes is not None or left_out(cells.whole).any():
        cells.leave_out_empty()

    handle = cells.kept
    shared = {"n_jobs": args.n_jobs, "mod": handle.mod}
    if needs_pca:
        batch_key = args.batch_key if args.integrate else None
        pp.pca(handle.data, batch_key=batch_key, **pick(args, *MARKER_OPTIONS), **shared)
        print(f"Computed a PCA of {handle.target.uns['pca']['source']}")
    elif args.min_genes is None:
        _refuse_unused_layer(args)

    options: dict[str, Any] = {
        "use_rep": _integrate(handle, args) if args.integrate else args.use_rep
    }
    if args.n_neighbors is not None:
        options["n_neighbors"] = args.n_neighbors
    pca = pca_key(handle.target)
    if options["use_rep"] is None and pca:  # So that a narrow X is not taken in its place.
        options["n_pcs"] = handle.target.obsm[pca].shape[1]

    key = spare_graph_key(handle, args.key)
    pp.neighbors(handle.data, key_added=key, **options, **shared)
    return {"neighbors_key": key}


def _has_graph(handle: Handle, args: argparse.Namespace) -> bool:
    try:
        find_graph(handle, GraphArguments(neighbors_key=args.neighbors_key, obsp=args.obsp))
    except NoGraphError:
        return False
    return True


def _refuse_unused_layer(args: argparse.Namespace) -> None:
    if args.layer and not (args.refine or args.report):
        raise ValueError(
            "These cells have their embedding, so clustering reads no genes. "
            "--layer goes with --refine or --report."
        )


def _integrate(handle: Handle, args: argparse.Namespace) -> str:
    """Correct the embedding, and return the name of the result."""
    key = f"X_pca_{args.integrate}"
    if key in handle.target.obsm and not read_record(handle, key):  # The user's own
        key = entry(args.key, args.integrate)
    pp.integrate(
        handle.data,
        args.batch_key,
        method=args.integrate,
        use_rep=args.use_rep or pca_key(handle.target) or "X",
        key_added=key,
        mod=handle.mod,
        **pick(args, "rng", "n_jobs"),
    )
    n_samples = len(read_samples(handle, args.batch_key).categories)
    print(
        f"Integrated {n_samples:,} samples with {'MNN' if args.integrate == 'mnn' else 'Harmony'}"
    )
    return key


def _cut_levels(handle: Handle, args: argparse.Namespace) -> list[str]:
    """Cut the tree at each of `--levels`, and return the keys of the cuts."""
    levels = {entry(args.key, str(level)): level for level in args.levels}
    if levels:
        tl.tree(handle.data, args.key, n_jobs=args.n_jobs, mod=handle.mod)

    options = pick(args, "key", "n_trials", "rng", "n_jobs")
    for key_added, level in levels.items():
        where = {"n_clusters" if isinstance(level, int) else "evidence": level}
        tl.cut(handle.data, key_added=key_added, mod=handle.mod, **where, **options)
    return list(levels)
