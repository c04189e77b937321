"""One page on which clusters are reviewed and named."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from ..._data.call import Call
from ..._data.columns import BatchKey
from ..._data.genes import GeneArguments
from ..._data.handle import Data
from ..._data.keys import FIRST_CLUSTERS
from ..._data.names import Ignore
from ..._genes.values import Declared
from ..._io.marker_lists import MarkerLists, read_marker_lists
from ..._io.write import replacing
from ._content import Request, content

# These become one module, in which `page.js` starts the rest.
_SCRIPTS = (
    "elements",
    "colors",
    "view",
    "cells",
    "genes",
    "dots",
    "search",
    "csv",
    "names",
    "naming",
    "suggestions",
    "doubts",
    "details",
    "table",
    "page",
)


def report(
    data: Data,
    path: str | PathLike[str],
    key: str = FIRST_CLUSTERS,
    *,
    genes: str | Sequence[str] | None = None,
    names: Mapping[Any, str] | str | None = None,
    markers: MarkerLists | None = None,
    basis: str | None = None,
    obs: str | Sequence[str] | None = None,
    batch_key: BatchKey = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Declared | None = None,
    gene_symbols: str | Literal[False] | None = None,
    ignore: Ignore = None,
    title: str | None = None,
    n_jobs: int | None = None,
    mod: str | None = None,
) -> None:
    """Write one HTML file in which anyone can review the clusters and name them.

    It links the UMAP, the tree, a table of the clusters and a dot plot, and hands the names back as
    a call of :func:`ffc.tl.annotate` and as a CSV. It needs no server, and makes no request. A
    missing UMAP, tree or markers are computed for the page alone, so `data` stays as it is.

    Parameters
    ----------
    data
        An AnnData or a MuData. Of a large one, about 30,000 cells are drawn, with every small
        cluster.
    path
        The file. One that exists is replaced whole, or not at all.
    key
        The column of `obs` that holds the clusters.
    genes
        Genes or antibodies to show beside the markers.
    names
        Names to start from: a mapping from clusters, or a column of `obs`, whose commonest value in
        each cluster is taken.
    markers
        Lists of markers, as for :func:`ffc.get.suggestions`. The page offers the names that follow
        from them, and its dot plot shows them by type.
    basis
        The embedding. By default the UMAP or a t-SNE.
    obs
        The columns that the page holds, and that cells can be coloured by. By default up to 20 that
        are no identifiers. With `[]`, it holds no name or value of any. It never holds the cells'
        names.
    batch_key
        The column whose mix is shown for each cluster. By default that of
        :func:`ffc.pp.integrate`, or the first of `obs` that is named like a sample. Of several
        columns, each combination is a batch.
    layer, use_raw, values, gene_symbols, ignore
        As in :func:`ffc.tl.explain`. By default, those with which the markers were found.
    title
        The page's title.
    n_jobs, mod
        As in :func:`ffc.tl.forest_fire`.
    """
    call = Call(data, mod, key=key, writes=False, n_jobs=n_jobs)
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as cells.html.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist.")

    arguments = GeneArguments(layer, use_raw, values, gene_symbols, ignore)
    lists = None if markers is None else read_marker_lists(markers)
    gathered = content(call, Request(basis, obs, batch_key, genes, names, lists, arguments))
    as_json = json.dumps(gathered, allow_nan=False, separators=(",", ":"))
    parts = {
        "title": escape(f"Clusters in {call.key}" if title is None else str(title)),
        "style": _read("page.css"),
        "content": as_json.replace("<", "\\u003c"),  # So that no name can end the element.
        "script": "\n".join(_read(f"{name}.js") for name in _SCRIPTS),
    }
    # In one pass, so that a user's text that looks like a placeholder stays as it is.
    page = re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], _read("page.html"))
    with replacing(path) as draft:
        draft.write_text(page, "utf-8", "xmlcharrefreplace")


def _read(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")
