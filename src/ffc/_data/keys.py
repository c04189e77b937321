"""The names under which results are stored. docs/results.md lists them."""

from collections.abc import Sequence
from typing import Any

DEFAULT_KEY = "forest_fire"
SWEEP_KEY = "forest_fire_sweep"
CUT_KEY = "forest_fire_cut"
REFERENCE_KEY = "forest_fire_reference"
DIMENSIONS_KEY = "forest_fire_dimensions"
LEFT_OUT_KEY = "forest_fire_left_out"
CORRECTED_KEY = "X_mnn"
UMAP_KEY = "X_umap"
# In `uns`: the name of the embedding that was integrated last.
INTEGRATED_KEY = "forest_fire_integrated"
# In `uns`: the table of the files that were read or set aside.
INVENTORY_KEY = "forest_fire_inventory"
# Of joined samples: the column of `obs` that names them, and the flag in `var` of the genes in all.
SAMPLE_KEY = "sample"
SHARED_GENES_KEY = "in_every_sample"
RNA_MODALITIES = ("rna", "gex", "gene expression", "gene_expression")

# The posterior's column for a type that the reference lacks, and that forms no cluster.
UNSEEN = "unseen"

# The parts of a result: those that trials give, all its columns, and its entries of `obsm`.
CONFIDENCE = ("pep", "entropy", "visits")
COLUMNS = ("novel", "nearest", "own_cluster", "committed", *CONFIDENCE, "order", "heat")
MATRICES = ("posterior", "origin", "mnn", "named")


class Unnamed(str):
    """A key that the user did not pass."""


# The default of tables and plots. They warn if they fall back on it, beside later labels.
FIRST_CLUSTERS = Unnamed(DEFAULT_KEY)


def entry(key: str, part: str) -> str:
    """Name one part of the result `key`."""
    return f"{key}_{part}"


def restricted_key(key: str) -> str:
    """Name the result of `restrict_to`, as scanpy does."""
    return entry(key, "R") if key == DEFAULT_KEY else key


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """List the names in an argument that takes none, one or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def check_key(name: str, key: Any) -> None:
    """Require a key that h5ad and zarr can store."""
    if not isinstance(key, str):
        raise TypeError(f"{name} must be a string, not {key!r}.")
    if not key or "/" in key or key == "_index":
        raise ValueError(
            f"{name}={key!r} could not be saved: it must not be empty, '_index', or hold a '/'."
        )
