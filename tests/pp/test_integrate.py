"""Several samples, from their counts to the page."""

import sys
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import KEY, assert_same, blobs, lab, page_content, snapshot, stored_as
from mudata import MuData
from sklearn.metrics import adjusted_rand_score

import ffc


def study(*sizes, efficiency=0.7):
    labs = [lab(own, seed=1 + n, efficiency=efficiency, depth=2) for n, own in enumerate(sizes)]
    return anndata.concat(labs, label="run")


def clustered(adata, **options):
    ffc.pp.pca(adata, batch_key="run")
    ffc.pp.integrate(adata, "run", **options)
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    return adata


def agreement(adata, key=KEY):
    return adjusted_rand_score(adata.obs["truth"], adata.obs[key])


@pytest.fixture(scope="module")
def integrated():
    return clustered(study([120, 0, 100, 80], [60, 0, 140, 80], [100, 0, 100, 100]))


def test_the_pca_takes_no_axis_from_the_differences_between_samples():
    adata = study([150, 0, 150], [150, 0, 150], efficiency=0)
    adata.X = adata.X.toarray()
    adata.X[:300, 300:400] = 8

    def weight_of_those_genes(**options):
        return np.square(ffc.pp.pca(adata, 5, copy=True, **options).varm["PCs"][300:400, 0]).sum()

    assert weight_of_those_genes() > 0.8
    assert weight_of_those_genes(batch_key="run") < 0.05


@pytest.mark.parametrize("form", ["backed", "dask"])
def test_that_pca_is_the_same_however_the_counts_are_stored(form, tmp_path):
    adata = study([80, 0, 80], [80, 0, 80])
    other = stored_as(adata, form, tmp_path)
    for given in (adata, other):
        ffc.pp.pca(given, 5, batch_key="run")
    np.testing.assert_allclose(other.obsm["X_pca"], adata.obsm["X_pca"], atol=1e-3)


def test_new_counts_are_projected_exactly_onto_that_pca(integrated):
    query = anndata.AnnData(integrated.X, var=integrated.var)
    reference = ffc.tl.reference(integrated, use_rep="X_pca")
    ffc.tl.ingest(query, reference, correction=None)
    np.testing.assert_allclose(query.obsm["X_mnn"], integrated.obsm["X_pca"], atol=0.01)


@pytest.mark.parametrize("method", ["mnn", "harmony"])
def test_types_mix_and_one_of_a_single_sample_stays_apart(method):
    adata = study([150, 0, 120, 100, 0], [150, 0, 120, 100, 70])
    apart = ffc.pp.neighbors(ffc.pp.pca(adata, copy=True), copy=True)
    assert agreement(ffc.tl.forest_fire(apart, copy=True)) < 0.7

    clustered(adata, method=method)

    assert adata.uns[KEY]["params"]["use_rep"] == f"X_pca_{method}"
    assert agreement(adata) > 0.97


def test_the_mixing_is_recorded_and_too_little_gets_a_warning(integrated):
    record = integrated.uns["X_pca_mnn"]
    assert record["mixing_before"] < 0.1
    assert record["mixing_after"] > 0.7
    assert record["n_merged"] == 0

    with pytest.warns(UserWarning, match="still hardly mix.*higher strength"):
        shifted = ffc.pp.integrate(integrated, "run", strength=0, copy=True)
    assert shifted.uns["X_pca_mnn"]["mixing_after"] < 0.25


def nested(lab_effect, condition_effect, n_replicates):
    """Two labs with two conditions each. The condition acts on the smallest type alone."""
    adata = blobs([900, 700, 500, 300], graph=False)
    truth = adata.obs["truth"].cat.codes.to_numpy()
    lab, condition, replicate = (
        np.random.default_rng(1).integers([2, 2, n_replicates], size=(adata.n_obs, 3)).T
    )
    adata.obsm["X_pca"][:, 10] += lab_effect * lab
    adata.obsm["X_pca"][:, 11] += condition_effect * condition * np.where(truth == 3, 1, 0.0)
    adata.obs[["lab", "condition"]] = np.column_stack([lab, condition])
    adata.obs["sample"] = [f"{a}{b}{c}" for a, b, c in zip(lab, condition, replicate, strict=True)]
    return adata


def gap(adata, column, axis, kind):
    of_kind = (adata.obs["truth"] == kind).to_numpy()
    places = pd.Series(adata.obsm["X_pca_mnn"][of_kind, axis])
    return np.ptp(places.groupby(adata.obs[column].to_numpy()[of_kind]).mean())


@pytest.mark.parametrize("n_replicates", [1, 2, 5])
def test_labs_meet_however_they_are_divided(n_replicates):
    adata = nested(6, 0, n_replicates)
    ffc.pp.integrate(adata, "sample")
    assert gap(adata, "lab", 10, "0") < 0.6


def test_labs_meet_after_their_conditions_have():
    adata = nested(6, 0, 2)
    adata.obsm["X_pca"][:, 12] += 3.5 * adata.obs["condition"].to_numpy()
    ffc.pp.integrate(adata, "sample")
    assert gap(adata, "lab", 10, "0") < 0.6
    assert gap(adata, "condition", 12, "0") < 0.6


@pytest.mark.parametrize("n_replicates", [1, 2])
def test_a_state_of_one_type_comes_all_the_way(n_replicates):
    adata = nested(0, 7, n_replicates)
    ffc.pp.integrate(adata, "sample")
    assert gap(adata, "condition", 11, "3") < 1


def test_merging_each_samples_own_type_gets_a_warning():
    adata = blobs([400, 200, 200], 14, graph=False)
    truth = adata.obs["truth"].cat.codes.to_numpy()
    adata.obs["sample"] = np.where(truth == 0, np.arange(800) % 2, truth - 1)
    with pytest.warns(UserWarning, match="were merged with.*use_rep='X_pca'"):
        ffc.pp.integrate(adata, "sample", strength=3)
    assert 300 < adata.uns["X_pca_mnn"]["n_merged"] <= 800


def test_the_order_of_samples_does_not_matter_and_three_cells_are_one(integrated):
    adata = integrated.copy()
    adata.obs["run"] = ["tiny"] * 3 + adata.obs["run"][3:].to_list()
    other = adata[::-1].copy()
    other.obs["run"] = pd.Categorical(other.obs["run"], ["2", "tiny", "0", "1"])
    for given in (adata, other):
        ffc.pp.integrate(given, "run")
    np.testing.assert_allclose(other.obsm["X_pca_mnn"][::-1], adata.obsm["X_pca_mnn"], atol=0.02)


def test_sorted_samples_get_a_warning():
    adata = study([150, 0, 0, 0], [0, 0, 150, 0], [0, 0, 0, 150], efficiency=0)
    with pytest.warns(UserWarning, match="share almost no types"):
        ffc.pp.integrate(ffc.pp.pca(adata, batch_key="run", copy=True), "run")


@pytest.mark.parametrize("make_pca", [ffc.pp.pca, sc.pp.pca])
def test_a_new_pca_ends_the_default(integrated, make_pca, tmp_path):
    integrated[::2].copy().write_h5ad(tmp_path / "half.h5ad")
    adata = anndata.read_h5ad(tmp_path / "half.h5ad")
    ffc.pp.neighbors(adata)
    assert adata.uns["neighbors"]["params"]["use_rep"] == "X_pca_mnn"

    make_pca(adata)
    ffc.pp.neighbors(adata)
    assert adata.uns["neighbors"]["params"]["built_on"] == "X_pca"


@pytest.fixture
def said(monkeypatch):
    lines = []
    monkeypatch.setattr("scanpy.logging.warning", lines.append)
    return lines


def built_on(adata):
    ffc.pp.neighbors(adata)
    return adata.uns["neighbors"]["params"]["built_on"]


def test_an_integration_survives_concat(integrated, said):
    assert built_on(anndata.concat([integrated[400:], integrated[:400]])) == "X_pca_mnn"
    assert "batch_key" in said[0]


@pytest.mark.parametrize("uns_merge", [None, "first"])
def test_parts_that_were_integrated_apart_are_not_taken_as_one(integrated, said, uns_merge):
    parts = [ffc.pp.integrate(integrated[start::2], "run", copy=True) for start in (0, 1)]
    assert built_on(anndata.concat(parts, uns_merge=uns_merge)) == "X_pca"
    assert "not integrated together" in said[0]


def test_an_embedding_that_was_replaced_by_hand_ends_the_default(integrated, said):
    adata = integrated.copy()
    adata.obsm["X_pca"] = adata.obsm["X_pca"][:, 1:]
    assert built_on(adata) == "X_pca"
    assert "'X_pca' is not what it was made from" in said[0]


def test_a_graph_without_the_integration_is_not_clustered_in_silence(integrated):
    adata = ffc.pp.integrate(integrated, "run", strength=2, copy=True)
    with pytest.warns(UserWarning, match="graph is older"):
        ffc.tl.forest_fire(adata, n_trials=0)

    ffc.pp.neighbors(adata, use_rep="X_pca")
    ffc.tl.forest_fire(adata, n_trials=0)

    for name in ("use_rep", "built_on"):  # As scanpy leaves its default graph
        del adata.uns["neighbors"]["params"][name]
    with pytest.warns(UserWarning, match="without the integrated embedding"):
        ffc.tl.forest_fire(adata, n_trials=0)


def test_only_our_own_result_is_replaced(integrated):
    adata = ffc.pp.integrate(integrated, "run", copy=True)
    assert "X_pca_mnn_original" not in adata.obsm

    own = adata.obsm["X_pca_mnn"] = np.ones((adata.n_obs, 3))
    ffc.pp.integrate(adata, "run")
    assert_same(adata.obsm["X_pca_mnn_original"], own)


def test_refine_and_the_page_know_the_samples(integrated, tmp_path):
    adata = ffc.tl.refine(integrated, copy=True)
    assert adata.uns[f"{KEY}_refined"]["params"]["batch_key"] == "run"
    assert agreement(adata, f"{KEY}_refined") > 0.97

    ffc.pl.report(adata, tmp_path / "page.html", f"{KEY}_refined")
    content = page_content(tmp_path / "page.html")
    assert content["sample"] == "run"
    mixes = pd.crosstab(adata.obs[f"{KEY}_refined"], adata.obs["run"])
    assert [cluster["mix"] for cluster in content["clusters"]] == mixes.to_numpy().tolist()


def test_nothing_asks_to_integrate_what_is_integrated(integrated, tmp_path, said):
    adata = integrated.copy()
    adata.obs["mine"] = adata.obs["run"]
    ffc.pl.report(adata, tmp_path / "page.html", "mine")
    said += [check["advice"] for check in page_content(tmp_path / "page.html")["checks"]]
    assert any("one value of obs['run']" in text for text in said)
    assert not any("integrate the samples" in text for text in said)


def test_an_integrated_study_is_a_reference(integrated):
    query = lab([80, 0, 60, 100], seed=9, efficiency=0.7)
    ffc.tl.ingest(query, integrated, obs="truth")
    assert query.obs["truth"].to_list() == query.obs["truth_original"].to_list()


def test_droplets_that_were_left_out_change_nothing(integrated):
    droplets = lab([300, 0], seed=7, depth=0.01)
    droplets.obs["run"] = "0"
    adata = anndata.concat([integrated, droplets])
    adata.obs[f"{KEY}_left_out"] = np.arange(adata.n_obs) >= integrated.n_obs
    points = clustered(adata).obsm["X_pca_mnn"]
    np.testing.assert_allclose(points[: integrated.n_obs], integrated.obsm["X_pca_mnn"], atol=1e-3)
    assert np.isnan(points[integrated.n_obs :]).all()


def test_a_modality_is_integrated_by_a_column_of_its_mudata(integrated):
    rna = anndata.AnnData(obs=integrated.obs[[]], obsm={"X_pca": integrated.obsm["X_pca"]})
    mdata = MuData({"rna": rna})
    mdata.obs["run"] = integrated.obs["run"]
    ffc.pp.integrate(mdata, "run", mod="rna")
    assert_same(rna.obsm["X_pca_mnn"], integrated.obsm["X_pca_mnn"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_key": "library_size"}, "library_size.*measurement"),
        ({"batch_key": "barcode"}, "have one cell"),
        ({"batch_key": "same"}, "nothing to integrate"),
        ({"batch_key": None}, "must name a column"),
        ({"method": "scvi"}, "'mnn' or 'harmony'"),
        ({"strength": -1}, "strength"),
        ({"key_added": "X_pca"}, "replace the PCA"),
        ({"key_added": KEY}, "overwrite"),
        ({"use_rep": "X_pca_mnn"}, "itself"),
    ],
)
def test_bad_arguments_change_nothing(integrated, options, message):
    adata = integrated.copy()
    adata.obs["library_size"] = adata.X.sum(axis=1).A1.astype(int)
    adata.obs["barcode"] = adata.obs_names
    adata.obs["same"] = "a"
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        ffc.pp.integrate(adata, **{"batch_key": "run", **options})
    assert_same(snapshot(adata), before)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", [(40, 5), (5, 5)])
@pytest.mark.parametrize("transposes", [False, True])
def test_harmony_may_answer_either_way_round(shape, transposes, monkeypatch):
    def run(points, *_, ncores, random_state, theta, **__):
        assert (ncores, random_state, theta) == (2, 7, 3)
        return SimpleNamespace(Z_corr=points.T if transposes else points)

    monkeypatch.setitem(sys.modules, "harmonypy", SimpleNamespace(run_harmony=run))
    points = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    adata = anndata.AnnData(obsm={"X_pca": points}, shape=(shape[0], 0))
    adata.obs["run"] = np.arange(shape[0]) % 2
    ffc.pp.integrate(adata, "run", method="harmony", strength=1.5, rng=7, n_jobs=2)
    assert_same(adata.obsm["X_pca_harmony"], points)


@pytest.mark.slow
def test_scanpys_ingest_maps_into_another_embedding_beside_our_pca(integrated):
    assert sc.tl.Ingest(integrated.copy()) is not None
    params = integrated.uns["pca"]["params"]
    assert (params["zero_center"], params["use_highly_variable"]) == (True, False)


def test_a_far_type_of_one_sample_finds_no_partner():
    """Its cells have nearest cells in the other sample, but none of those chooses them."""
    adata = blobs([300, 300, 150], 12, graph=False)
    is_own = (adata.obs["truth"] == "2").to_numpy()
    adata.obs["sample"] = is_own | (np.arange(750) % 2 == 0)
    ffc.pp.integrate(adata, "sample")
    moves = adata.obsm["X_pca_mnn"] - adata.obsm["X_pca"]
    assert np.linalg.norm(moves[is_own], axis=1).max() < 0.5
