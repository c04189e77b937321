"""What each command does."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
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


def cluster(args: argparse.Namespace) -> None:
    """Cluster cells, on a new graph if there is none or one is asked for."""
    options = _pick(args, "flavor", "fire_temp", "resolution", "n_clusters", "n_trials", "min_size")
    Options(**options)
    if args.posterior and args.n_trials == 0:
        raise ValueError("--posterior needs trials, so it does not go with --n-trials 0.")
    if not args.refine and (args.layer or (args.batch_key and not args.report)):
        raise ValueError("--batch-key and --layer go with --refine. Clustering alone reads no genes.")
    if args.report:
        if args.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{args.report}: the page must end in .html.")
        for other, role in ((args.input, "input"), (args.output, "output")):
            check_spared(args.report, other, role, in_place=False)
        check_free(args.report, overwrite=args.overwrite)
    data, original = _read_input(args.input, args)
    handle, graph, common = Handle(data, args.mod), _pick(args, "neighbors_key", "obsp"), _pick(args, "n_jobs", "mod")
    fire = partial(tl.forest_fire, data, key_added=args.key, rng=args.rng, **options, **common)
    rebuild = args.use_rep is not None or args.n_neighbors is not None
    if rebuild and any(graph.values()):
        raise ValueError("--use-rep and --n-neighbors build a graph, so they go with no --obsp or --neighbors-key.")
    if not rebuild:
        try:
            fire(**graph)
        except NoGraphError:
            rebuild = True
    if rebuild:
        size: dict[str, Any] = (
            {} if args.n_neighbors is None else {"n_neighbors": check_count("--n-neighbors", args.n_neighbors, least=2)}
        )
        name = spare_graph_key(handle, args.key)
        if args.use_rep is None and (pca := pca_key(handle.target)):  # So that a narrow X is not taken in its place.
            size["n_pcs"] = handle.target.obsm[pca].shape[1]
        pp.neighbors(data, use_rep=args.use_rep, key_added=name, **size, **common)
        fire(neighbors_key=name)
    levels = {entry(args.key, str(level)): level for level in args.levels}
    if levels:
        tl.tree(data, args.key, **common)
    for name, level in levels.items():
        choice: dict[str, Any] = {"n_clusters" if isinstance(level, int) else "evidence": level}
        tl.cut(data, key=args.key, key_added=name, n_trials=args.n_trials, rng=args.rng, **choice, **common)
    refined = [entry(args.key, "refined")] if args.refine else []
    if refined:
        tl.refine(data, args.key, **_pick(args, "batch_key", "layer", "n_trials", "rng"), **common)
    with replacing_if_free(args.report, overwrite=args.overwrite) if args.report else nullcontext() as draft:
        if draft:
            pl.report(
                data, draft, (refined or [args.key])[0], batch_key=args.batch_key, title=args.input.name, **common
            )
        _write_output(handle, args, [*levels, *refined], original)
    if args.report:
        print(f"Open {args.report} in a browser to review and name them")


def ingest(args: argparse.Namespace) -> None:
    """Label new cells."""
    check_spared(args.output, args.reference, "reference", in_place=False)
    query, original = _read_input(args.query, args, args.reference)
    reference = read(args.reference, _form(args, args.query, args.reference))
    correction = None if args.correction == "none" else args.correction
    options = _pick(args, "key", "use_rep", "batch_key", "layer", "rng", "n_jobs", "mod")
    tl.ingest(query, reference, obs=args.obs or None, correction=correction, **options)
    new, old = open_pair(query, reference, args.mod)
    _write_output(new, args, args.obs or (list(old.target.obs) if is_prepared(old) else []), original)


def reference(args: argparse.Namespace) -> None:
    """Prepare a reference."""
    if args.output.suffix.lower() not in (".h5ad", ".zarr"):
        raise ValueError(f"{args.output}: a prepared reference must end in .h5ad or .zarr.")
    check_spared(args.output, args.input, "whole reference", in_place=False)
    check_free(args.output, overwrite=args.overwrite)
    prepared = tl.reference(
        read(args.input, _form(args, args.input)), **_pick(args, "key", "obs", "use_rep", "n_jobs", "mod")
    )
    write(prepared, prepared.obs, args.output, overwrite=args.overwrite)
    print(f"{prepared.n_obs:,} cells with {', '.join(prepared.obs)}, written to {args.output}")


def demo(args: argparse.Namespace) -> None:
    """Cluster the cells that scanpy ships, and draw them."""
    import matplotlib.pyplot as plt
    from matplotlib.backend_bases import FigureCanvasBase

    path: Path = args.output if args.output.suffix else args.output.with_suffix(".png")
    if (kind := path.suffix[1:].lower()) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path}: the figure must end in .png, .pdf, .svg or another format of matplotlib's.")
    for own in (path, page := path.with_suffix(".html")):
        check_free(own, overwrite=args.overwrite)
    with quietly():
        adata = sc.datasets.pbmc68k_reduced()
    pp.neighbors(adata)
    tl.forest_fire(adata)
    tl.refine(adata)
    key = "forest_fire_refined"
    print(get.summary(adata, key)[["size", "pep", "confused_with", "markers"]].round(2).to_string())
    figure, axes = plt.subplots(1, 2, figsize=(13, 4.8), width_ratios=(1, 1.3), layout="constrained")
    pl.pep(adata, key=key, ax=axes[0])
    pl.tree(adata, key, ax=axes[1], depth=0, title="The tree, with the evidence and a marker for each split")
    with replacing_if_free(path, overwrite=args.overwrite) as draft:
        figure.savefig(draft, format=kind, dpi=110)
    plt.close(figure)
    with replacing_if_free(page, overwrite=args.overwrite) as draft:
        pl.report(adata, draft, key, title="700 blood cells")
    print(f"Clustered {adata.n_obs} blood cells, and saved {path} and {page}")


def _pick(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _form(args: argparse.Namespace, *paths: Path) -> Form:
    given = [name for name in Form._fields if getattr(args, name) and name != "encoding"]
    if given and not any(map(is_table, paths)):
        raise ValueError(f"--{given[0].replace('_', '-')} says how to read a table, and {paths[0]} is none.")
    return Form(**_pick(args, *Form._fields))


def _read_input(path: Path, args: argparse.Namespace, *others: Path) -> tuple[Data, Original | None]:
    check_spared(args.output, path, "input", in_place=True)
    check_output(args.output, overwrite=args.overwrite)
    data = read(path, _form(args, path, *others))
    check_output(args.output, overwrite=args.overwrite, data=data)
    return data, Original(path, data) if args.output.exists() and args.output.samefile(path) else None


def _write_output(
    handle: Handle, args: argparse.Namespace, annotations: Sequence[str], original: Original | None
) -> None:
    table = result_table(handle, args.key, annotations)
    if args.posterior and args.output.suffix.lower() == ".csv":
        posterior = get.posterior(handle.data, args.key, mod=handle.mod)
        table = table.assign(
            **{entry(args.key, f"posterior_{name}"): column.to_numpy() for name, column in posterior.items()}
        )
    write(handle.data, table, args.output, overwrite=args.overwrite, original=original)
    counts = f"{table[args.key].nunique():,} clusters"
    if (refined := entry(args.key, "refined")) in annotations:
        counts += f", refined to {table[refined].nunique():,}"
    print(f"{len(table):,} cells in {counts}, written to {args.output}")
