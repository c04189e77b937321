"""Choose among the files of a folder by their paths: one format, and one view of each run."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from .._runtime.messages import first_few, warn
from .inventory import File, in_use, set_aside
from .market import is_market, list_beside
from .pipelines import PIPELINES, Pipeline, added_parts, any_of
from .stores import is_cellbender

# The word in a list's name that gives its role. The rest of the name ties it to its matrix.
_BARCODES = rf"({any_of('barcodes', 'barcodes?', 'cells')})(?!_x_)(?!s?\.prefix)"
_GENES = rf"({any_of('genes', 'features?', '(?<!_x_)genes')})(?!_bc_)(?!\.names)"
_FILTERING = re.compile(r"[_.-]?(?<![a-z])(unfiltered|filtered|raw)(?![a-z])", re.IGNORECASE)
_ENDING = re.compile(r"(_h5)?\.h5(\.gz)?$|/matrix\.mtx(\.gz)?$|\.gz$")
_ALL_DROPLETS = re.compile(r"raw_(feature|gene|matrix)|(^|/)raw/|(?i:unfiltered)")


def choose(files: Sequence[File], root: Path) -> None:
    """Set aside all that are no samples. Of the rest, some may yet hold the same cells."""
    if files and not files[0].was_found:
        for file in files:
            _find_lists(file)
        return

    if not in_use(files):  # Then a by-product that is a matrix must be meant.
        for file in files:
            file.reason = "" if file.format == "matrix" else file.reason
    _one_of_twins(in_use(files))
    views = [file for pipeline in PIPELINES for file in _other_views(pipeline, in_use(files))]
    parts = {part for file in in_use(files) for part in added_parts(file.path)}
    views = [file for file in views if file.path not in parts]
    if views:
        warn(
            f"{root} holds other counts of the same cells, which were not read: "
            f"{first_few(file.name for file in views)}. To read one, name it."
        )
    _with_lists(files)
    _one_format(files, root)


def _one_of_twins(files: Sequence[File]) -> None:
    """Of files that differ only in being filtered, or in their packing, keep the filtered h5."""
    twins: dict[str, list[File]] = {}
    for file in files:
        twins.setdefault(_FILTERING.sub("", _ENDING.sub("", file.name)), []).append(file)

    def preference(file: File) -> tuple[int, bool, int]:
        rank = ("filtered", "", "unfiltered", "raw").index(filtering(file.name))
        return rank, file.path.suffix != ".h5", len(file.name)

    for group in twins.values():
        # With no filtered twin, "raw" may be part of a sample's name.
        if {filtering(file.name) for file in group} != {"", "raw"}:
            _, *others = sorted(group, key=preference)
            set_aside(others, "It holds all droplets, or another format, of a matrix beside it.")


def filtering(name: str) -> str:
    """Find the last word in a path that says whether empty droplets were removed."""
    return ["", *_FILTERING.findall(name)][-1].lower()


def _other_views(pipeline: Pipeline, files: Sequence[File]) -> list[File]:
    """Keep the best view of each run, and return the others."""
    runs: dict[str, list[tuple[int, File]]] = {}
    for file in files:
        name = f"/{file.name}"
        for rank, view in enumerate(pipeline.views):
            if file.format != "other" and (match := re.search(view, name)):
                runs.setdefault(name[: match.start()], []).append((rank, file))
                if rank and match[0].strip("/"):
                    file.view = f"{pipeline.name}'s {match[0].strip('/')}"
                break

    others = []
    for ranked in runs.values():
        best = min(rank for rank, _ in ranked)
        others += [file for rank, file in ranked if rank > best]
    set_aside(others, f"It holds other counts of the same run of {pipeline.name}.")
    return others


def _with_lists(files: Sequence[File]) -> None:
    """Give each Matrix Market file its lists, which are then no tables of their own."""
    matrices = [file for file in in_use(files) if file.format == "matrix"]
    for file in matrices:
        try:
            _find_lists(file)
        except ValueError as error:
            if not any(other.path.parent in file.path.parent.parents for other in matrices):
                raise
            warn(f"{error} It was passed over.")
            set_aside([file], "It lacks a list of barcodes or of genes.")

    markets = [file.path for file in files if is_market(file.path)]
    lists = {list_beside(path, role) for path in markets for role in (_BARCODES, _GENES)}
    set_aside((file for file in files if file.path in lists), "It lists a matrix's cells or genes.")


def _find_lists(file: File) -> None:
    if not is_market(file.path):
        return
    file.barcodes = list_beside(file.path, _BARCODES)
    file.genes = list_beside(file.path, _GENES)
    if file.barcodes is None or file.genes is None:
        wanted = (
            "genes, such as features.tsv" if file.barcodes else "barcodes, such as barcodes.tsv"
        )
        raise ValueError(f"{file.path} has no list of its own {wanted}, beside it.")


def _one_format(files: Sequence[File], root: Path) -> None:
    """Beside a pipeline's matrices, an h5ad is more often a result than a sample. So is a table."""
    left = in_use(files)
    formats = [file.format for file in left]
    taken = next((name for name in ("matrix", "container", "table") if name in formats), None)
    if taken is None:
        only = f" It has only {first_few(file.name for file in files)}." if files else ""
        raise ValueError(
            f"{root} holds no .mtx, .h5, .h5ad, .loom or table of counts, and is no zarr store."
            + only
        )

    unknown = [file for file in left if file.format == "other"]
    if names := set_aside(unknown, "Its format is not read, or it is a link to no file."):
        warn(
            f"{root} also holds {names}, which cannot be read. "
            "If that holds a sample, unpack it, or save it as an h5ad."
        )
    others = [file for file in in_use(files) if file.format != taken]
    if names := set_aside(others, "The samples come from files of another format."):
        warn(
            f"{root} also holds {names}, of another format. "
            "If that is a sample too, name it as a further input."
        )


def warn_of_mixed_kinds(files: Sequence[File]) -> None:
    """Warn if the files that were found in folders hold counts that were made in different ways."""
    kinds: dict[str, list[str]] = {}
    for file in files:
        kinds.setdefault(_kind_of(file), []).append(file.sample)
    if len(kinds) > 1 and any(file.was_found for file in files):
        listed = "; ".join(f"{first_few(samples)} from {kind}" for kind, samples in kinds.items())
        warn(
            f"The samples come from different kinds of file: {listed}. That may pass for a "
            "difference between them. To choose, name each sample's file in a sheet's column path."
        )


def _kind_of(file: File) -> str:
    if is_cellbender(file.path):
        return "CellBender"
    kind = file.view or {"matrix": "a pipeline's main matrix", "table": "a table"}.get(file.format)
    droplets = ", with all droplets" if _ALL_DROPLETS.search(file.name) else ""
    return f"{kind or 'an h5ad, a zarr or a loom'}{droplets}"
