import numpy as np
import pytest
from helpers import KEY, blobs, cells, exact_graph
from mudata import MuData
from sklearn.preprocessing import normalize

import ffc


def used(adata, **options):
    record = ffc.tl.forest_fire(adata, n_trials=0, copy=True, **options).uns[KEY]
    if record["params"]["use_rep"] is False:
        return None
    details = record["embedding"]
    return record["params"]["use_rep"], details["n_dims"], details["metric"] == "cosine"


def test_the_pcs_beside_a_graph_with_no_record_are_found():
    adata = blobs([300, 300], dims=40, graph=False)
    adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :10]
    adata.obsp["snn"] = exact_graph(adata.obsm["X_pca"][:, :10])
    assert used(adata) == ("X_pca", 10, False)
    assert used(adata, use_rep=False) is None


def test_the_record_gives_the_width_and_the_metric():
    adata = blobs([300, 300], graph=False)
    adata.obsp["connectivities"] = exact_graph(normalize(adata.obsm["X_pca"][:, :7]))
    adata.uns["neighbors"] = {"params": {"use_rep": "X_pca", "n_pcs": 7, "metric": "cosine"}}
    assert used(adata) == used(adata, use_rep="pca") == ("X_pca", 7, True)


def test_a_batch_effect_that_the_graph_removed_stays_removed():
    adata = blobs([300, 300])
    adata.obsm["X_pca"][::2, 3] += 8
    assert used(adata) is None
    assert ffc.tl.forest_fire(adata, copy=True).obs[KEY].nunique() == 2
    with pytest.warns(UserWarning, match="does not explain the graph"):
        ffc.tl.forest_fire(adata, use_rep="X_pca")


def test_x_serves_only_if_the_graph_was_built_on_it():
    adata = blobs([200, 200])
    adata = cells(400, X=adata.obsm["X_pca"], obsp=adata.obsp)
    assert used(adata) is None
    adata.uns["neighbors"] = {"params": {"n_neighbors": 15}}
    assert used(adata) == ("X", 20, False)


def test_the_best_of_several_embeddings_wins():
    adata = blobs([300, 300], dims=10)
    adata.obsm["X_harmony"] = adata.obsm["X_pca"].copy()
    adata.obsm["X_pca"][::2, 3] += 1.2
    assert used(adata) == ("X_harmony", 10, False)
    del adata.obsm["X_harmony"]
    assert used(adata)[0] == "X_pca"


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("rotated", [True, False])
def test_a_wide_embedding_keeps_one_population_whole(recorded, rotated):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1000, 400))
    points = 0.02 * points + points[:, :3] @ rng.normal(size=(3, 400)) / 20 if rotated else points
    adata = cells(1000, obsm={"X_model": points})
    ffc.pp.neighbors(adata, use_rep="X_model", n_pcs=None if rotated else 5)
    if not recorded:
        del adata.uns["neighbors"]
    ffc.tl.forest_fire(adata, n_trials=0)
    assert (adata.uns[KEY]["params"]["use_rep"], adata.obs[KEY].nunique()) == ("X_model", 1)


@pytest.mark.parametrize(("use_rep", "mod"), [("rna:X_pca", None), ("X_mofa", "rna")])
def test_every_tool_finds_what_neighbors_found_in_a_mudata(use_rep, mod):
    mdata = MuData({"rna": blobs([200, 100], graph=False)})
    if mod:
        mdata.obsm["X_mofa"] = mdata["rna"].obsm.pop("X_pca")
    query, target = mdata.copy(), mdata[mod] if mod else mdata
    ffc.pp.neighbors(mdata, use_rep=use_rep, n_pcs=6, mod=mod)
    ffc.tl.forest_fire(mdata, mod=mod)
    ffc.tl.tree(mdata, mod=mod)
    for name in (KEY, f"{KEY}_tree"):
        assert (target.uns[name]["params"]["use_rep"], target.uns[name]["embedding"]["n_dims"]) == (
            use_rep,
            6,
        )
    ffc.tl.ingest(query, mdata, use_rep=use_rep, mod=mod)
    assert (query[mod] if mod else query).obs[KEY].to_list() == target.obs[KEY].to_list()


def test_ingest_uses_the_width_that_clustering_found():
    reference = blobs([200, 200], dims=40, graph=False)
    reference.obsp["snn"] = exact_graph(reference.obsm["X_pca"][:, :10])
    ffc.tl.forest_fire(reference)
    query = blobs([50, 50], dims=40, seed=1, graph=False)
    query.obsm["X_pca"][:, 10:] *= 100
    ffc.tl.ingest(query, reference, use_rep="X_pca", obs="truth")
    assert query.obs["truth"].to_list() == query.obs["truth_original"].to_list()


def test_n_pcs_means_the_pca_of_a_small_panel_or_is_said_to_be_ignored():
    points = blobs([100, 100], graph=False).obsm["X_pca"]
    adata = cells(200, X=points[:, ::-1].copy())
    with pytest.warns(UserWarning, match="n_pcs=5 was not used"):
        ffc.pp.neighbors(adata, n_pcs=5)
    adata.obsm["X_pca"] = points
    for n_pcs, expected in ((None, ("X", 20, False)), (5, ("X_pca", 5, False))):
        ffc.pp.neighbors(adata, n_pcs=n_pcs)
        assert used(adata) == expected


def test_the_default_pca_is_recorded_as_scanpy_does():
    """sc.tl.ingest takes a recorded use_rep from the query, whose own PCA has other axes."""
    adata = blobs([100, 100], graph=False)
    assert "use_rep" not in ffc.pp.neighbors(adata, copy=True).uns["neighbors"]["params"]
    assert (
        ffc.pp.neighbors(adata, use_rep="X_pca", copy=True).uns["neighbors"]["params"]["use_rep"]
        == "X_pca"
    )
