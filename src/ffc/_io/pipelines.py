"""What we know of each pipeline's files. To add a pipeline, add a row to `PIPELINES`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._runtime.kernel import Array
from .cells import gene_table
from .fields import read_fields
from .market import Counts, list_beside, read_list

# kb's barcodes start with so many bases that name their batch.
_PREFIX_LENGTH = 16
_LIBRARY = r"^[ACGT]{12,}-(\d+)$"


class Pipeline(NamedTuple):
    """A pipeline's layout. Patterns are sought in whole paths, whose parts are set apart by `/`."""

    name: str
    # Marks a matrix of this pipeline: in its path, or in the name of its list of barcodes.
    marks: str = ""
    # Counts of the same cells, the best first. What stands before the pattern names the run.
    views: tuple[str, ...] = ()
    # Files and folders that may look like counts, but are no cells by genes.
    others: str = ""
    # Ends of names, which say nothing of the sample. With ^, a folder.
    words: str = ""
    # The words that name its lists of barcodes and of genes, and the matrices that are added up.
    barcodes: str = ""
    genes: str = ""
    parts: tuple[str, ...] = ()
    cells_in_rows: bool | None = None  # This matters only if a matrix is square.
    # Completes a Matrix Market file from the files beside it, as with symbols.
    complete: Callable[[Path, Counts], Counts] = lambda _, counts: counts
    # Names each cell's sample, given the barcodes, if one matrix holds several.
    samples: Callable[[Path, pd.Index], pd.Categorical | None] = lambda *_: None


def _aggr_samples(matrix: Path, barcodes: pd.Index) -> pd.Categorical | None:
    """Read the number at the end of each barcode, which is that of a row of aggr's sheet."""
    if not re.match(_LIBRARY, barcodes[0]):
        return None
    numbers = barcodes.str.extract(_LIBRARY, expand=False)
    if numbers.hasnans:
        return None
    libraries = pd.Categorical(numbers.astype(int))

    sheet = _near(matrix, "aggregation.csv")
    listed = [] if sheet is None else read_fields(sheet)[0].to_list()[1:]
    is_listed = libraries.categories.min() >= 1 and libraries.categories.max() <= len(listed)
    if is_listed and len(set(listed)) == len(listed):
        return libraries.rename_categories(lambda number: listed[number - 1])
    return libraries.rename_categories(str)


def _complete_kb(matrix: Path, counts: Counts) -> Counts:
    """Add the symbols, and the first part of each barcode, which kb keeps in lists of their own."""
    values, obs, var = counts
    if path := list_beside(matrix, r"genes\.names"):
        identifiers = var.get("gene_ids", var.index)
        var = gene_table(_list_of(path, len(var)), identifiers.to_numpy(object), None)
    if path := list_beside(matrix, r"barcodes\.prefix"):
        obs = obs.set_axis(pd.Index(_list_of(path, len(obs)) + obs.index, dtype=object))
    return Counts(values, obs, var)


def _kb_samples(matrix: Path, barcodes: pd.Index) -> pd.Categorical | None:
    if list_beside(matrix, r"barcodes\.prefix") is None:
        return None
    return pd.Categorical(barcodes.str[:_PREFIX_LENGTH])


def _complete_alevin(matrix: Path, counts: Counts) -> Counts:
    """Add up spliced, unspliced and ambiguous molecules, as Cell Ranger does, and add symbols."""
    values, obs, var = counts
    if _is_usa_mode(matrix, var):
        n_genes = values.shape[1] // 3
        entries = sp.coo_matrix(values)
        places = (entries.row, entries.col % n_genes)
        values = sp.coo_matrix((entries.data, places), (values.shape[0], n_genes))
        var = var[:n_genes]
    if path := _near(matrix, "gene_id_to_name.tsv"):
        symbol_of = dict(read_fields(path, "\t").iloc[:, [0, -1]].to_numpy())
        symbols = np.array([symbol_of.get(name, "") for name in var.index], object)
        var = gene_table(symbols, var.index.to_numpy(object), None)
    return Counts(values, obs, var)


def _is_usa_mode(matrix: Path, var: pd.DataFrame) -> bool:
    if len(var) % 3 == 0 and var.index[len(var) // 3] == f"{var.index[0]}-U":
        return True
    record = _near(matrix, "quant.json") or _near(matrix, "meta_info.json")
    try:
        return record is not None and bool(json.loads(record.read_bytes()).get("usa_mode"))
    except ValueError as error:
        raise ValueError(f"{record} is damaged ({error}).") from error


def _alevin_samples(_: Path, barcodes: pd.Index) -> pd.Categorical | None:
    """Read the sample before each barcode of a multiplexed run."""
    samples = barcodes.str.extract(r"^(.+)_[ACGT]{12,}$", expand=False)
    return None if samples.hasnans else pd.Categorical(samples)


def _bd_samples(matrix: Path, barcodes: pd.Index) -> pd.Categorical | None:
    """Read the calls of sample tags. They include Multiplet and Undetermined."""
    runs = re.findall(r"(?:Combined_)?([^/]*?)_(?:RSEC|DBEC)_", matrix.absolute().as_posix())
    path = _near(matrix, f"{runs[-1]}_Sample_Tag_Calls.csv") if runs else None
    if path is None:
        return None
    calls = read_fields(path, ",")
    name_of = dict(calls.iloc[:, [0, -1]].to_numpy())
    return pd.Categorical([name_of.get(barcode, "Undetermined") for barcode in barcodes])


def _near(matrix: Path, name: str) -> Path | None:
    """Find a file beside a matrix, or up to two folders above it."""
    paths = (folder / name for folder in matrix.absolute().parents[:3])
    return next(filter(Path.is_file, paths), None)


def _list_of(path: Path, length: int) -> Array:
    names, _ = read_list(path)
    if len(names) != length:
        raise ValueError(f"{path} lists {len(names):,} names, where {length:,} are needed.")
    return names.iloc[:, 0].to_numpy(object)


PIPELINES = (
    Pipeline(
        "Space Ranger",
        views=(
            "segmented_outputs/",
            *(f"(binned_outputs/)?square_{size}um/" for size in ("008", "016", r"\d+")),
        ),
        others=r"feature_slice\.h5|barcode_mappings|tissue_positions|/deconvolution/",
    ),
    Pipeline(
        "Xenium",
        others=r"/(transcripts|cells|analysis|(cell|nucleus)_boundaries)\.(parquet|zarr|tar|xenium)"
        r"|/cell_feature_matrix\.(zarr|tar)|/aux_outputs",
        words="cell_feature_matrix",
    ),
    Pipeline(
        "STARsolo",
        views=("/Gene/", r"/GeneFull/", r"/GeneFull_\w+/", "/Velocyto/", "/SJ/"),
        others=r"UniqueAndMult|CellReads\.stats|SJ\.out\.tab",
        words=r"Solo\.out|^Gene",
    ),
    Pipeline(
        "PIPseeker",
        views=(*(f"(filtered_matrix/)?sensitivity_{level}/" for level in "34251"), "raw_matrix/"),
        words=r"^sensitivity_\d",
    ),
    Pipeline(
        "Parse",
        marks="cell_metadata",
        views=(r"/all-(sample|well)/DGE_", r"/(?=[^/]+/DGE_(un)?filtered/)"),
        others=r"/all-(sample|well)/report/|/all_summaries\.zip",
        words=r"^all-(sample|well)|^DGE_(un)?filtered|count_matrix|dge",
        barcodes="cell_metadata",
        genes="all_genes",
        cells_in_rows=True,
    ),
    Pipeline(
        "kb",
        marks=r"cells_x_|\.barcodes\.txt",
        views=(
            r"cells_x_genes(\.total)?\.mtx",
            r"cells_x_genes\.mature\.mtx",
            r"cells_x_(genes\.\w+|tcc)\.mtx",
            r"(?<![a-z])spliced\.mtx",
            r"(unspliced|ambiguous)\.mtx",
        ),
        words=r"cells_x_genes(\.\w+)?|^counts_(un)?filtered",
        parts=("mature", "nascent", "ambiguous"),
        cells_in_rows=True,
        complete=_complete_kb,
        samples=_kb_samples,
    ),
    Pipeline(
        "alevin-fry",
        marks="quants_mat",
        words="quants_mat|^af_quant|^alevin",
        barcodes="(?<=mat_)rows",
        genes="(?<=mat_)cols",
        cells_in_rows=True,
        complete=_complete_alevin,
        samples=_alevin_samples,
    ),
    Pipeline(
        "BD Rhapsody",
        marks="_(RSEC|DBEC)_(Mols|Reads)PerCell",
        views=(
            "RSEC_MolsPerCell(?!_Unfiltered)",
            "DBEC_MolsPerCell(?!_Unfiltered)",
            "(RSEC|DBEC)_MolsPerCell",
            "(RSEC|DBEC)_ReadsPerCell",
        ),
        others=r"_Sample_Tag_(ReadsPerCell|Calls|Metrics)\.csv|_Expression_Data(_Unfiltered)?\.st"
        r"|_(UMI_Adjusted|Bioproduct)_Stats\.csv|_VDJ_(perCell|metrics|[A-Za-z]+_Contigs)",
        cells_in_rows=False,
        samples=_bd_samples,
    ),
    Pipeline(
        "Cell Ranger",
        marks=r"barcodes\.tsv|\.h5(\.gz)?$",
        others=r"molecule_info\.h5|_(probe|tf)_bc_matrix|/(SC|SPATIAL)_[A-Z_]+_CS/|\.mri\.tgz"
        r"|/(outs|count)/(vdj_\w+|analysis/(clustering|diffexp|enrichment|lsa|pca|tsne|umap))/"
        r"|per_barcode_metrics\.csv",
        words=r"(sample_)?((filtered|raw)_)?((feature|gene)_bc_matri(x|ces)(_h5)?|matrix)"
        "|^(outs|per_sample_outs|count|filtered|raw)",
        cells_in_rows=False,
        samples=_aggr_samples,
    ),
    Pipeline("an unknown pipeline", marks=r"\.mtx", samples=_aggr_samples),
)
_NONE = Pipeline("no pipeline")


def pipeline_of(*paths: Path | None) -> Pipeline:
    """Find the first pipeline that marks a matrix, or one of its lists."""
    names = [f"{path.absolute().parent.name}/{path.name}" for path in paths if path is not None]
    marked = (row for row in PIPELINES if row.marks and any(re.search(row.marks, n) for n in names))
    return next(marked, _NONE)


def any_of(field: str, *more: str) -> str:
    """Join the patterns that all pipelines have in one field."""
    return "|".join(filter(None, [*(getattr(row, field) for row in PIPELINES), *more]))


def added_parts(matrix: Path) -> list[Path]:
    """List the matrices that are added to this one, if it is the first part of a count."""
    first, *others = pipeline_of(matrix).parts or ("",)
    if not first or f".{first}." not in matrix.name:
        return []
    parts = [matrix.with_name(matrix.name.replace(first, other)) for other in others]
    return [part for part in parts if part.is_file()]
