import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, assert_same, blobs, cells, snapshot
from mudata import MuData
from sklearn.metrics import adjusted_rand_score

import ffc

CENTRES = 2.5 * np.random.default_rng(0).normal(size=(6, 20))


def batch(kinds, size=80, shift=0.0, prefix="q", seed=1):
    truth = np.repeat(kinds, size)
    points = CENTRES[truth] + shift + np.random.default_rng(seed).normal(size=(len(truth), 20))
    adata = cells(len(truth), prefix, obsm={"X_pca": points})
    adata.obs["truth"] = pd.Categorical([f"type{kind}" for kind in truth])
    return adata


@pytest.fixture(scope="module")
def stored():
    reference = batch([0, 1, 2, 3], 100, prefix="r", seed=0)
    reference.obs["type"], reference.obs["score"] = (
        reference.obs["truth"],
        reference.obs["truth"].cat.codes * 1.0,
    )
    reference.obsm["umap"] = pd.DataFrame(
        reference.obsm["X_pca"][:, :2] * 0.1 + 5 * reference.obs[["score"]].to_numpy(),
        reference.obs_names,
        ["a", "b"],
    )
    ffc.pp.neighbors(reference, use_rep="X_pca")
    ffc.tl.forest_fire(reference)
    return reference


@pytest.fixture
def reference(stored):
    return stored.copy()


def ingest(query, reference, **options):
    return ffc.tl.ingest(query, reference, **{"obs": "type", "use_rep": "X_pca", **options})


def test_batch_effect_and_unseen_type(reference):
    query, before = batch([0, 1, 2, 3, 4], shift=1.0), snapshot(reference)
    ingest(query, reference, obs=["type", "score"])
    obs, unseen = query.obs, (query.obs["truth"] == "type4").to_numpy()
    assert_same(snapshot(reference), before)
    assert_same(obs[f"{KEY}_novel"].to_numpy(), unseen)
    assert set(obs[KEY][unseen]) == set(obs["type"][unseen]) == {"new_0"}
    assert obs["type"][~unseen].to_list() == obs["truth"][~unseen].to_list()
    np.testing.assert_allclose(
        obs["score"], np.where(unseen, np.nan, obs["truth"].cat.codes), atol=0.05
    )

    assert (
        len(ffc.pl.pep(query, key="type", show=False).collections[0].get_offsets()) == unseen.sum()
    )
    record = query.uns[KEY]["mnn"]
    assert record["n_pairs"] > 100
    assert record["shift"] == pytest.approx(np.sqrt(20), rel=0.2)
    for kind in range(5):  # The unseen type moves with its batch, and not onto a known one.
        assert (
            np.linalg.norm(
                query.obsm["X_mnn"][obs["truth"] == f"type{kind}"].mean(axis=0) - CENTRES[kind]
            )
            < 2
        )

    posterior = ffc.get.posterior(query).to_numpy()
    np.testing.assert_allclose(posterior.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(
        obs[f"{KEY}_pep"], 1 - posterior[np.arange(400), obs[KEY].cat.codes], atol=1e-6
    )
    gaps = np.linalg.norm(query.obsm["X_umap"][:, None] - reference.obsm["umap"].to_numpy(), axis=2)
    assert gaps[unseen].min() > 0.4 > gaps[~unseen].min(axis=1).max()


def test_without_correction_and_without_a_graph(reference):
    query = batch([0, 1, 5])
    del reference.obsp["connectivities"], reference.obsp["distances"]
    result = ingest(query, reference, correction=None, copy=True)
    assert KEY not in query.obs
    assert_same(result.obsm["X_mnn"], query.obsm["X_pca"])
    assert result.uns[KEY]["mnn"] == {"n_pairs": 0, "shift": 0}
    assert result.obs[f"{KEY}_novel"].sum() == 80


def test_a_saved_or_renamed_reference_works_the_same(reference, tmp_path):
    expected = ingest(batch([0, 1, 4]), reference, copy=True)
    reference.write_h5ad(tmp_path / "r.h5ad")
    loaded = anndata.read_h5ad(tmp_path / "r.h5ad")
    assert_same(snapshot(ingest(batch([0, 1, 4]), loaded, copy=True)), snapshot(expected))
    loaded.obs[KEY] = loaded.obs[KEY].cat.rename_categories("c{}".format)
    renamed = ingest(batch([0, 1, 4]), loaded, copy=True)
    assert renamed.obs[KEY].str.lstrip("c").to_list() == expected.obs[KEY].to_list()


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (batch([2], 1), "too few"),
        (batch([1, 2], 4), "too few"),
        (batch([2]), "one cluster"),
    ],
)
def test_odd_queries_get_a_sound_result_and_a_warning(reference, query, message):
    with pytest.warns(UserWarning, match=message):
        ingest(query, reference)
    assert query.obs["type"].to_list() == query.obs["truth"].to_list()


def test_one_far_cell_is_novel(reference):
    assert ingest(batch([0], 1, shift=30), reference, correction=None, copy=True).obs[
        KEY
    ].to_list() == ["new_0"]


def test_mudata(reference):
    query = MuData({"rna": batch([0, 1, 4]), "other": cells(5)})
    ingest(query, MuData({"rna": reference}), mod="rna")
    assert query.obs[f"rna:{KEY}_novel"].sum() == 80
    assert query.obs["rna:type"].isna().sum() == 5
    assert ffc.tl.extend(reference, query, mod="rna").n_obs == 640


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"obs": "absent"}, "absent"),
        ({"key": "other"}, "forest_fire"),
        ({"correction": "harmony"}, "correction"),
        ({"use_rep": "X_scVI"}, "X_scVI"),
        ({"use_rep": None}, "no loadings"),
        ({"use_rep": "umap"}, "dimensions"),
    ],
)
def test_refusals_change_nothing(reference, options, cause):
    query = batch([0, 1])
    query.obsm["X_umap"] = np.ones((160, 3))
    before = snapshot(query)
    with pytest.raises((KeyError, ValueError), match=cause):
        ingest(query, reference, **options)
    assert_same(snapshot(query), before)


@pytest.mark.parametrize("seen", ["0123", "0246"])
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_ring(seen, seed):
    train, query = (
        ffc.datasets.ring(1000, sigma=0.1, rng=seed),
        ffc.datasets.ring(sigma=0.1, rng=seed + 10),
    )
    train = train[train.obs["label"].isin(list(seen))].copy()
    ffc.pp.neighbors(train, 50)
    ffc.tl.forest_fire(train)
    ffc.tl.ingest(query, train)
    assert adjusted_rand_score(query.obs["label"], query.obs[KEY]) > 0.9
    assert pd.crosstab(query.obs[KEY], query.obs["label"]).max(axis=1).sum() > 0.9 * 500


def test_a_reference_of_the_papers_flavor(reference):
    ffc.tl.forest_fire(reference, 200, flavor="paper")
    query = ingest(batch([0, 1, 4], 40), reference, correction=None, copy=True)
    assert adjusted_rand_score(query.obs["truth"], query.obs[KEY]) > 0.9
    assert query.obs[f"{KEY}_novel"][80:].all()
    assert query.obs[f"{KEY}_pep"].notna().all()
    reference.uns[KEY]["params"]["fire_temp"] = 1e-3
    assert ingest(batch([0, 1], 20), reference, correction=None, copy=True).obs[KEY].nunique() == 40


def test_extend_keeps_a_new_types_name(reference, tmp_path):
    first, second = (
        batch([0, 1, 2, 4], shift=0.7),
        batch([0, 1, 4, 5], shift=-0.5, prefix="s", seed=2),
    )
    first.obs["count"], first.obs["flag"], first.obs["note"] = 3, True, "text"
    with pytest.raises(ValueError, match="not been ingested"):
        ffc.tl.extend(reference, first)
    ingest(first, reference)
    before = snapshot(reference), snapshot(first)
    ffc.tl.extend(reference, first).write_h5ad(tmp_path / "e.h5ad")
    extended = anndata.read_h5ad(tmp_path / "e.h5ad")
    assert_same(snapshot(reference), before[0])
    assert_same(snapshot(first), before[1])
    assert extended.obs[f"{KEY}_batch"].to_list() == [0] * 400 + [1] * 320
    assert ffc.get.summary(extended).loc["new_0", "size"] == 80

    ingest(second, extended)
    assert second.obs["type"][::80].to_list() == ["type0", "type1", "new_0", "new_1"]
    assert second.obs[f"{KEY}_novel"].to_list() == [False] * 240 + [True] * 80
    assert ffc.tl.extend(extended, second).obs[f"{KEY}_batch"].max() == 2
    with pytest.raises(ValueError, match="again"):
        ffc.tl.extend(extended, first)


def test_a_sorted_population_is_not_moved_and_an_unseen_one_is_doubted(reference):
    known, unseen = batch([2]), batch([4])
    for query in (known, unseen):
        with pytest.warns(UserWarning, match="no batch correction"):
            ingest(query, reference)
        assert_same(query.obsm["X_mnn"], query.obsm["X_pca"])
    assert known.obs["type_pep"].max() < 0.1
    assert ((unseen.obs["type_pep"] > 0.5) | unseen.obs[f"{KEY}_novel"]).all()


def test_batches_are_noticed_corrected_apart_and_share_new_types(reference):
    parts = [
        batch([0, 1, 2, 4], shift=shift, prefix=f"q{seed}_", seed=seed)
        for seed, shift in ((1, 0.9), (2, -0.9))
    ]
    query = anndata.concat(parts, label="sample")[np.random.default_rng(0).permutation(640)].copy()
    with pytest.warns(UserWarning, match="several batches.*batch_key"):
        ingest(query, reference)
    ingest(query, reference, batch_key="sample")
    assert (
        query.obs["type"].to_list()
        == query.obs["truth"].astype(str).replace("type4", "new_0").to_list()
    )


def test_a_transferred_labels_pep_is_its_error_rate():
    reference, query = (blobs([700] * 3, 1.8, seed=seed) for seed in (0, 1))
    reference.obs["type"] = reference.obs["truth"]
    ffc.tl.ingest(query, reference, key="type", obs="truth", use_rep="X_pca", correction=None)
    wrong, pep = (
        query.obs["truth"].astype(str) != query.obs["truth_original"].astype(str),
        query.obs["truth_pep"],
    )
    for part in (pep < pep.median(), pep >= pep.median()):
        assert pep[part].mean() == pytest.approx(wrong[part].mean(), abs=0.05)
    assert wrong.mean() < 0.195  # The best possible is 0.17. The vote alone errs on over 0.2.


def test_columns_keep_their_type_and_the_querys_own_are_kept(reference):
    reference.obs["flag"], reference.obs["gate"] = (
        reference.obs["score"] > 1,
        reference.obs["truth"].cat.codes + 1,
    )
    reference.obs["some"] = reference.obs["truth"].cat.remove_categories("type1")
    reference.obsm["umap"].iloc[0] = np.nan
    query = batch([0, 1, 2])
    query.obs["type"], query.obsm["X_umap"] = "mine", np.zeros((240, 2))
    for _ in range(2):
        ingest(query, reference, obs=["type", "flag", "gate", "some"])
    obs = query.obs[::80]
    assert (obs["flag"].dtype, obs["gate"].to_list()) == (bool, [1, 2, 3])
    assert obs["some"].isna().to_list() == obs["some_pep"].isna().to_list() == [False, True, False]
    assert list(obs["type"].cat.categories) == ["type0", "type1", "type2"]
    assert [name for name in [*obs, *query.obsm] if "original" in name] == [
        "type_original",
        "X_umap_original",
    ]
    assert set(obs["type_original"]) == {"mine"}
    assert np.isfinite(query.obsm["X_umap"]).all()
    assert (
        ingest(batch([0, 1, 2, 4]), reference, obs="flag", copy=True).obs["flag"].isna().sum() == 80
    )


def test_the_references_metric_is_used():
    reference = blobs([200, 200], graph=False)
    ffc.pp.neighbors(reference, metric="cosine")
    ffc.tl.forest_fire(reference)
    query = blobs([50, 50], seed=1, graph=False)
    query.obsm["X_pca"] *= 30
    ffc.tl.ingest(query, reference, use_rep="X_pca", correction=None)
    assert not query.obs[f"{KEY}_novel"].any()
    np.testing.assert_allclose(query.obsm["X_mnn"], query.obsm["X_pca"])


def test_the_papers_rule_follows_the_scale_of_the_weights(reference):
    reference.obsp["connectivities"] *= 4
    ffc.tl.forest_fire(reference, flavor="paper", n_clusters=4)
    with pytest.warns(UserWarning, match="UMAP's weights"):
        assert (
            ingest(batch([0, 1, 2, 3], 40), reference, correction=None, copy=True)
            .obs[f"{KEY}_novel"]
            .mean()
            < 0.1
        )


@pytest.mark.parametrize("change", ["renamed", "annotation", "moved", "reordered", "another key"])
def test_extend_is_tied_to_the_reference_that_was_mapped_onto(reference, change):
    query = ingest(batch([0, 1, 2]), reference, copy=True)
    own = query.obsm["X_mnn"].copy()
    if change in ("renamed", "annotation"):
        column = KEY if change == "renamed" else "type"
        reference.obs[column] = reference.obs[column].cat.rename_categories(list("3210"))
    elif change == "moved":
        reference.obsm["X_pca"] += 1
    elif change == "reordered":
        reference = reference[::-1].copy()
    else:
        other = reference.copy()
        other.obsm["X_pca"] += 1
        ingest(query, other, key="truth", obs=None)
    if change in ("reordered", "another key"):
        assert_same(ffc.tl.extend(reference, query).obsm["X_pca"][400:], own)
    else:
        with pytest.raises(ValueError, match="changed since"):
            ffc.tl.extend(reference, query)


def test_extend_finds_the_key_of_the_only_ingest(reference):
    for key in ("first", "second"):
        ffc.tl.forest_fire(reference, key_added=key)
    query = batch([0, 1, 2])
    ingest(query, reference, key="first", obs=None)
    assert ffc.tl.extend(reference, query).obs["first_batch"].sum() == 240

    ingest(query, reference, key="second", obs=None)
    with pytest.raises(ValueError, match=r"several keys: \['first', 'second'\]"):
        ffc.tl.extend(reference, query)


def test_extend_stacks_no_layout_that_was_drawn_apart(reference):
    query = batch([0, 1, 2, 3])
    ingest(query, reference)
    assert ffc.tl.extend(reference, query).obsm["X_umap"].shape == (720, 2)

    query.obsm["X_umap"] = query.obsm["X_pca"][:, 2:4]
    with pytest.warns(UserWarning, match="no UMAP"):
        assert "X_umap" not in ffc.tl.extend(reference, query).obsm


def test_a_reference_of_one_label_is_warned_of(reference):
    reference.obs["type"] = pd.Categorical(["beta"] * 400)
    with pytest.warns(UserWarning, match="reference has one label"):
        ingest(batch([0, 1, 2]), reference)
