"""Read an entry of `uns` as this release would have written it.

Only this file knows the older formats, which docs/results.md lists, and the ways of R. R has no
single values, so a file that went through it holds arrays of length 1 for those, or the reverse.
"""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._genes.contrast import MEASURES
from .._graph.labels import NO_LABEL, relabel
from .._runtime.kernel import Array
from .handle import Handle, in_memory
from .keys import COLUMNS, CORRECTED_KEY, MATRICES, UMAP_KEY, entry

FORMAT_VERSION = 6

# The fields and the parameters that hold arrays. All others hold single values, or more fields.
_ARRAYS = {
    *("clusters", "names", "obs_keys", "obsm_keys"),
    *("genes", "loadings", "variance", "variance_ratio"),
    *("node", "valley", "contact", "evidence", "anchors"),
    *("nearest", "score", "follows", "checked", "row", "name", "kind"),
    *("marker_cluster", "marker_gene", "marker_var_name", "left_markers", "right_markers"),
    *MEASURES,
}
_ARRAY_PARAMS = {"categories", "columns", "ends", "ignore", "obs", "split"}
_ROUNDING = 1e-6


def is_record(value: Any) -> bool:
    """Test for an entry of ours."""
    return isinstance(value, Mapping) and "format_version" in value and "params" in value


def read_record(handle: Handle, name: str) -> dict[str, Any]:
    """Return our entry `uns[name]`, or an empty one. Refuse one from a later release."""
    stored = handle.target.uns.get(name)
    if not is_record(stored):
        return {}
    record = _plain(in_memory(stored), _ARRAYS)
    version = int(record["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"uns[{name!r}] has format version {version}, from a later release. Upgrade scanpy-ffc."
        )

    if "tool" not in record:
        _complete_format_1(record, name)
    if record["tool"] == "explain":  # Format 3 knew no symbols, and looked for no mixtures.
        record.setdefault("marker_var_name", record["marker_gene"])
        between = record.get("between", np.full(2 * len(record["clusters"]), NO_LABEL))
        record["between"] = np.reshape(between, (-1, 2))
    return record


def scanpy_record(target: Any, name: str) -> dict[str, Any]:
    """Return the entry `uns[name]` that scanpy or another tool wrote, or an empty one."""
    stored = target.uns.get(name)
    return _plain(stored, arrays=()) if isinstance(stored, Mapping) else {}


def single(value: Any) -> Any:
    """Unwrap an array that holds one value."""
    if getattr(value, "size", None) == 1 and not sp.issparse(value):
        return np.asarray(in_memory(value)).item()
    return value


def _plain(fields: Mapping[str, Any], arrays: Container[str]) -> dict[str, Any]:
    plain = {}
    for name, value in fields.items():
        if name == "model":  # A prepared reference's checksum covers the shapes as well.
            plain[name] = value
        elif isinstance(value, Mapping) and not sp.issparse(value):
            plain[name] = _plain(value, _ARRAY_PARAMS if name == "params" else arrays)
        elif name in arrays:
            plain[name] = value if isinstance(value, list) else np.atleast_1d(value)
        else:
            plain[name] = single(value)
    return plain


def _complete_format_1(record: dict[str, Any], name: str) -> None:
    """Add the tool and the entries that it wrote, which format 1 did not list."""
    key = name.removesuffix("_validation")
    columns = [entry(key, part) for part in COLUMNS]
    matrices = [entry(key, part) for part in MATRICES]
    if key != name:
        record["tool"] = "validate"
    elif "n_reference" in record:
        record["tool"] = "ingest"
        matrices += [CORRECTED_KEY, UMAP_KEY]
    else:
        record["tool"] = "forest_fire"
    record.setdefault("obs_keys", [key, *columns] if key == name else columns)
    record.setdefault("obsm_keys", matrices)


def origin_of_format_1(
    matrix: sp.csr_matrix, pep: Array, labels: pd.Categorical, stored_names: list[str]
) -> Array:
    """Find each cell's column of a posterior, which format 1 did not mark. It holds 1 - PEP.

    Where none or several do, take that of another cell with the same label, or else the column of
    that name. The caller checks the outcome against the labels, as it does a recorded origin.
    """
    cell_of_entry = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matches = np.abs(matrix.data - (1 - pep[cell_of_entry])) < _ROUNDING
    n_matches = np.bincount(cell_of_entry[matches], minlength=len(pep))
    matches &= n_matches[cell_of_entry] == 1
    sure_cells = cell_of_entry[matches]
    sure_columns = matrix.indices[matches]

    # A label takes the column of its name, unless other cells are known to come from that.
    column_of_label = pd.Index(stored_names).get_indexer(labels.categories)
    column_of_label[np.isin(column_of_label, sure_columns)] = NO_LABEL
    # Labels that are left get columns past the stored ones, which are empty.
    unplaced = np.flatnonzero(column_of_label < 0)
    column_of_label[unplaced] = len(stored_names) + unplaced
    # Any sure cell overrules both.
    labelled = labels.codes[sure_cells] >= 0
    column_of_label[labels.codes[sure_cells[labelled]]] = sure_columns[labelled]

    origin = relabel(labels.codes, column_of_label)
    origin[sure_cells] = sure_columns
    return origin


def left_out_by_format_4(target: Any) -> Array:
    """Mark the droplets that version 0.4 left out. It wrote no column, but NaN in its PCA."""
    points = target.obsm.get("X_pca")
    is_our_pca = "format_version" in target.uns.get("pca", ()) and isinstance(points, np.ndarray)
    if is_our_pca and points.dtype.kind == "f" and np.isnan(points[:, :1]).any():
        return np.isnan(points).all(axis=1)
    return np.zeros(target.n_obs, bool)


def is_same_reference_in_format_1(query: Handle, reference: Handle, key: str) -> bool:
    """Compare the reference's size and labels, which is all that format 1 recorded."""
    records = [record for record in query.target.uns.values() if is_record(record)]
    if sum("n_reference" in record for record in records) > 1:
        raise ValueError(
            f"The query was ingested under several keys, which share one {CORRECTED_KEY!r}. "
            "Run ffc.tl.ingest(query, reference) again."
        )
    record = read_record(query, key)
    if record["n_reference"] != reference.target.n_obs:
        return False
    return bool(reference.labels(key).categories.isin(record["clusters"]).all())
