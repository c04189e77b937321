"""The cells that the page draws: a sample of their places and values, packed small."""

import zlib
from base64 import b64encode
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._containers.handle import Handle
from ..._containers.inputs.arrays import read_embedding
from ..._containers.inputs.columns import is_sample
from ..._containers.inputs.embedding import Choice, read_points
from ..._containers.inputs.genes import find_genes
from ..._containers.inputs.graph import scalar
from ..._containers.keys import entry
from ..._containers.results.markers import own_columns
from ..._containers.results.reading import has_posterior, read_statistic
from ..._containers.results.records import read_record, used_embedding
from ..._core.graph.labels import sample_cells
from ..._core.runtime.compiling import Array
from ..._core.runtime.work import Work

_DRAWN = 30_000  # Cells, beside those that small clusters add.
_GENE_BYTES = 8_000_000  # Markers get their values, best first, until these are used.
_MOST_COLUMNS, _MOST_LABELS = 20, 250  # Unless they are named.
_ABSENT = 255  # Values are bytes, and this one stands for none.


def shown_columns(
    handle: Handle, key: str, obs: str | Sequence[str] | None, batch_key: str | None
) -> tuple[dict[str, Any], str | None]:
    """Read the columns that the page holds, as labels or numbers. Also name the one that holds the samples."""
    if obs is None:
        names = sorted(
            set(map(str, handle.target.obs)) - own_columns(handle, key), key=lambda name: (not is_sample(name), name)
        )
    else:
        names = [obs] if isinstance(obs, str) else list(obs)
    columns: dict[str, Any] = {} if batch_key is None else {batch_key: handle.groups(batch_key)}
    for name in (name for name in names if name != batch_key):
        if obs is not None:
            columns[name] = _column(handle, name)
        elif len(columns) < _MOST_COLUMNS:
            with suppress(TypeError, ValueError):
                columns |= {name: values} if _tells(values := _column(handle, name)) else {}
    samples = (name for name, own in columns.items() if isinstance(own, pd.Categorical) and is_sample(name))
    return columns, batch_key or next(samples, None)


def _column(handle: Handle, name: str) -> Any:
    values = handle.column(name)
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and not is_sample(name)):
        return values.to_numpy(np.float64, na_value=np.nan)
    return handle.labels(name)


def _tells(values: Any) -> bool:
    """Test for a column that varies, and is no identifier."""
    if isinstance(values, pd.Categorical):
        return 1 < len(values.categories) <= min(_MOST_LABELS, len(values) / 5)
    distinct = np.unique(values[np.isfinite(values)])
    return len(distinct) > 1 and (len(distinct) < len(values) or bool((distinct % 1).any()))


def drawn_cells(
    handle: Handle,
    key: str,
    basis: str | None,
    columns: Mapping[str, Any],
    genes: list[str],
    work: Work,
    notes: list[str],
) -> dict[str, Any]:
    """Pack a sample of the cells in random order, and add to `notes` what the reader should know of it."""
    axes, points = _places(handle, key, basis, notes)
    codes, placed = handle.labels(key).codes, np.flatnonzero(np.isfinite(points).all(axis=1))
    rows = placed[sample_cells(len(placed), [codes[placed].astype(np.int64)], _DRAWN)]
    if len(rows) < len(codes) and axes:
        notes.append(
            f"The plot shows {len(rows):,} of {len(codes):,} cells: a sample that keeps every small cluster. "
            "All counts are of all cells."
        )
    order = np.random.default_rng(0).permutation(len(rows))
    low, high = np.quantile(points[rows], [0.0005, 0.9995], axis=0) if len(rows) else np.zeros((2, 2))
    places = np.clip((points[rows[order]] - low) / np.where(high > low, high - low, 1), 0, 1) * 65535
    packed = {
        "axes": axes,
        "places": _packed(places.astype("<u2")),
        "clusters": _packed(codes[rows[order]].astype("<i4")),
        "pep": _numbers("PEP", read_statistic(handle, key, "pep")[rows[order]], (0, 0.5))
        if has_posterior(handle, key)
        else None,
        "columns": [
            {"name": name, "labels": own.categories.to_list(), "values": _packed(own.codes[rows[order]].astype("<i4"))}
            if isinstance(own, pd.Categorical)
            else _numbers(name, own[rows[order]])
            for name, own in columns.items()
        ],
    }
    return packed | {"genes": _genes(handle, key, genes, rows, order, work) if genes and len(rows) else []}


def _places(handle: Handle, key: str, basis: str | None, notes: list[str]) -> tuple[str, Array]:
    if basis is not None:
        if (points := read_embedding(handle, basis)).shape[1] < 2:
            raise ValueError(f"The embedding {basis!r} has one dimension, and a plot needs two.")
        return basis.rpartition(":")[2].removeprefix("X_").upper(), points[:, :2]
    used = used_embedding(handle, key)
    for name in ("umap", "tsne", "pca", *([used.name] if isinstance(used, Choice) else [])):
        with suppress(KeyError, ValueError):
            if (points := read_points(handle, name) if name == "X" else read_embedding(handle, name)).shape[1] > 1:
                if name not in ("umap", "tsne"):
                    shown = "PCs" if name == "pca" else f"dimensions of {name}"
                    notes.append(
                        f"The data have no UMAP, so the plot shows the first two {shown}, in which clusters overlap."
                    )
                return name.removeprefix("X_").upper(), points[:, :2]
    notes.append("The data have no embedding, so no cells are drawn.")
    return "", np.full((handle.target.n_obs, 2), np.nan)


def _genes(handle: Handle, key: str, names: list[str], rows: Array, order: Array, work: Work) -> list[dict[str, Any]]:
    params = read_record(handle, entry(key, "markers"))["params"]
    try:
        found = find_genes(handle, scalar(params.get("layer")), scalar(params.get("use_raw")), work)
    except (KeyError, ValueError):  # The matrix has been removed since its markers were found.
        found = None
    if found is None:
        return []
    places = {name: place for place, name in reversed(list(enumerate(found.names)))}
    names = [name for name in names if name in places]
    values = found.genes.read(rows, work, "reading the genes").values[:, [places[name] for name in names]].tocsc()
    packed, size = [], 0
    for column, name in enumerate(names):
        if size < _GENE_BYTES:
            packed.append(_numbers(name, values[:, [column]].toarray().ravel()[order]))
            size += len(packed[-1]["values"])
    return packed


def _numbers(name: str, values: Array, bounds: tuple[float, float] | None = None) -> dict[str, Any]:
    known = np.isfinite(values)
    if bounds is None:
        low = float(values[known].min()) if known.any() else 0.0
        above = values[known & (values > low)]
        bounds = low, float(np.quantile(above, 0.99)) if len(above) else low + 1
    steps = np.clip((np.where(known, values, 0) - bounds[0]) / (bounds[1] - bounds[0]), 0, 1) * (_ABSENT - 1)
    return {
        "name": name,
        "bounds": bounds,
        "values": _packed(np.where(known, np.round(steps), _ABSENT).astype(np.uint8)),
    }


def _packed(values: Array) -> str:
    return b64encode(zlib.compress(values.tobytes())).decode()
