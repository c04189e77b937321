"""Files that release 0.3.0 wrote, with what it read from them. They are never written again."""

from pathlib import Path
from types import UnionType
from typing import Union, get_args, get_origin, get_type_hints

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs

import ffc
from ffc._mapping.reference import Prepared


def released(name):
    return anndata.read_h5ad(Path(__file__).parents[1] / "stored" / f"release_0.3.0_{name}.h5ad")


@pytest.mark.parametrize("kind", ["scaled", "wide"])
def test_a_released_reference_maps_as_it_did(kind, monkeypatch):
    said = []
    monkeypatch.setattr("ffc._mapping.older.logg.warning", said.append)
    expected = released("query")
    query = anndata.AnnData(expected.X, var=expected.var, uns=dict(expected.uns))

    ffc.tl.ingest(query, released(f"{kind}_reference"), correction=None)

    assert query.obs["truth"].to_list() == expected.obs[kind].to_list()
    assert query.obs["truth_pep"].max() < 0.2
    assert any("Preparing it again" in text for text in said)
    np.testing.assert_allclose(query.obsm["X_mnn"][:, :8], expected.obsm[kind], atol=1e-3)


def stored_names(kind, prefix=""):
    """List the paths of the fields of a type, which are the format."""
    kind = (
        next(iter(get_args(kind)), kind) if get_origin(kind) in (list, Union, UnionType) else kind
    )
    if not hasattr(kind, "_fields"):
        return [prefix.rstrip("/")]
    fields = get_type_hints(kind).items()
    return [path for name, field in fields for path in stored_names(field, f"{prefix}{name}/")]


def test_the_fields_of_a_prepared_reference_keep_their_names():
    """Users' files hold these names. A change needs a new format, and a migration."""
    frozen = (Path(__file__).parents[1] / "stored" / "format_6_fields.txt").read_text()
    assert stored_names(Prepared) == frozen.split()


def test_a_released_tree_is_read_and_cut_as_it_was():
    stored = released("tree")

    table = ffc.get.tree(stored).reset_index(drop=True).rename(index=str)
    ffc.tl.cut(stored, 7, n_trials=0, key_added="again")

    pd.testing.assert_frame_equal(
        table, stored.uns["table"], check_categorical=False, check_index_type=False
    )
    assert stored.obs["again"].to_list() == stored.obs[f"{KEY}_cut"].to_list()


def test_a_tree_is_written_under_the_released_names():
    adata = blobs([60, 40])
    ffc.tl.tree(adata, "truth")
    assert set(adata.uns["truth_tree"]) >= set(released("tree").uns[f"{KEY}_tree"])
