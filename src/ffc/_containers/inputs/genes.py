"""The one finder of genes: counts or log values in `X`, `raw` or a layer, told from their values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scanpy import logging as logg

from ..._core.genes.values import Genes, Kind, Scale
from ..._core.graph.labels import evenly_spaced
from ..._core.runtime.work import Work
from ..handle import Handle
from .expression import Source, source_of, value_kind

PANEL = 300  # Features. Fewer are a panel of antibodies or of chosen genes.
_SAMPLE = 500  # Cells by which the values are judged.
_MOSTLY_ZERO = 0.2  # Expression that is not whole numbers has at least this share of zeros. Intensities have none.
_PEAK = r"(?i)(?:chr)?[\w.]+[:_-]\d{3,}[_-]\d{3,}"


class FoundGenes(NamedTuple):
    """A matrix, its features, and where it is."""

    genes: Genes
    names: pd.Index
    place: str
    flags: (
        bool  # Whether nearly all values that are not 0 are equal in a cell, as for binary peaks.
    )

    @property
    def description(self) -> str:
        """Say what was taken, for the log."""
        return f"the {self.genes.scale.kind} of {len(self.names):,} features in {self.place}"

    @property
    def are_peaks(self) -> bool:
        """Whether the features look like regions of chromatin."""
        return self.flags or bool(np.mean(self.names[:1000].str.fullmatch(_PEAK)) > 0.5)


def find_genes(
    handle: Handle, layer: str | None, use_raw: bool | None, work: Work
) -> FoundGenes | None:
    """Take the matrix that is named. Otherwise prefer counts and logs to other values, then more genes, then counts."""
    if use_raw not in (None, True, False):
        raise TypeError(f"use_raw must be True, False or None, not {use_raw!r}.")
    if layer is not None and use_raw:
        raise ValueError("layer and use_raw each name a matrix. Pass one of them at most.")
    if handle.modalities:
        return _in_modality(handle, layer, use_raw, work)
    target = handle.target
    if layer is not None and layer not in target.layers:
        raise KeyError(f"There is no layer {layer!r}. The layers are {list(target.layers)}.")
    if use_raw and source_of(target, raw=True) is None:
        raise ValueError(f"use_raw is True, but {handle.spelling} has no raw.")
    sources = {}
    if not use_raw:
        for name in (
            [layer]
            if layer is not None
            else [*(["counts"] if "counts" in target.layers else []), None]
        ):
            sources["X" if name is None else f"layers[{name!r}]"] = source_of(target, name)
    if layer is None and use_raw is not False:
        sources["raw"] = source_of(target, raw=True)
    found = [
        _judged(source, place, work)
        for place, source in sources.items()
        if source and len(source.var)
    ]

    def rank(own: FoundGenes) -> tuple[bool, int, bool]:
        return (
            own.genes.scale.kind != "other values",
            len(own.names),
            own.genes.scale.kind == "counts",
        )

    return max(found, key=rank, default=None)


def no_genes(handle: Handle) -> str:
    """Say that there are no genes, and where some may be."""
    if handle.modalities:
        return f"No modality was found to hold the genes of all cells. Name one with mod=: {list(handle.modalities)}."
    return f"{handle.spelling} has no genes in X, raw or layers['counts']."


def _in_modality(
    handle: Handle, layer: str | None, use_raw: bool | None, work: Work
) -> FoundGenes | None:
    """Read the RNA of a MuData for its own labels, such as those from a WNN graph."""
    mods = [
        mod
        for mod in handle.modalities
        if mod.lower() in ("rna", "gex") or len(handle.modalities) == 1
    ]
    if not mods or ((rows := (inner := Handle(handle.data, mods[0])).positions()) < 0).any():
        return None
    found = find_genes(inner, layer, use_raw, work)
    return found and found._replace(
        genes=found.genes._replace(rows=rows), place=f"{found.place} of {mods[0]!r}"
    )


def _judged(source: Source, place: str, work: Work) -> FoundGenes:
    names, matrix = pd.Index(np.asarray(source.var.index, dtype=object)).astype(str), source.matrix
    if sp.issparse(matrix) and matrix.format != "csr":
        logg.debug(f"copying {place} by rows")
        matrix = matrix.tocsr()
    genes = Genes(matrix, Scale(), np.asarray(names.str.lower().str.startswith("mt-"), bool))
    sample = genes.read(
        evenly_spaced(np.arange(matrix.shape[0]), _SAMPLE), work, "reading the genes"
    ).values
    scale = Scale(_kind(sample, source.log_unit or 1.0), source.log_unit or 1.0)
    if scale.kind == "other values":
        return FoundGenes(genes, names, place, False)
    depth, detected = np.median(scale.apply(sample).depth), np.median((sample > 0).sum(axis=1).A1)
    # Cells are scaled to the number of genes that a typical one has. Their total would be far higher in deep read
    # counts, where the step from 0 would then swamp all else. A power of two hardly depends on the sample.
    target = 2.0 ** round(np.log2(max(float(detected), 1)))
    return FoundGenes(
        genes._replace(scale=scale._replace(depth=target)), names, place, bool(depth == detected)
    )


def _kind(sample: Any, log_unit: float) -> Kind:
    if not sample.data.any() or sample.data.min() < 0:
        return "other values"
    if (kind := value_kind(sample.data)) == "raw counts":
        return "counts"
    guess: Kind = "log values" if kind == "log-scale values" else "counts"
    # Undone, each cell's values are multiples of one molecule. Scaling each gene, as sc.pp.scale does, ends that.
    block = Scale(guess, log_unit).apply(sample)
    molecules = np.expm1(block.values.data) * np.repeat(block.depth, np.diff(block.values.indptr))
    few = molecules[(molecules > 1.1) & (molecules < 10)]
    if len(few) and np.mean(np.abs(few - np.round(few)) < 0.1) > 0.8:
        return guess
    spread = np.sqrt(
        np.maximum(sample.power(2).mean(axis=0).A1 - np.square(sample.mean(axis=0).A1), 0)
    )
    scaled = np.mean(np.abs(spread[spread > 0] - 1) < 0.3) > 0.7 if spread.any() else False
    sparse = np.count_nonzero(sample.data) < (1 - _MOSTLY_ZERO) * np.prod(sample.shape)
    return guess if sparse and not scaled and sample.shape[1] >= PANEL else "other values"
