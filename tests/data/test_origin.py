"""A tool that works on labels takes the graph that those came from."""

import anndata
import numpy as np
import pytest
from helpers import KEY, assert_same, blobs, snapshot

import ffc

TOOLS = {
    "validate": lambda adata, **options: ffc.tl.validate(adata, KEY, **options),
    "tree": ffc.tl.tree,
    "cut": lambda adata, **options: ffc.tl.cut(adata, 2, **options),
}


@pytest.fixture
def adata():
    adata = blobs([200, 150, 100], 4.0, graph=False)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    ffc.tl.tree(adata)
    return adata


def test_validate_takes_the_labels_graph_whatever_it_was_last_given():
    adata = blobs([200, 150, 100], 4.0, graph=False)
    ffc.pp.neighbors(adata, n_pcs=1)
    ffc.pp.neighbors(adata, key_added="good")
    ffc.tl.forest_fire(adata, neighbors_key="good")
    pep = adata.obs[f"{KEY}_pep"].copy()

    ffc.tl.validate(adata, KEY, obsp="connectivities")
    assert adata.obs[f"{KEY}_pep"].mean() > 2 * pep.mean()
    ffc.tl.tree(adata)
    assert adata.uns[f"{KEY}_tree"]["params"]["obsp"] == "good_connectivities"
    ffc.tl.validate(adata, KEY)
    np.testing.assert_allclose(adata.obs[f"{KEY}_pep"], pep)


@pytest.mark.parametrize("tool", TOOLS)
def test_a_graph_that_was_replaced_is_named(adata, tool):
    ffc.pp.neighbors(adata, 20)
    with pytest.warns(UserWarning, match="has since been replaced"):
        TOOLS[tool](adata, copy=True)
    TOOLS[tool](adata, obsp="connectivities")


def test_named_types_keep_their_clusters_graph(adata):
    ffc.tl.annotate(adata, {"0": "a"})
    ffc.pp.neighbors(adata, n_pcs=5)
    with pytest.warns(UserWarning, match="has since been replaced"):
        ffc.tl.validate(adata, "cell_type")


def test_shuffling_saving_or_building_it_again_replaces_nothing(adata, tmp_path):
    adata[np.random.default_rng(0).permutation(adata.n_obs)].copy().write_h5ad(tmp_path / "a.h5ad")
    saved = anndata.read_h5ad(tmp_path / "a.h5ad")
    ffc.tl.validate(saved, KEY)
    ffc.pp.neighbors(saved)
    ffc.tl.validate(saved, KEY)
    np.testing.assert_allclose(
        saved[adata.obs_names].obs[f"{KEY}_pep"], adata.obs[f"{KEY}_pep"], atol=1e-3
    )


def test_labels_of_a_graph_that_is_gone_are_validated_with_a_warning(adata):
    other = ffc.pp.neighbors(adata, 30, copy=True).obsp["connectivities"]
    ffc.tl.forest_fire(adata, adjacency=other)
    with pytest.warns(UserWarning, match="has since been replaced"):
        ffc.tl.validate(adata, KEY)


def as_r_leaves_it(value):
    """Single values become arrays, and arrays of one value become single."""
    if isinstance(value, dict):
        return {name: as_r_leaves_it(part) for name, part in value.items()}
    if isinstance(value, np.ndarray):
        return value.item() if value.size == 1 else value
    return np.array([value])


def test_records_that_went_through_r_serve_as_before():
    adata = ffc.datasets.groups(200, 400)
    ffc.pp.pca(adata, 10)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata, n_clusters=2)
    ffc.tl.tree(adata, min_size=90)
    ffc.tl.explain(adata)
    through_r = adata.copy()
    through_r.uns = as_r_leaves_it(dict(adata.uns))

    for table in (ffc.get.summary, ffc.get.tree, ffc.get.markers):
        assert_same(table(through_r), table(adata))
    for given in (adata, through_r):
        ffc.tl.cut(given, 2)
    assert_same(snapshot(through_r)["obs"], snapshot(adata)["obs"])
    assert_same(through_r.uns[f"{KEY}_cut"], adata.uns[f"{KEY}_cut"])
