"""Find the matrices of counts that a path holds, and the lists that belong to each."""

import re
from pathlib import Path
from typing import NamedTuple

from .h5 import holds_counts

# The word in a file's name that gives its role. The rest of the name ties it to its matrix.
_MATRIX = re.compile(r"(count_matrix|matrix|counts?|dge)?\.mtx(\.gz)?$", re.IGNORECASE)
_LIST_ENDING = r"\.(tsv|txt|csv)(\.gz)?$"
_BARCODES = re.compile(r"(barcodes?|cell_metadata|cells)(?!_x_)", re.IGNORECASE)
_GENES = re.compile(r"(all_genes|features?|(?<!_x_)genes)(?!_bc_)(?!\.names)", re.IGNORECASE)
_GENE_NAMES = re.compile(r"genes\.names", re.IGNORECASE)
# Of several matrices over the same lists, such as spliced and unspliced, this one holds the counts.
_MAIN_MATRIX = re.compile(r"(matrix|dge|cells_x_genes(\.total)?)\.mtx", re.IGNORECASE)

_FILTERING = re.compile(r"unfiltered|filtered|(?<![a-z])raw(?![a-z])", re.IGNORECASE)
# STARsolo's other counts of the same cells, and Cell Ranger's counts of probes or peaks alone.
_SIDE_PRODUCT = re.compile(r"(^|/)(SJ|Velocyto|GeneFull\w*)/|probe_bc_matrix|_tf_bc_matrix")
# A pipeline's matrices lie up to this many folders deep.
_DEPTH = 4


class CountFile(NamedTuple):
    """An h5 file, or a Matrix Market file with its lists."""

    matrix: Path
    barcodes: Path | None = None
    genes: Path | None = None
    gene_names: Path | None = None


def find_count_files(path: Path) -> list[CountFile]:
    """List one file for each sample. The list is empty if the path is something else."""
    if path.is_file():
        if _MATRIX.search(path.name):
            return [_with_lists(path)]
        return [CountFile(path)] if holds_counts(path) else []

    matrices = _matrices_under(path, _DEPTH)
    is_main = [not _SIDE_PRODUCT.search(m.relative_to(path).as_posix()) for m in matrices]
    if any(is_main):
        matrices = [matrix for matrix, keeps in zip(matrices, is_main, strict=True) if keeps]

    files = [
        _with_lists(matrix) if _MATRIX.search(matrix.name) else CountFile(matrix)
        for matrix in _best_of_twins(matrices, path)
    ]
    return _one_for_each_list(files)


def _matrices_under(folder: Path, depth: int) -> list[Path]:
    """List the matrices in a folder or, if it has none, in those below."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    matrices = [
        entry
        for entry in entries
        if entry.is_file()
        and (_MATRIX.search(entry.name) or (entry.suffix.lower() == ".h5" and holds_counts(entry)))
    ]
    if matrices or depth == 0:
        return matrices
    folders = [entry for entry in entries if entry.is_dir() and entry.suffix.lower() != ".zarr"]
    return [matrix for inner in folders for matrix in _matrices_under(inner, depth - 1)]


def _best_of_twins(matrices: list[Path], root: Path) -> list[Path]:
    """Of matrices that differ only in being filtered or compressed, keep the filtered one."""
    twins: dict[str, list[Path]] = {}
    for matrix in matrices:
        name = matrix.relative_to(root).as_posix().removesuffix(".gz")
        twins.setdefault(re.sub(r"[_.-]", "", _FILTERING.sub("", name)), []).append(matrix)

    def is_filtered(matrix: Path) -> bool:
        return "filtered" in _FILTERING.findall(matrix.relative_to(root).as_posix().lower())

    return [max(group, key=is_filtered) for group in twins.values()]


def _one_for_each_list(files: list[CountFile]) -> list[CountFile]:
    """Keep one of the matrices that share a list of barcodes, since they hold the same cells."""
    groups: dict[Path, list[CountFile]] = {}
    for file in files:
        groups.setdefault(file.barcodes or file.matrix, []).append(file)

    kept = []
    for barcodes, group in groups.items():
        main = [file for file in group if _MAIN_MATRIX.search(file.matrix.name)]
        if len(group) > 1 and len(main) != 1:
            names = [file.matrix.name for file in group]
            raise ValueError(f"{barcodes} serves several matrices, {names}. Name one of them.")
        kept.append(group[0] if len(group) == 1 else main[0])
    return kept


def _with_lists(matrix: Path) -> CountFile:
    barcodes = _list_beside(matrix, _BARCODES)
    genes = _list_beside(matrix, _GENES)
    if barcodes is None or genes is None:
        wanted = (
            "barcodes, such as barcodes.tsv" if barcodes is None else "genes, such as features.tsv"
        )
        raise ValueError(f"{matrix} has no list of its own {wanted}, beside it.")
    return CountFile(matrix, barcodes, genes, _list_beside(matrix, _GENE_NAMES))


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
