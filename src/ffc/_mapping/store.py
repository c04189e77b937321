"""The stored form of a prepared reference: a plain AnnData of numbers and text, with a checksum.

Users' files hold these names, so none may change. The fields that they fill may be renamed freely.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._data.handle import Handle, in_memory
from .._data.keys import REFERENCE_KEY, UMAP_KEY
from .._data.names import GeneNames
from .._data.records import new_record
from .._data.upgrade import read_record
from .._fire.confidence import Discriminant
from .._genes.values import Scaling
from .._runtime import messages as logg
from .._runtime.kernel import Array
from .._runtime.threads import Work
from .axes import AxesSummary
from .classify import Classifier, ReferenceGenes
from .paper import PaperRule
from .preprocessing import Normalisation, Preprocessing
from .project import Factors, Linear, Projection
from .reference import Prepared, Reference, Space, fit_reference

_POINTS_KEY = "X_reference"
_FIRST_WITH_MARKERS = 5

Stored = Mapping[str, Any]


def is_prepared(handle: Handle) -> bool:
    """Test for the result of `ffc.tl.reference`."""
    return read_record(handle, REFERENCE_KEY).get("tool") == "reference"


def to_anndata(prepared: Prepared, params: Mapping[str, Any]) -> AnnData:
    """Store a prepared reference."""
    model = write_model(prepared)
    obsm = {_POINTS_KEY: prepared.reference.points}
    if prepared.layout is not None:
        obsm[UMAP_KEY] = prepared.layout

    checksum = _checksum(model, obsm, prepared.columns)
    record = new_record("reference", params, model=model, stamp=checksum)
    return AnnData(obs=prepared.columns, obsm=obsm, uns={REFERENCE_KEY: record})


def from_anndata(handle: Handle, work: Work) -> Prepared:
    """Read a prepared reference. Kernels trust its arrays, so it must be as it was written."""
    record = read_record(handle, REFERENCE_KEY)
    adata = handle.target
    try:
        columns = in_memory(adata.obs)[list(record["params"]["columns"])]
        obsm = {
            key: np.asarray(adata.obsm[key]) for key in (_POINTS_KEY, UMAP_KEY) if key in adata.obsm
        }
        if _checksum(record["model"], obsm, columns) != record["stamp"]:
            raise ValueError("its checksum differs")
        prepared = read_model(record["model"], obsm[_POINTS_KEY], columns, obsm.get(UMAP_KEY), work)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"This prepared reference has been sliced, edited or damaged ({error}). "
            "Edit the whole reference, and run ffc.tl.reference on that again."
        ) from None
    version = int(record["format_version"])
    if version < _FIRST_WITH_MARKERS and prepared.projection is not None:
        logg.warning(
            "This reference was prepared by an earlier release, and holds no markers. Preparing it "
            "again with ffc.tl.reference gives better labels, above all for another lab's cells."
        )
    return prepared


def _checksum(model: Mapping[str, Any], obsm: Mapping[str, Array], columns: pd.DataFrame) -> int:
    """Reduce all that is stored to a number that survives h5ad and zarr."""
    obs = {name: _plain_column(column) for name, column in columns.items()}
    total = 0
    for buffer in _buffers({"model": model, "obsm": obsm, "obs": obs}):
        total = zlib.crc32(buffer, total)
    return total >> 1  # R has no unsigned integers.


def _plain_column(column: pd.Series) -> Any:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(np.float64, na_value=np.nan)
    return {
        "codes": column.array.codes.astype(np.int32),
        "names": column.array.categories.astype(str).to_numpy(),
    }


def _buffers(value: Any) -> Iterator[Any]:
    """Yield the bytes of nested dicts of numbers and text, in an order that no store changes."""
    if isinstance(value, Mapping):
        for name in sorted(value):
            yield name.encode()
            yield from _buffers(value[name])
        return

    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        yield repr(array.shape).encode()
        yield np.ascontiguousarray(array)
    else:
        yield "\0".join(map(str, array.ravel().tolist())).encode()


def write_model(prepared: Prepared) -> dict[str, Any]:
    """Turn the models into nested dicts. The points, columns and layout are stored apart."""
    stored = {
        "reference": _write_reference(prepared.reference),
        "space": _write_space(prepared.space),
        "voted": _write_list(prepared.voted),
        "fingerprints": _write_list(prepared.fingerprints),
        "n_cells": prepared.n_cells,
        "no_projection": prepared.no_projection,
        "cautions": _write_list(prepared.cautions),
    }
    if prepared.projection is not None:
        stored["projection"] = _write_projection(prepared.projection)
    if prepared.gene_names is not None:
        stored["gene_names"] = _write_names(prepared.gene_names)
    if prepared.axes_summary is not None:
        stored["bearings"] = _write_axes_summary(prepared.axes_summary)
    return stored


def read_model(
    stored: Stored, points: Array, columns: pd.DataFrame, layout: Array | None, work: Work
) -> Prepared:
    """Join the models that `write_model` stored to what was stored apart."""
    return Prepared(
        reference=_read_reference(stored["reference"], points, work),
        space=_read_space(stored["space"]),
        voted=[str(name) for name in _read_list(stored["voted"])],
        fingerprints=[int(number) for number in _read_list(stored["fingerprints"])],
        n_cells=int(stored["n_cells"]),
        projection=_read_projection(stored.get("projection")),
        no_projection=str(stored["no_projection"]),
        gene_names=_read_names(stored["gene_names"]) if "gene_names" in stored else None,
        axes_summary=_read_axes_summary(stored.get("bearings")),
        cautions=[str(text) for text in _read_list(stored["cautions"])],
        columns=columns,
        layout=layout,
    )


def _write_list(items: Sequence[Any]) -> dict[str, Any]:
    """Store items under their numbers, because h5ad cannot store a list of dicts."""
    return {str(number): item for number, item in enumerate(items)}


def _read_list(stored: Stored) -> list[Any]:
    return [stored[str(number)] for number in range(len(stored))]


def _write_reference(reference: Reference) -> dict[str, Any]:
    stored: dict[str, Any] = {
        "spacing": reference.spacing,
        "classifiers": _write_list([_write_classifier(own) for own in reference.classifiers]),
    }
    if reference.genes is not None:
        stored["genes"] = _write_genes(reference.genes)
    if reference.paper is not None:
        stored["paper"] = {
            "temperature": reference.paper.temperature,
            "n_neighbors": reference.paper.n_neighbors,
            "scale": reference.paper.scale,
        }
    return stored


def _read_reference(stored: Stored, points: Array, work: Work) -> Reference:
    paper = None
    if "paper" in stored:
        paper = PaperRule(
            temperature=float(stored["paper"]["temperature"]),
            n_neighbors=int(stored["paper"]["n_neighbors"]),
            scale=float(stored["paper"]["scale"]),
        )
    if "voters" in stored:  # Formats 3 and 4 hold another classifier, but all that ours needs.
        labellings = [np.asarray(voter["labels"]) for voter in _read_list(stored["voters"])]
        return fit_reference(points, labellings, None, paper, work)

    return Reference(
        points=points,
        spacing=np.asarray(stored["spacing"]),
        classifiers=[_read_classifier(own) for own in _read_list(stored["classifiers"])],
        genes=_read_genes(stored["genes"]) if "genes" in stored else None,
        paper=paper,
    )


def _write_classifier(classifier: Classifier) -> dict[str, Any]:
    return {
        "labels": classifier.labels,
        "slopes": classifier.discriminant.slopes,
        "offsets": classifier.discriminant.offsets,
        "powers": classifier.powers,
        "error": classifier.error,
    }


def _read_classifier(stored: Stored) -> Classifier:
    discriminant = Discriminant(np.asarray(stored["slopes"]), np.asarray(stored["offsets"]))
    return Classifier(
        labels=np.asarray(stored["labels"]),
        discriminant=discriminant,
        powers=np.asarray(stored["powers"]),
        error=float(stored["error"]),
    )


def _write_genes(genes: ReferenceGenes) -> dict[str, Any]:
    return {
        "markers": genes.markers,
        "cells": genes.cells,
        "indptr": genes.values.indptr,
        "indices": genes.values.indices.astype(np.uint16),
        "data": genes.values.data.astype(np.float16),
        "powers": np.array(genes.powers),
        "errors": genes.errors,
        "profiles": genes.profiles,
        "total": genes.total,
        "depth": genes.depth,
    }


def _read_genes(stored: Stored) -> ReferenceGenes:
    markers = np.asarray(stored["markers"])
    cells = np.asarray(stored["cells"])
    buffers = (np.asarray(stored["data"], np.float32), stored["indices"], stored["indptr"])
    return ReferenceGenes(
        markers=markers,
        cells=cells,
        values=sp.csr_matrix(buffers, shape=(len(cells), len(markers))),
        powers=list(np.asarray(stored["powers"])),
        errors=np.asarray(stored["errors"]),
        profiles=np.asarray(stored["profiles"]),
        depth=float(stored["depth"]),
        total=float(stored["total"]),
    )


def _write_space(space: Space) -> dict[str, Any]:
    stored = {
        "rep": space.rep,
        "width": space.width,
        "n_dims": space.n_dims,
        "metric": space.metric,
        "exact": space.exact,
    }
    if space.axes is not None:
        stored["axes"] = space.axes
    if space.names is not None:
        stored["names"] = space.names
    return stored


def _read_space(stored: Stored) -> Space:
    return Space(
        rep=str(stored["rep"]),
        width=int(stored["width"]),
        n_dims=int(stored["n_dims"]),
        metric=str(stored["metric"]),
        exact=bool(stored["exact"]),
        axes=np.asarray(stored["axes"]) if "axes" in stored else None,
        names=np.asarray(stored["names"]) if "names" in stored else None,
    )


def _write_projection(projection: Projection) -> dict[str, Any]:
    stored = {
        "recipe": _write_preprocessing(projection.preprocessing),
        "factors": {
            "mean": projection.factors.mean,
            "slopes": projection.factors.slopes,
            "noise": projection.factors.noise,
        },
    }
    if projection.linear is not None:
        stored["linear"] = _write_linear(projection.linear)
    return stored


def _read_projection(stored: Stored | None) -> Projection | None:
    if stored is None:
        return None
    factors = Factors(
        mean=np.asarray(stored["factors"]["mean"]),
        slopes=np.asarray(stored["factors"]["slopes"]),
        noise=np.asarray(stored["factors"]["noise"]),
    )
    return Projection(
        preprocessing=_read_preprocessing(stored["recipe"]),
        factors=factors,
        linear=_read_linear(stored["linear"]) if "linear" in stored else None,
    )


def _write_linear(linear: Linear) -> dict[str, Any]:
    return {"weights": linear.weights, "offset": linear.offset}


def _read_linear(stored: Stored) -> Linear:
    return Linear(weights=np.asarray(stored["weights"]), offset=np.asarray(stored["offset"]))


def _write_preprocessing(preprocessing: Preprocessing) -> dict[str, Any]:
    stored = {
        **_write_names(preprocessing.genes),
        "kind": preprocessing.kind,
        "bounds": preprocessing.bounds,
        "rates": preprocessing.rates,
        "log_unit": preprocessing.log_unit,
        "knows_base": preprocessing.knows_base,
        "total": preprocessing.total,
        "exact": preprocessing.has_one_total,
        "shares": preprocessing.shares,
        "error": preprocessing.scaling_error,
    }
    if preprocessing.library is not None:
        stored["library"] = {
            **_write_names(preprocessing.library.genes),
            "shares": preprocessing.library.shares,
            "total": preprocessing.library.total,
        }
    if preprocessing.scaling is not None:
        stored["scaling"] = _write_scaling(preprocessing.scaling)
    if preprocessing.recorded_scaling is not None:
        stored["recorded"] = _write_scaling(preprocessing.recorded_scaling)
    return stored


def _read_preprocessing(stored: Stored) -> Preprocessing:
    """Read it. Format 3 has no `library` and no `knows_base`."""
    library = None
    if "library" in stored:
        library = Normalisation(
            genes=_read_names(stored["library"]),
            shares=np.asarray(stored["library"]["shares"]),
            total=float(stored["library"]["total"]),
        )
    return Preprocessing(
        genes=_read_names(stored),
        kind=str(stored["kind"]),
        bounds=np.asarray(stored["bounds"]),
        rates=np.asarray(stored["rates"]),
        log_unit=float(stored["log_unit"]),
        knows_base=bool(stored.get("knows_base", False)),
        total=float(stored["total"]),
        has_one_total=bool(stored["exact"]),
        shares=np.asarray(stored["shares"]),
        library=library,
        scaling=_read_scaling(stored.get("scaling")),
        recorded_scaling=_read_scaling(stored.get("recorded")),
        scaling_error=float(stored["error"]),
    )


def _write_names(names: GeneNames) -> dict[str, Any]:
    """Store symbols and identifiers only where they are not the `var_names`."""
    stored = {"names": names.var_names}
    if not np.array_equal(names.symbols, names.var_names):
        stored["symbols"] = names.symbols
    if not np.array_equal(names.identifiers, names.var_names):
        stored["identifiers"] = names.identifiers
    return stored


def _read_names(stored: Stored) -> GeneNames:
    var_names = np.asarray(stored["names"], object)
    return GeneNames(
        var_names=var_names,
        symbols=np.asarray(stored.get("symbols", var_names), object),
        identifiers=np.asarray(stored.get("identifiers", var_names), object),
    )


def _write_scaling(scaling: Scaling) -> dict[str, Any]:
    return {"mean": scaling.mean, "std": scaling.std, "low": scaling.low, "high": scaling.high}


def _read_scaling(stored: Stored | None) -> Scaling | None:
    if stored is None:
        return None
    return Scaling(
        mean=np.asarray(stored["mean"]),
        std=np.asarray(stored["std"]),
        low=float(stored["low"]),
        high=float(stored["high"]),
    )


def _write_axes_summary(summary: AxesSummary) -> dict[str, Any]:
    return {
        "own_pca": summary.own_pca,
        "mean": summary.mean,
        "spread": summary.spread,
        "genes": summary.genes,
        "loadings": summary.loadings,
    }


def _read_axes_summary(stored: Stored | None) -> AxesSummary | None:
    if stored is None:
        return None
    return AxesSummary(
        own_pca=bool(stored["own_pca"]),
        mean=np.asarray(stored["mean"]),
        spread=np.asarray(stored["spread"]),
        genes=np.asarray(stored["genes"]),
        loadings=np.asarray(stored["loadings"]),
    )
