import _thread
import threading
from contextlib import nullcontext

import anndata
import numpy as np
import pytest
import scanpy as sc
from helpers import FORMS, KEY, assert_same, blurred, logged, snapshot, stored_as, typed_counts
from mudata import MuData
from sklearn.metrics import adjusted_rand_score

import ffc

REFINED = f"{KEY}_refined"


@pytest.fixture(scope="module")
def mixed():
    """Cluster 0 hides two types, cluster 1 is one, and clusters 2 and 3 are halves of one."""
    return blurred(
        typed_counts([200, 120, 200, 180], fold=3), np.repeat([0, 1, 2, 3], [320, 200, 100, 80])
    )


@pytest.fixture(scope="module")
def refined(mixed):
    return ffc.tl.refine(mixed, n_jobs=1, copy=True)


def test_hidden_types_are_opened_and_halves_are_joined(refined):
    assert refined.obs[REFINED].cat.categories.to_list() == ["0,0", "0,1", "1", "2+3"]
    assert adjusted_rand_score(refined.obs["truth"], refined.obs[REFINED]) > 0.98
    # The genes are sure of the pieces, and the graph cannot tell them apart.
    pep = refined.obs[f"{REFINED}_pep"].groupby(refined.obs[REFINED], observed=True).mean()
    assert pep.to_list() == pytest.approx([0.2, 0.25, 0, 0], abs=0.05)
    np.testing.assert_allclose(ffc.get.posterior(refined, REFINED).sum(axis=1), 1, atol=1e-5)


def test_pieces_that_only_the_genes_show_are_distinct_in_the_tree(refined):
    opened = ffc.get.tree(refined, REFINED).loc[2]
    assert opened[["left_cluster", "right_cluster"]].to_list() == ["0,0", "0,1"]
    assert opened["evidence"] == "gradient"
    assert int(opened["right_markers"].split(", ")[0][1:]) // 20 == 1
    assert not ffc.get.summary(refined, REFINED)["not_distinct_from"].any()


def test_other_tools_take_it(refined, tmp_path):
    refined.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert ffc.get.summary(adata, REFINED)["own_genes"].all()
    ffc.tl.cut(adata, 4, key=REFINED)
    assert adjusted_rand_score(adata.obs[REFINED], adata.obs[f"{KEY}_cut"]) == 1
    ffc.tl.cut(adata, split="2+3", key=REFINED)
    assert {"2+3,0", "2+3,1"} < set(adata.obs[f"{KEY}_cut"])
    ffc.tl.annotate(adata, {"0,0": "a", "0,1": "a"}, key=REFINED)
    assert ffc.get.summary(adata, "cell_type").loc["a", "hides"] == "gradient"
    ffc.pl.tree(adata, REFINED, return_fig=True).canvas.draw()
    query = ffc.tl.ingest(adata[::2].copy(), adata, key=REFINED, use_rep="X_pca", copy=True)
    assert set(query.obs[REFINED]) == set(adata.obs[REFINED])


def test_split_and_strictness(mixed):
    def names(**options):
        return (
            ffc.tl.refine(mixed, n_trials=0, copy=True, **options)
            .obs[REFINED]
            .cat.categories.to_list()
        )

    assert names(split=[]) == ["0", "1", "2+3"]
    with pytest.warns(UserWarning, match="not split"):
        assert names(split="1") == ["0", "1", "2+3"]
    assert names(strictness=100) == ["0+1+2+3"]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_and_any_threads_give_the_same_bits(mixed, refined, form, tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 30_000)
    adata = stored_as(mixed, form, tmp_path)
    ffc.tl.refine(adata, n_jobs=3)
    for column in (REFINED, f"{REFINED}_pep"):
        assert_same(adata.obs[column].to_numpy(), refined.obs[column].to_numpy())


def test_a_dask_matrix_is_read_on_the_cluster(mixed, refined, monkeypatch):
    distributed = pytest.importorskip("distributed")
    adata = stored_as(mixed, "dask", None)
    monkeypatch.setattr(
        "ffc._genes.matrix.InDask.read",
        lambda *_: pytest.fail("read on the calling machine"),
    )
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp://",
    }
    with (
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        ffc.tl.refine(adata, client=client)
    assert_same(adata.obs, refined.obs)


@pytest.mark.parametrize("seed", range(3))
def test_one_population_stays_whole_however_its_depth_varies(seed):
    adata = typed_counts([800, 100], genes=1000, seed=seed, depth=0.8)
    blurred(adata, adata.obs["truth"].cat.codes)
    assert ffc.tl.refine(adata, copy=True).obs[REFINED].cat.categories.to_list() == ["0", "1"]


def test_a_batch_does_not_come_back_in_silence():
    adata = blurred(typed_counts([150, 150, 200], fold=3), np.repeat([0, 1], [300, 200]))
    adata.obs["sample"] = np.where((adata.obs["truth"] == "1") | (np.arange(500) >= 400), "b", "a")
    with pytest.warns(UserWarning, match="batch_key='sample'"):
        assert ffc.tl.refine(adata, copy=True).obs[REFINED].nunique() == 3
    assert ffc.tl.refine(adata, batch_key="sample", copy=True).obs[REFINED].nunique() == 2


def test_any_labels_of_a_modality_with_unlabelled_cells(mixed):
    mdata = MuData({"rna": mixed.copy()})
    mdata["rna"].obs["mine"] = mixed.obs[KEY].map({"0": "T", "1": "T,0"}).astype("category")
    ffc.tl.refine(mdata, "mine", mod="rna")
    found = mdata.obs["rna:mine_refined"]
    assert found.value_counts().to_dict() == pytest.approx(
        {"T,0'": 200, "T,1": 120, "T,0": 200}, abs=3
    )
    assert (found[320:520] == "T,0").sum() >= 198
    assert mdata.obs["rna:mine_refined_pep"].isna().equals(found.isna())


@pytest.mark.parametrize("kind", ["peaks", "panel"])
def test_peaks_and_panels_are_not_joined(mixed, kind):
    adata = mixed[:, :100].copy() if kind == "panel" else mixed.copy()
    if kind == "peaks":
        adata.var_names = [f"chr1:{1000 * peak + 1000}-{1000 * peak + 1500}" for peak in range(400)]
    with pytest.warns(UserWarning, match=f"{kind}.*no cluster was joined"):
        ffc.tl.refine(adata)
    assert {"2", "3"} < set(adata.obs[REFINED])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ("no genes", {}, "no genes.*needs counts"),
        ("scaled", {}, "scaled values.*needs counts"),
        ("intensities", {}, "cytometry"),
        (None, {"key_added": KEY}, "another key"),
        (None, {"split": ["9"]}, "split names"),
        (None, {"strictness": 0}, "strictness"),
        (None, {"batch_key": "absent"}, "not a column"),
    ],
)
def test_refusals_change_nothing(mixed, change, options, cause):
    adata = mixed[:, : {"no genes": 0, "intensities": 30}.get(change)].copy()
    if change == "scaled":
        adata.X = sc.pp.scale(logged(adata).X.toarray())
    elif change == "intensities":
        adata.X = np.arcsinh(np.maximum(np.random.default_rng(0).normal(size=adata.shape), 0) * 9)
    before = snapshot(adata)
    with pytest.raises((KeyError, ValueError), match=cause):
        ffc.tl.refine(adata, **options)
    assert_same(snapshot(adata), before)


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_leaves_the_object_as_it_was(mixed, monkeypatch):
    released, grow = threading.Event(), ffc._genes.refine.refined_names

    def interrupt(*arguments):
        _thread.interrupt_main()
        released.wait(60)
        return grow(*arguments)

    monkeypatch.setattr("ffc._genes.refine.refined_names", interrupt)
    adata = mixed.copy()
    with pytest.raises(KeyboardInterrupt):
        ffc.tl.refine(adata)
    [abandoned] = [thread for thread in threading.enumerate() if thread.name == "ffc"]
    released.set()
    abandoned.join()
    assert_same(snapshot(adata), snapshot(mixed))


@pytest.mark.parametrize(("fold", "n_types"), [(3, 3), (1, 1)])
def test_a_great_cluster_is_opened_if_it_holds_faint_types(fold, n_types):
    adata = typed_counts([400] * 3, fold=fold)
    ffc.pp.pca(adata)
    ffc.pp.neighbors(adata)
    adata.X = np.random.default_rng(0).binomial(
        adata.X.toarray().astype(int), 0.08 if fold > 1 else 0.05
    )
    adata.obs["all"] = "cells"

    ffc.tl.refine(adata, "all", n_trials=0)

    by_cluster = adata.obs.groupby("all_refined", observed=True)["truth"]
    assert by_cluster.agg(lambda types: types.mode()[0]).nunique() == n_types
    assert (by_cluster.ngroups == 1) == (n_types == 1)


@pytest.mark.parametrize("joint", ["container", "wsnn"])
def test_what_another_modality_found_is_kept(joint):
    rna = typed_counts([300, 200, 150])
    by_protein = np.repeat([0, 1, 2], [150, 150, 350])  # Halves of one type, and two types in one
    blurred(rna, by_protein)
    if joint == "wsnn":
        rna.obsp["wsnn"] = rna.obsp["connectivities"]
        data = ffc.tl.forest_fire(rna, obsp="wsnn", copy=True)
    else:
        data = MuData({"rna": rna, "protein": anndata.AnnData(rna.obsm["X_pca"], rna.obs[[]])})
        data.obsp["connectivities"] = rna.obsp["connectivities"]
        ffc.tl.forest_fire(data)

    with pytest.warns(UserWarning, match="By its name") if joint == "wsnn" else nullcontext():
        ffc.tl.refine(data)

    expected = np.repeat(np.arange(4), [150, 150, 200, 150])
    assert adjusted_rand_score(expected, data.obs[REFINED]) > 0.99


def test_a_modality_that_lacks_a_few_cells_gives_markers():
    rna = blurred(typed_counts([200, 150]), np.repeat([0, 1], [200, 150]))
    protein = anndata.AnnData(rna.obsm["X_pca"], rna.obs[[]])
    mdata = MuData({"protein": protein, "rna": rna[3:].copy()})
    mdata.obsm["X_joint"] = rna[mdata.obs_names].obsm["X_pca"]
    ffc.pp.neighbors(mdata, use_rep="X_joint")
    ffc.tl.forest_fire(mdata)

    ffc.tl.refine(mdata)

    assert mdata.obs.loc[rna.obs_names, REFINED].to_list() == ["0"] * 200 + ["1"] * 150
    markers = ffc.get.markers(mdata, REFINED).query("cluster == '1'")["gene"]
    assert set(markers[:5]) <= {f"g{gene}" for gene in range(20, 40)}


def test_molecules_of_another_type_make_no_pieces():
    """A third of type 0 has molecules of type 1, and a third of type 2, as in imaged cells."""
    adata = typed_counts([600, 200, 200], fold=20)
    counts = adata.X.toarray()
    rng = np.random.default_rng(0)
    for cells, neighbours in (
        (slice(0, 200), slice(600, 800)),
        (slice(200, 400), slice(800, None)),
    ):
        counts[cells] += rng.binomial(counts[neighbours].astype(int), 0.2)
    adata.X = counts
    blurred(adata, adata.obs["truth"].cat.codes)

    ffc.tl.refine(adata)

    assert adata.obs[REFINED].cat.categories.to_list() == ["0", "1", "2"]


def test_a_cell_between_two_pieces_is_unsure_of_its_piece():
    adata = typed_counts([300, 300, 150], fold=3)
    counts = adata.X.toarray()
    counts[:20] = np.random.default_rng(0).binomial(
        (counts[:20] + counts[300:320]).astype(int), 0.5
    )
    adata.X = counts
    blurred(adata, np.repeat([0, 1], [600, 150]))

    ffc.tl.refine(adata)

    pep = adata.obs[f"{REFINED}_pep"].to_numpy()
    assert pep[:20].mean() > pep[20:600].mean() + 0.05
    assert ffc.get.posterior(adata, REFINED)["1"][:20].max() < 0.01
