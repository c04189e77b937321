"""The command line: `ffc cluster`, `ffc ingest` and `ffc demo`."""

from __future__ import annotations

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import scanpy as sc

from . import get, pl, pp, tl
from ._containers import files
from ._containers.graphs import NoGraphError
from ._containers.handle import Data, Handle
from ._containers.keys import DEFAULT_KEY
from ._containers.neighbors import spare_graph_key
from ._containers.reference import open_pair
from ._containers.results import result_table
from ._core.options import Options
from ._core.runtime.checks import check_count
from ._version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A failure is one line on standard error."""
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            args.command(args)
        except KeyboardInterrupt:
            _say("interrupted")
            return 130
        except Exception as error:
            cause = error.args[0] if isinstance(error, KeyError) and error.args else error
            _say(f"error: {str(cause) or type(error).__name__}")
            return 1
    return 0


def run() -> None:
    """Run as a program. A scheduler's SIGTERM is taken as Ctrl-C, so that no draft is left behind."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())


def _say(message: str) -> None:
    print("ffc:", *message.split(), file=sys.stderr)


def _cluster(args: argparse.Namespace) -> None:
    options = _pick(args, "flavor", "fire_temp", "resolution", "n_clusters", "n_trials")
    Options(**options)
    data = _read_input(args.input, args)
    handle, graph = Handle(data, args.mod), _pick(args, "neighbors_key", "obsp")
    cluster = partial(tl.forest_fire, data, key_added=args.key, **options, **_pick(args, "rng", "n_jobs", "mod"))
    rebuild = args.use_rep is not None or args.n_neighbors is not None
    if rebuild and any(graph.values()):
        raise ValueError("--use-rep and --n-neighbors build a graph, so they go with no --obsp or --neighbors-key.")
    if not rebuild:
        try:
            cluster(**graph)
        except NoGraphError:
            rebuild = True
    if rebuild:
        n_neighbors = 15 if args.n_neighbors is None else check_count("--n-neighbors", args.n_neighbors, least=2)
        name = spare_graph_key(handle, args.key)
        pp.neighbors(data, n_neighbors, key_added=name, **_pick(args, "use_rep", "n_jobs", "mod"))
        cluster(neighbors_key=name)
    _write_output(handle, args, ())


def _ingest(args: argparse.Namespace) -> None:
    query, reference = _read_input(args.query, args), files.read(args.reference)
    if args.output.exists() and args.output.samefile(args.reference):
        raise ValueError(f"{args.output} is the reference, which is never changed.")
    correction = None if args.correction == "none" else args.correction
    tl.ingest(
        query,
        reference,
        correction=correction,
        **_pick(args, "obs", "key", "use_rep", "layer", "rng", "n_jobs", "mod"),
    )
    _write_output(open_pair(query, reference, args.mod)[0], args, args.obs)


def _demo(args: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    if args.output.exists() and not args.overwrite:
        raise FileExistsError(f"{args.output} exists already. Pass --overwrite to replace it.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        adata = sc.datasets.pbmc68k_reduced()
    tl.forest_fire(adata)
    print(get.summary(adata).round(2).to_string())
    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    pl.pep(adata, ax=axes[0])
    pl.heat_trace(adata, ax=axes[1])
    pl.posterior(adata, ax=axes[2])
    figure.savefig(args.output, dpi=110)
    plt.close(figure)
    print(f"Clustered {adata.n_obs} blood cells, and saved {args.output}")


def _pick(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _read_input(path: Path, args: argparse.Namespace) -> Data:
    files.check_output(args.output, overwrite=args.overwrite)
    data = files.read(path)
    files.check_output(args.output, overwrite=args.overwrite, data=data)
    return data


def _write_output(handle: Handle, args: argparse.Namespace, annotations: Sequence[str]) -> None:
    table = result_table(handle, args.key, annotations)
    files.write(handle.data, table, args.output, overwrite=args.overwrite)
    print(f"{len(table):,} cells in {table[args.key].nunique():,} clusters, written to {args.output}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ffc", description="Forest Fire Clustering of single cells.")
    parser.add_argument("--version", action="version", version=f"ffc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="an .h5ad, .h5mu, .zarr or per-cell .csv",
    )
    add("--overwrite", "--force", "-f", action="store_true", help="replace OUT if it exists")
    add("--key", "--key-added", default=DEFAULT_KEY, help="the name of the result (default: %(default)s)")
    add("--mod", help="the modality of an h5mu to use")
    add("--seed", "--rng", dest="rng", type=int, default=0, metavar="N", help="default: %(default)s")
    add("--n-jobs", type=int, metavar="N", help="threads (default: the usable cores)")

    cluster = commands.add_parser("cluster", parents=[shared], help="cluster cells, building a graph if there is none")
    cluster.set_defaults(command=_cluster)
    add = cluster.add_argument
    add("input", type=Path, metavar="IN", help="an h5ad, h5mu or zarr")
    add("--fire-temp", type=float, metavar="C", help="hotter gives fewer clusters (default: automatic)")
    add("--resolution", type=float, metavar="R", help="divides the automatic temperature")
    add("--n-clusters", type=int, metavar="N", help="search for this many clusters")
    add("--flavor", choices=("warming", "paper"), default="warming", help="default: %(default)s")
    add("--n-trials", type=int, metavar="N", help="Monte Carlo trials; 0 gives labels only")
    add("--obsp", metavar="KEY", help="use this graph")
    add("--neighbors-key", metavar="KEY", help="use the graph of this sc.pp.neighbors run")
    add("--use-rep", metavar="KEY", help="build a graph on this embedding (default: the PCA)")
    add("--n-neighbors", type=int, metavar="N", help="build a graph with this many neighbours (default: 15)")

    ingest = commands.add_parser("ingest", parents=[shared], help="label new cells by a clustered reference")
    ingest.set_defaults(command=_ingest)
    add = ingest.add_argument
    add("query", type=Path, metavar="QUERY", help="the new cells")
    add("reference", type=Path, metavar="REFERENCE", help="clustered cells")
    add("--obs", nargs="+", action="extend", default=[], metavar="COLUMN", help="annotations to carry over")
    add("--use-rep", metavar="KEY", help="an embedding that both share (default: project the genes)")
    add("--correction", choices=("mnn", "none"), default="mnn", help="default: %(default)s")
    add("--layer", help="read the query's genes from this layer")

    demo = commands.add_parser("demo", help="cluster the blood cells that scanpy ships, and save a figure")
    demo.set_defaults(command=_demo)
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("forest_fire.png"),
        metavar="OUT",
        help="default: %(default)s",
    )
    demo.add_argument("--overwrite", "--force", "-f", action="store_true", help="replace OUT if it exists")
    return parser
