"""The options of each command. So that `--help` is quick, this imports no tool."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._data.keys import DEFAULT_KEY
from .._version import __version__

# An option that takes several values, and may be repeated.
_LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}
_VALUES = ("counts", "log", "log2", "log10", "other")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line. Bad usage ends the program."""
    parser = _new_parser()
    args, unread = parser.parse_known_args(argv)
    if any(word.startswith("-") for word in unread) or (unread and args.command != "ingest"):
        parser.error(f"unrecognized arguments: {' '.join(unread)}")
    # Options may stand between the query and the reference, which argparse cannot follow.
    if unread:
        paths = [*args.query, args.reference, *map(Path, unread)]
        args.query = paths[:-1]
        args.reference = paths[-1]

    # One column is recorded as its name, and not as a list.
    if len(getattr(args, "batch_key", None) or ()) == 1:
        [args.batch_key] = args.batch_key
    return args


def _new_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ffc", description="Forest Fire Clustering of single cells."
    )
    parser.add_argument("--version", action="version", version=f"ffc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _describe_cluster(
        commands.add_parser(
            "cluster", help="cluster cells, from their counts or from any later step"
        )
    )
    _describe_annotate(commands.add_parser("annotate", help="put the page's names into the file"))
    _describe_ingest(commands.add_parser("ingest", help="label new cells by a reference"))
    _describe_reference(
        commands.add_parser("reference", help="prepare a reference once, for ingest")
    )
    _describe_demo(
        commands.add_parser(
            "demo",
            help="take 700 blood cells from their counts to named types, a figure and a page",
        )
    )
    return parser


def _describe_cluster(parser: argparse.ArgumentParser) -> None:
    _add_result_options(parser)
    _add_gene_options(parser)
    _add_table_options(parser)

    add = parser.add_argument
    add(
        "input",
        nargs="*",
        type=Path,
        metavar="IN",
        help="a folder, h5 or loom file of counts; an h5ad, h5mu or zarr; or a table of counts "
        "or of dimensions. Several inputs are samples",
    )
    add(
        "--integrate-with",
        dest="integrate",
        choices=("mnn", "harmony"),
        help="integrate the samples. Harmony needs harmonypy, which is under the GPL",
    )
    add("--integrate", action="store_const", const="harmony", help="--integrate-with harmony")
    add(
        "--fire-temp",
        type=float,
        metavar="C",
        help="hotter gives fewer clusters (default: automatic)",
    )
    add("--resolution", type=float, metavar="R", help="higher gives more clusters (default: 1)")
    add("--n-clusters", type=int, metavar="N", help="this many clusters")
    add("--min-size", type=int, metavar="N", help="smaller clusters join a neighbour (default: 10)")
    add(
        "--levels",
        **_LIST,
        type=_level,
        default=[],
        metavar="LEVEL",
        help="also write cuts of the tree, as KEY_LEVEL: a number of clusters, gap or gradient",
    )
    add(
        "--refine",
        action="store_true",
        help="also refine the clusters on their own genes, as KEY_refined",
    )
    add(
        "--batch-key",
        action="append",
        metavar="COLUMN",
        help="the samples, for --integrate-with, --refine and --report. Repeat it for several",
    )
    add(
        "--ignore",
        nargs="*",
        action="extend",
        metavar="NAME",
        help="sets of genes, genes or flags in var that make no cluster and are no markers. The "
        "word 'default' stands for mitochondrial, ribosomal, sex, stress, receptor and spike-in, "
        "and 'cell cycle' is known too. With no name, all genes are kept",
    )
    add(
        "--report",
        type=Path,
        metavar="PAGE",
        help="also write an .html page on which to review and name the clusters",
    )
    add("--genes", **_LIST, metavar="GENE", help="genes for the page to show beside the markers")
    add(
        "--markers",
        type=Path,
        metavar="FILE",
        help="lists of markers, from which the column suggested names the clusters. "
        "The page offers those names",
    )
    add("--flavor", choices=("warming", "paper"), default="warming", help="default: %(default)s")
    add("--n-trials", type=int, metavar="N", help="Monte Carlo trials; 0 gives labels only")
    add("--obsp", metavar="KEY", help="use this graph")
    add("--neighbors-key", metavar="KEY", help="use the graph of this sc.pp.neighbors run")
    add("--use-rep", metavar="KEY", help="build a graph on this embedding (default: the PCA)")
    add(
        "--n-neighbors",
        type=int,
        metavar="N",
        help="build a graph with this many neighbours (default: 15)",
    )


def _describe_annotate(parser: argparse.ArgumentParser) -> None:
    _add_output_options(parser, required=True, help="an .h5ad, .h5mu, .zarr or per-cell .csv")

    add = parser.add_argument
    add("cells", type=Path, metavar="CELLS", help="the clustered cells: an h5ad, h5mu or zarr")
    add(
        "names",
        type=Path,
        metavar="NAMES",
        help="the page's CSV, or any with the columns cluster and name",
    )
    add("--key", help="the clusters (default: the refined ones, if there are any)")
    add("--key-added", default="cell_type", metavar="KEY", help="default: %(default)s")
    add("--report", type=Path, metavar="PAGE", help="also write an .html page of the named types")
    add("--mod", help="the modality of an h5mu to use")


def _describe_ingest(parser: argparse.ArgumentParser) -> None:
    _add_result_options(parser)
    _add_gene_options(parser)
    _add_table_options(parser)

    add = parser.add_argument
    add("query", nargs="+", type=Path, metavar="QUERY", help="the new cells, as for cluster")
    add(
        "reference",
        type=Path,
        metavar="REFERENCE",
        help="cells with clusters or annotations, or a prepared reference",
    )
    add("--obs", **_LIST, default=[], metavar="COLUMN", help="annotations to carry over")
    add(
        "--use-rep", metavar="KEY", help="an embedding that both share (default: project the genes)"
    )
    add("--correction", choices=("mnn", "none"), default="mnn", help="default: %(default)s")
    add(
        "--batch-key",
        action="append",
        metavar="COLUMN",
        help="correct each batch of the query apart. Repeat it for several columns",
    )


def _describe_reference(parser: argparse.ArgumentParser) -> None:
    _add_output_options(parser, required=True, help="an .h5ad or .zarr")
    _add_gene_options(parser)
    _add_table_options(parser)

    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="cells with clusters or annotations")
    add("--obs", **_LIST, default=[], metavar="COLUMN", help="annotations that queries are to get")
    add("--key", default=DEFAULT_KEY, help="the clusters (default: %(default)s)")
    add(
        "--use-rep", metavar="KEY", help="the embedding to map into (default: that of the clusters)"
    )
    add("--mod", help="the modality of an h5mu to use")
    add("--n-jobs", type=int, metavar="N", help="threads (default: the usable cores)")


def _describe_demo(parser: argparse.ArgumentParser) -> None:
    _add_output_options(parser, default=Path("forest_fire.png"), help="default: %(default)s")


def _add_output_options(parser: argparse.ArgumentParser, **output: Any) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="OUT", **output)
    add("--overwrite", "--force", "-f", action="store_true", help="replace OUT if it exists")


def _add_result_options(parser: argparse.ArgumentParser) -> None:
    """Add what the commands that label cells share."""
    _add_output_options(parser, required=True, help="an .h5ad, .h5mu, .zarr or per-cell .csv")
    add = parser.add_argument
    add(
        "--key",
        "--key-added",
        default=DEFAULT_KEY,
        help="the name of the result (default: %(default)s)",
    )
    add("--mod", help="the modality of an h5mu to use")
    add(
        "--seed", "--rng", dest="rng", type=int, default=0, metavar="N", help="default: %(default)s"
    )
    add("--n-jobs", type=int, metavar="N", help="threads (default: the usable cores)")
    add(
        "--min-genes",
        type=int,
        metavar="N",
        help="leave out droplets with fewer genes. They stay in the output, with no label",
    )
    add("--drop-left-out", action="store_true", help="do not write those droplets at all")
    add(
        "--samples",
        type=Path,
        metavar="SHEET",
        help="a table with a row for each sample, whose columns go to obs. A column path "
        "names each sample's file, in place of the inputs",
    )
    add(
        "--posterior",
        action="store_true",
        help="add a column for each cluster's posterior to a CSV",
    )


def _add_gene_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "genes", "Each overrides what the file itself shows."
    ).add_argument
    add("--layer", help="read this layer, or X (default: counts or logs in X, raw or 'counts')")
    add("--values", choices=_VALUES, help="what that matrix holds")
    add("--gene-symbols", metavar="COLUMN", help="the column of var that holds the symbols")


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    description = "Each overrides a guess. A COLUMN is a name, or a number from 1."
    add = parser.add_argument_group("tables", description).add_argument
    add("--rows", choices=("genes", "cells"), help="what the rows of a table of counts are")
    add("--cell-names", metavar="COLUMN", help="the column that names the cells, or none")
    add("--dimensions", **_LIST, metavar="COLUMN", help="use only these; the others go to obs")
    add("--not-dimensions", **_LIST, metavar="COLUMN", help="keep these in obs")
    add("--header", choices=("yes", "no"), help="whether the first row names the columns")
    add(
        "--decimal",
        choices=("point", "comma"),
        help="the decimal mark; the other may set thousands apart",
    )
    add("--delimiter", type=_delimiter, metavar="MARK", help="one character, or tab")
    add("--encoding", metavar="NAME", help="of a table that is not UTF-8, UTF-16 or cp1252")


def _delimiter(text: str) -> str:
    if text in ("tab", "\\t"):
        return "\t"
    if len(text) == 1:
        return text
    raise argparse.ArgumentTypeError(f"{text!r} is neither one character nor 'tab'")


def _level(text: str) -> int | str:
    if text in ("gap", "gradient"):
        return text
    if text.isdecimal() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(
        f"{text!r} is neither a number of clusters, 'gap' nor 'gradient'"
    )
