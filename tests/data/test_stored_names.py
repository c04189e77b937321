"""Files that release 0.3.0 wrote, with what it read from them. They are never written again."""

from collections.abc import Mapping
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, assert_same, blobs

import ffc
from ffc._data.handle import Handle
from ffc._mapping.store import from_anndata, to_anndata
from ffc._runtime.threads import Work

REFERENCE = f"{KEY}_reference"


def released(name):
    return anndata.read_h5ad(Path(__file__).parents[1] / "stored" / f"release_0.3.0_{name}.h5ad")


def flattened(record, prefix=""):
    """Map the path of each stored value to that value."""
    values = {}
    for name, value in record.items():
        if isinstance(value, Mapping):
            values |= flattened(value, f"{prefix}{name}/")
        else:
            values[prefix + name] = value
    return values


@pytest.mark.parametrize("kind", ["scaled", "wide"])
def test_a_released_reference_maps_as_it_did(kind, monkeypatch):
    said = []
    monkeypatch.setattr("ffc._mapping.store.logg.warning", said.append)
    expected = released("query")
    query = anndata.AnnData(expected.X, var=expected.var, uns=dict(expected.uns))

    ffc.tl.ingest(query, released(f"{kind}_reference"), correction=None)

    assert query.obs["truth"].to_list() == expected.obs[kind].to_list()
    assert query.obs["truth_pep"].max() < 0.2
    assert any("Preparing it again" in text for text in said)
    np.testing.assert_allclose(query.obsm["X_mnn"][:, :8], expected.obsm[kind], atol=1e-3)


@pytest.mark.parametrize("kind", ["scaled", "wide"])
def test_a_reference_is_written_under_the_released_names(kind):
    stored = released(f"{kind}_reference")

    again = to_anndata(from_anndata(Handle(stored), Work()), params={})

    before = flattened(stored.uns[REFERENCE]["model"])
    replaced = ("reference/voters/", "projection/model/")
    before = {path: value for path, value in before.items() if not path.startswith(replaced)}
    after = flattened(again.uns[REFERENCE]["model"])
    assert_same({path: after[path] for path in before}, before)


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
