"""Find the matrices that a path holds, and the lists that belong to each."""

import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .._core.runtime.checks import first_few
from .containers import is_table, is_zarr_store
from .h5 import holds_counts
from .tables import holds_expression
from .views import one_view_by_layout

# The word in a file's name that gives its role. The rest of the name ties it to its matrix.
_MATRIX = re.compile(r"(count_matrix|matrix|counts?|dge)?\.mtx(\.gz)?$", re.IGNORECASE)
_LIST_ENDING = r"\.(tsv|txt|csv)(\.gz)?$"
_BARCODES = re.compile(
    r"(barcodes?|cell_metadata|cells|(?<=mat_)rows)(?!_x_)(?!s?\.prefix)", re.IGNORECASE
)
_GENES = re.compile(
    r"(all_genes|features?|(?<!_x_)genes|(?<=mat_)cols)(?!_bc_)(?!\.names)", re.IGNORECASE
)
_GENE_NAMES = re.compile(r"genes\.names", re.IGNORECASE)
_PREFIXES = re.compile(r"barcodes\.prefix", re.IGNORECASE)
# Of several matrices over the same lists, this one holds all the counts.
_MAIN_MATRIX = re.compile(r"(matrix|dge|cells_x_genes(\.total)?)\.mtx", re.IGNORECASE)
_CONTAINERS = (".h5ad", ".loom", ".zarr")
# Cell Ranger's folder of work in progress, such as SC_RNA_COUNTER_CS.
_SCRATCH = re.compile(r"[A-Z_]+_CS")
_DEPTH = 8


class MatrixFile(NamedTuple):
    """A file of cells. A Matrix Market file comes with its lists."""

    matrix: Path
    barcodes: Path | None = None
    genes: Path | None = None
    gene_names: Path | None = None
    prefixes: Path | None = None


def find_matrices(path: Path, say: Callable[[str], object]) -> list[MatrixFile]:
    """List what may be the samples. Some may yet turn out to hold the same cells."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    if _is_file(path):
        return [_with_lists(path)]

    # Beside a pipeline's matrices, an h5ad is more often a result than a sample. So is a table.
    files = list(_files_under(path, _DEPTH))
    matrices = [file for file in files if _MATRIX.search(file.name) or _is_h5_of_counts(file)]
    containers = [file for file in files if file.suffix.lower() in _CONTAINERS]
    sources = _of_matrices(one_view_by_layout(matrices, path, say))
    taken = {part for source in sources for part in source}
    # Further down lie a pipeline's own analyses, which are many.
    near = [file for file in files if file.parent == path or not (sources or containers)]
    tables = [file for file in near if is_table(file) and file not in taken]
    tables = list(filter(holds_expression, tables))

    if not sources:
        sources = [MatrixFile(file) for file in containers or tables]
    if not sources:
        raise ValueError(
            f"{path} holds no .mtx, .h5, .h5ad, .loom or table of counts, and is no zarr store."
        )
    unread = [file for file in (*containers, *tables) if MatrixFile(file) not in sources]
    if unread:
        names = first_few(file.relative_to(path).as_posix() for file in unread)
        warnings.warn(
            f"{path} also holds {names}, of another format. "
            "If that is a sample too, name it as a further input.",
            stacklevel=1,
        )
    return sources


def _is_file(path: Path) -> bool:
    return not path.is_dir() or path.suffix.lower() == ".zarr" or is_zarr_store(path)


def _is_h5_of_counts(path: Path) -> bool:
    return path.suffix.lower() == ".h5" and holds_counts(path)


def _files_under(folder: Path, depth: int) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith(".") or not entry.exists():
            continue
        try:
            if _is_file(entry):
                yield entry
            elif depth and not _SCRATCH.fullmatch(entry.name) and not _leads_back(entry):
                yield from _files_under(entry, depth - 1)
        except PermissionError:
            warnings.warn(f"{entry} may not be read, so it was passed over.", stacklevel=1)


def _leads_back(folder: Path) -> bool:
    return folder.is_symlink() and folder.parent.resolve().is_relative_to(folder.resolve())


def _of_matrices(matrices: list[Path]) -> list[MatrixFile]:
    """Give each its lists, and keep the whole of those that are parts of one count."""
    groups: dict[tuple[Path, str], list[MatrixFile]] = {}
    for matrix in matrices:
        try:
            source = _with_lists(matrix)
        except ValueError as error:
            is_below_another = any(other.parent in matrix.parent.parents for other in matrices)
            if not is_below_another:
                raise
            warnings.warn(f"{error} It was passed over.", stacklevel=1)
            continue
        # kb writes cells_x_genes.mature.mtx, cells_x_genes.nascent.mtx and so on.
        kind = "kb" if matrix.name.startswith("cells_x_") else matrix.name
        groups.setdefault((source.barcodes or matrix, kind), []).append(source)

    kept = []
    for (barcodes, _), group in groups.items():
        main = [source for source in group if _MAIN_MATRIX.search(source.matrix.name)]
        if len(group) > 1 and len(main) != 1:
            names = [source.matrix.name for source in group]
            raise ValueError(f"{barcodes} serves several matrices, {names}. Name one of them.")
        kept.append(group[0] if len(group) == 1 else main[0])
    return kept


def _with_lists(matrix: Path) -> MatrixFile:
    if not _MATRIX.search(matrix.name):
        return MatrixFile(matrix)
    barcodes = _list_beside(matrix, _BARCODES)
    genes = _list_beside(matrix, _GENES)
    if barcodes is None or genes is None:
        wanted = (
            "barcodes, such as barcodes.tsv" if barcodes is None else "genes, such as features.tsv"
        )
        raise ValueError(f"{matrix} has no list of its own {wanted}, beside it.")
    names, prefixes = (_list_beside(matrix, role) for role in (_GENE_NAMES, _PREFIXES))
    return MatrixFile(matrix, barcodes, genes, names, prefixes)


def _list_beside(matrix: Path, role: re.Pattern[str]) -> Path | None:
    """Find the list whose name is otherwise the matrix's, or else the only one in the folder."""
    by_stem: dict[str, Path] = {}
    for path in sorted(matrix.parent.iterdir()):
        name, n_endings = re.subn(_LIST_ENDING, "", path.name, flags=re.IGNORECASE)
        words = list(role.finditer(name))
        if n_endings and words and not name.startswith("."):
            last = words[-1]
            by_stem.setdefault(_stem(name[: last.start()] + name[last.end() :]), path)

    name = re.sub(r"\.mtx(\.gz)?$", "", matrix.name, flags=re.IGNORECASE)
    for stem in (_MATRIX.sub("", matrix.name), re.sub("(?i)matrix", "", name), name):
        if _stem(stem) in by_stem:
            return by_stem[_stem(stem)]
    return next(iter(by_stem.values())) if len(by_stem) == 1 else None


def _stem(name: str) -> str:
    return re.sub(r"[_.-]+", "_", name).strip("_").lower()
