"""`ffc annotate`: put the names from a page, or from any CSV, into the file."""

import argparse

from .. import pl, tl
from .._data.handle import Handle
from .._data.keys import DEFAULT_KEY, entry
from .._data.naming import cluster_ids
from .._data.results import read_clusters, result_table
from .._data.upgrade import is_record
from .._io.in_place import Original
from .._io.names import NameRow, read_names
from .._io.stores import is_table, read_store
from .._io.write import check_output, check_page, check_spared, replacing_if_free, write


def annotate(args: argparse.Namespace) -> None:
    """Name, merge and discard clusters."""
    if is_table(args.cells) and args.names.suffix.lower() in (".h5ad", ".h5mu", ".zarr"):
        raise ValueError(
            f"The arguments are swapped. The cells go first: ffc annotate {args.names} {args.cells}"
        )
    check_spared(args.output, args.cells, "input", in_place=True)
    check_spared(args.output, args.names, "list of names", in_place=False)
    check_output(args.output, overwrite=args.overwrite)
    if args.report:
        check_page(args.report, [args.cells, args.names], args.output, overwrite=args.overwrite)
    rows = read_names(args.names)

    if not args.cells.exists():
        raise FileNotFoundError(f"{args.cells}: no such file.")
    is_in_place = args.output.exists() and args.output.samefile(args.cells)
    original = Original(args.cells) if is_in_place else None
    data = read_store(args.cells)
    check_output(args.output, overwrite=args.overwrite, data=data)
    if original is not None:
        original.was_read_as(data)

    handle = Handle(data, args.mod)
    refined_key = entry(DEFAULT_KEY, "refined")
    key = args.key or (refined_key if refined_key in handle.target.obs else DEFAULT_KEY)
    rows = _with_true_clusters(rows, handle, key, args)
    discard = [row.cluster for row in rows if row.is_discarded]
    names = {row.cluster: row.name for row in rows if row.name}
    tl.annotate(data, names, discard=discard, key=key, key_added=args.key_added, mod=args.mod)

    def write_cells() -> None:
        table = result_table(handle, args.key_added, [key])
        write(data, table, args.output, overwrite=args.overwrite, original=original)

    if args.report is None:
        write_cells()
    else:
        with replacing_if_free(args.report, overwrite=args.overwrite) as draft:
            pl.report(data, draft, args.key_added, title=args.cells.name, mod=args.mod)
            write_cells()
    _say_what_was_done(handle, key, names, discard, args)


def _with_true_clusters(
    rows: list[NameRow], handle: Handle, key: str, args: argparse.Namespace
) -> list[NameRow]:
    """Take each cluster from the page's identifier, which also shows a CSV of other clusters."""
    labels = read_clusters(handle, key)
    cluster_of = dict(zip(cluster_ids(labels), labels.categories, strict=True))
    identifiers = {row.identifier for row in rows if row.identifier}
    if not identifiers <= set(cluster_of):
        raise ValueError(
            f"{args.names} was made for other clusters than {key!r} in {args.cells}. "
            + _advice(handle, identifiers)
        )

    rows = [row._replace(cluster=cluster_of.get(row.identifier, row.cluster)) for row in rows]
    decided: dict[str, NameRow] = {}
    for row in rows:
        earlier = decided.setdefault(row.cluster, row)
        if (earlier.name, earlier.is_discarded) != (row.name, row.is_discarded):
            raise ValueError(
                f"{args.names}, lines {earlier.line} and {row.line}: the cluster {row.cluster!r} "
                "has two names. A spreadsheet may have changed clusters such as 3,0 into numbers."
            )
        if row.cluster not in labels.categories:
            raise ValueError(
                f"{args.names}, line {row.line}: {key!r} has no cluster {row.cluster!r}. "
                f"It has {labels.categories.to_list()}. Name other clusters with --key."
            )
    return rows


def _advice(handle: Handle, identifiers: set[str]) -> str:
    for name, record in handle.target.uns.items():
        is_labels = is_record(record) and name in handle.target.obs
        if is_labels and identifiers <= set(cluster_ids(handle.labels(name))):
            return f"It fits {name!r}, so pass --key {name}."
    return "Use the file that the page was made from, or name its clusters with --key."


def _say_what_was_done(
    handle: Handle, key: str, names: dict[str, str], discard: list[str], args: argparse.Namespace
) -> None:
    clusters = handle.labels(key)
    n_types = len(handle.labels(args.key_added).categories)
    print(f"{len(clusters.categories):,} clusters of {key} became {n_types:,} in {args.key_added}")
    if discard:
        print(f"{clusters.isin(discard).sum():,} cells were discarded, and have no label")
    unnamed = [name for name in clusters.categories if name not in names and name not in discard]
    if unnamed:
        print(f"These clusters got no name, and keep their own: {' '.join(unnamed)}")
    print(f"Written to {args.output}" + (f" and {args.report}" if args.report else ""))
