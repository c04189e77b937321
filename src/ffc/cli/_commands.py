"""What each command does."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scanpy as sc

from .. import get, pl, pp, tl
from .._containers.handle import Data, Handle
from .._containers.inputs.arrays import pca_key
from .._containers.inputs.graph import NoGraphError
from .._containers.keys import entry
from .._containers.queries.prepared import is_prepared
from .._containers.queries.reference import open_pair
from .._containers.results.neighbors import spare_graph_key
from .._containers.results.reading import result_table
from .._core.options import Options
from .._core.runtime.checks import check_count
from ._in_place import Original
from ._inputs import is_table, quietly, read
from ._outputs import check_free, check_output, check_spared, replacing_if_free, write
from ._tables import Form

_GENE_OPTIONS = ("layer", "values", "gene_symbols")
_CLUSTERING_OPTIONS = ("flavor", "fire_temp", "resolution", "n_clusters", "n_trials", "min_size")


def cluster(args: argparse.Namespace) -> None:
    """Cluster cells, on a new graph if there is none or one is asked for."""
    _check_cluster_options(args)
    data, original = _read_input(args.input, args)
    handle = Handle(data, args.mod)

    _run_forest_fire(handle, args)
    more_keys = _cut_levels(data, args)
    final_key = args.key
    if args.refine:
        options = _pick(args, *_GENE_OPTIONS, "batch_key", "n_trials", "rng", "n_jobs", "mod")
        tl.refine(data, args.key, **options)
        final_key = entry(args.key, "refined")
        more_keys.append(final_key)

    if args.report is None:
        _write_output(handle, args, more_keys, original)
        return
    # The page stays a draft until the output is written, so that a failure leaves neither.
    with replacing_if_free(args.report, overwrite=args.overwrite) as draft:
        options = _pick(args, "batch_key", "n_jobs", "mod")
        if not args.refine:  # Otherwise the page reads what refine did.
            options.update(_pick(args, *_GENE_OPTIONS))
        pl.report(data, draft, final_key, title=args.input.name, **options)
        _write_output(handle, args, more_keys, original)
    print(f"Open {args.report} in a browser to review and name them")


def _check_cluster_options(args: argparse.Namespace) -> None:
    """Refuse bad options before a large file is read."""
    Options(**_pick(args, *_CLUSTERING_OPTIONS))
    if args.posterior and args.n_trials == 0:
        raise ValueError("--posterior needs trials, so it does not go with --n-trials 0.")
    if not (args.refine or args.report) and (args.layer or args.batch_key):
        raise ValueError(
            "--batch-key and --layer go with --refine or --report. Clustering alone reads no genes."
        )
    if args.report:
        if args.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{args.report}: the page must end in .html.")
        check_spared(args.report, args.input, "input", in_place=False)
        check_spared(args.report, args.output, "output", in_place=False)
        check_free(args.report, overwrite=args.overwrite)


def _run_forest_fire(handle: Handle, args: argparse.Namespace) -> None:
    options = _pick(args, *_CLUSTERING_OPTIONS, "rng", "n_jobs", "mod")
    wants_new_graph = args.use_rep is not None or args.n_neighbors is not None
    if wants_new_graph and (args.neighbors_key or args.obsp):
        raise ValueError(
            "--use-rep and --n-neighbors build a graph, "
            "so they go with no --obsp or --neighbors-key."
        )

    if not wants_new_graph:
        try:
            graph = _pick(args, "neighbors_key", "obsp")
            tl.forest_fire(handle.data, key_added=args.key, **graph, **options)
            return
        except NoGraphError:
            pass
    neighbors_key = _build_graph(handle, args)
    tl.forest_fire(handle.data, key_added=args.key, neighbors_key=neighbors_key, **options)


def _build_graph(handle: Handle, args: argparse.Namespace) -> str:
    """Build a graph beside any that is there, and return its key."""
    options = _pick(args, "use_rep", "n_jobs", "mod")
    if args.n_neighbors is not None:
        options["n_neighbors"] = check_count("--n-neighbors", args.n_neighbors, least=2)
    pca = pca_key(handle.target)
    if args.use_rep is None and pca:  # So that a narrow X is not taken in its place.
        options["n_pcs"] = handle.target.obsm[pca].shape[1]

    key = spare_graph_key(handle, args.key)
    pp.neighbors(handle.data, key_added=key, **options)
    return key


def _cut_levels(data: Data, args: argparse.Namespace) -> list[str]:
    """Cut the tree at each of `--levels`, and return the keys of the cuts."""
    levels = {entry(args.key, str(level)): level for level in args.levels}
    if levels:
        tl.tree(data, args.key, **_pick(args, "n_jobs", "mod"))

    options = _pick(args, "key", "n_trials", "rng", "n_jobs", "mod")
    for key_added, level in levels.items():
        if isinstance(level, int):
            tl.cut(data, n_clusters=level, key_added=key_added, **options)
        else:
            tl.cut(data, evidence=level, key_added=key_added, **options)
    return list(levels)


def ingest(args: argparse.Namespace) -> None:
    """Label new cells."""
    check_spared(args.output, args.reference, "reference", in_place=False)
    query, original = _read_input(args.query, args, args.reference)
    reference = read(args.reference, _table_form(args, args.query, args.reference))

    tl.ingest(
        query,
        reference,
        obs=args.obs or None,
        correction=None if args.correction == "none" else args.correction,
        **_pick(args, "key", "use_rep", "batch_key", *_GENE_OPTIONS, "rng", "n_jobs", "mod"),
    )

    handle, reference_handle = open_pair(query, reference, args.mod)
    annotations = args.obs
    if not annotations and is_prepared(reference_handle):
        annotations = list(reference_handle.target.obs)
    _write_output(handle, args, annotations, original)


def reference(args: argparse.Namespace) -> None:
    """Prepare a reference."""
    if args.output.suffix.lower() not in (".h5ad", ".zarr"):
        raise ValueError(f"{args.output}: a prepared reference must end in .h5ad or .zarr.")
    check_spared(args.output, args.input, "whole reference", in_place=False)
    check_free(args.output, overwrite=args.overwrite)

    data = read(args.input, _table_form(args, args.input))
    options = _pick(args, "key", "obs", "use_rep", *_GENE_OPTIONS, "n_jobs", "mod")
    prepared = tl.reference(data, **options)
    write(prepared, prepared.obs, args.output, overwrite=args.overwrite)
    print(f"{prepared.n_obs:,} cells with {', '.join(prepared.obs)}, written to {args.output}")


def demo(args: argparse.Namespace) -> None:
    """Cluster the cells that scanpy ships, and draw them."""
    import matplotlib.pyplot as plt
    from matplotlib.backend_bases import FigureCanvasBase

    path: Path = args.output if args.output.suffix else args.output.with_suffix(".png")
    file_format = path.suffix[1:].lower()
    if file_format not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"{path}: the figure must end in .png, .pdf, .svg or another format of matplotlib's."
        )
    page = path.with_suffix(".html")
    check_free(path, overwrite=args.overwrite)
    check_free(page, overwrite=args.overwrite)

    with quietly():
        adata = sc.datasets.pbmc68k_reduced()
    pp.neighbors(adata)
    tl.forest_fire(adata)
    tl.refine(adata)
    key = "forest_fire_refined"
    print(get.summary(adata, key)[["size", "pep", "confused_with", "markers"]].round(2).to_string())

    figure, axes = plt.subplots(
        1, 2, figsize=(13, 4.8), width_ratios=(1, 1.3), layout="constrained"
    )
    pl.pep(adata, key=key, ax=axes[0])
    title = "The tree, with the evidence and a marker for each split"
    pl.tree(adata, key, ax=axes[1], depth=0, title=title)
    with replacing_if_free(path, overwrite=args.overwrite) as draft:
        figure.savefig(draft, format=file_format, dpi=110)
    plt.close(figure)

    with replacing_if_free(page, overwrite=args.overwrite) as draft:
        pl.report(adata, draft, key, title="700 blood cells")
    print(f"Clustered {adata.n_obs} blood cells, and saved {path} and {page}")


def _pick(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _table_form(args: argparse.Namespace, *paths: Path) -> Form:
    """Gather the options for tables, which are refused if none of `paths` is one."""
    given = [name for name in Form._fields if getattr(args, name) and name != "encoding"]
    if given and not any(is_table(path) for path in paths):
        flag = "--" + given[0].replace("_", "-")
        raise ValueError(f"{flag} says how to read a table, and {paths[0]} is none.")
    return Form(**_pick(args, *Form._fields))


def _read_input(
    path: Path, args: argparse.Namespace, *others: Path
) -> tuple[Data, Original | None]:
    """Read the cells. If they are to be written in place, also note what the file held."""
    check_spared(args.output, path, "input", in_place=True)
    check_output(args.output, overwrite=args.overwrite)
    data = read(path, _table_form(args, path, *others))
    check_output(args.output, overwrite=args.overwrite, data=data)

    is_in_place = args.output.exists() and args.output.samefile(path)
    return data, Original(path, data) if is_in_place else None


def _write_output(
    handle: Handle, args: argparse.Namespace, annotations: Sequence[str], original: Original | None
) -> None:
    table = result_table(handle, args.key, annotations)
    if args.posterior and args.output.suffix.lower() == ".csv":
        posterior = get.posterior(handle.data, args.key, mod=handle.mod)
        columns = {
            entry(args.key, f"posterior_{name}"): column.to_numpy()
            for name, column in posterior.items()
        }
        table = table.assign(**columns)
    write(handle.data, table, args.output, overwrite=args.overwrite, original=original)

    counts = f"{table[args.key].nunique():,} clusters"
    refined_key = entry(args.key, "refined")
    if refined_key in annotations:
        counts += f", refined to {table[refined_key].nunique():,}"
    print(f"{len(table):,} cells in {counts}, written to {args.output}")
