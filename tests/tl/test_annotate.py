import numpy as np
import pytest
from helpers import KEY, blurred, cells, codes, typed_counts

import ffc


def test_merging_gives_one_pep_everywhere(container):
    data, mod, target = container
    ffc.tl.forest_fire(data, mod=mod)
    before = ffc.get.posterior(data, mod=mod)
    ffc.tl.annotate(data, {0: "lymphoid", "2": "lymphoid"}, mod=mod)
    assert list(target.obs["cell_type"].cat.categories) == ["lymphoid", "1"]
    np.testing.assert_allclose(
        target.obs["cell_type_pep"],
        np.where(codes(target) == 1, 1 - before["1"], before["1"]),
        atol=1e-6,
    )
    stored = target.obs.groupby("cell_type", observed=True)["cell_type_pep"].mean()
    np.testing.assert_allclose(
        ffc.get.summary(data, "cell_type", mod=mod)["pep"], stored, atol=1e-6
    )


def test_in_place_refreshes_a_merge_by_hand_and_keeps_the_rest(clustered):
    ffc.tl.tree(clustered)
    expected = ffc.tl.annotate(clustered, {"1": "0"}, copy=True).obs["cell_type_pep"]
    clustered.obs[KEY] = clustered.obs[KEY].astype(str).replace("1", "0")
    np.testing.assert_allclose(
        ffc.pl.pep(clustered, show=False).collections[0].get_array(), np.sort(expected), atol=1e-6
    )
    ffc.tl.annotate(clustered, {}, key_added=KEY)
    np.testing.assert_allclose(clustered.obs[f"{KEY}_pep"], expected, atol=1e-6)
    assert "fire_temp" in clustered.uns[KEY]["params"]
    assert ffc.get.tree(clustered).loc[0, "size"] == 300
    ffc.tl.forest_fire(clustered)
    assert not clustered.obs.columns.str.contains("original").any()


@pytest.mark.parametrize(
    ("names", "cause"),
    [({"7": "T"}, "no clusters"), (["T"], "must map"), ({"0": None}, "one name")],
)
def test_refusals(clustered, names, cause):
    with pytest.raises((KeyError, TypeError), match=cause):
        ffc.tl.annotate(clustered, names)


@pytest.mark.parametrize("key", [KEY, "type"])
@pytest.mark.parametrize("validated", [False, True])
def test_naming_again_keeps_cells_marked_by_hand_and_colours(clustered, key, validated):
    first, second, third = clustered.obs[key].cat.categories
    ffc.tl.annotate(clustered, {first: "a", second: "b"}, key=key)
    clustered.uns["cell_type_colors"] = ["#ff0000", "#00ff00", "#0000ff", "#000000"]
    marked = clustered.obs["cell_type"].cat.add_categories("doublet")
    moved = np.flatnonzero(marked == "a")[:30]
    marked.iloc[moved] = ["doublet"] * 10 + ["b"] * 10 + [None] * 10
    clustered.obs["cell_type"] = marked
    if validated:
        ffc.tl.validate(clustered, "cell_type")
    for name in ("A", "Alpha"):
        ffc.tl.annotate(clustered, {first: name, second: "b"}, key=key)
        assert clustered.obs["cell_type"].equals(marked.cat.rename_categories({"a": name}))
        assert clustered.uns["cell_type_colors"] == ["#ff0000", "#00ff00", "#0000ff", "#000000"]
    if key == KEY:
        assert ffc.get.summary(clustered, "cell_type").index.to_list() == [
            "Alpha",
            "b",
            third,
            "doublet",
        ]
        assert np.flatnonzero(clustered.obs["cell_type_pep"].isna()).tolist() == moved.tolist()
    del clustered.obs["cell_type"]
    ffc.tl.annotate(clustered, {}, key=key)
    assert (clustered.obs["cell_type"] == clustered.obs[key]).all()


def test_a_name_changed_by_hand_stays_until_a_new_one_is_given(clustered):
    ffc.tl.annotate(clustered, {"0": "a"})
    clustered.obs["cell_type"] = clustered.obs["cell_type"].cat.rename_categories({"a": "mine"})
    ffc.tl.annotate(clustered, {"0": "a", "1": "b"})
    assert clustered.obs["cell_type"].value_counts().to_dict() == {"mine": 150, "b": 100, "2": 50}
    np.testing.assert_allclose(
        clustered.obs["cell_type_pep"], clustered.obs[f"{KEY}_pep"], atol=1e-6
    )
    ffc.tl.annotate(clustered, {"0": "new"})
    assert clustered.obs["cell_type"].value_counts().to_dict() == {"new": 150, "1": 100, "2": 50}
    assert (clustered.obs["cell_type_original"] == "mine").sum() == 150


def test_edits_of_an_older_result_are_kept_beside_the_new_names(clustered):
    ffc.tl.annotate(clustered, {"0": "a"})
    del clustered.obsm["cell_type_named"]
    clustered.obs.loc[clustered.obs_names[:5], "cell_type"] = None
    ffc.tl.annotate(clustered, {"0": "b"})
    assert clustered.obs["cell_type_original"].isna().sum() == 5


@pytest.mark.parametrize("key", [KEY, "type"])
def test_names_of_clusters_that_were_sliced_away_are_passed_over(clustered, key):
    names = {cluster: f"type {cluster}" for cluster in clustered.obs[key].cat.categories}
    rest = clustered[codes(clustered, key) != 1].copy()
    ffc.tl.annotate(rest, names, key=key)
    assert rest.obs["cell_type"].to_list() == [names[cluster] for cluster in rest.obs[key]]


def test_discarded_cells_have_no_label_and_a_reference_does_not_learn_them(clustered):
    before = clustered.obs[f"{KEY}_pep"].copy()
    ffc.tl.annotate(clustered, {"0": "T", "1": "B"}, discard="2")

    is_discarded = clustered.obs[KEY] == "2"
    assert clustered.obs["cell_type"].isna().equals(is_discarded)
    assert clustered.obs["cell_type_pep"].isna().equals(is_discarded)
    kept = ~is_discarded
    np.testing.assert_allclose(clustered.obs["cell_type_pep"][kept], before[kept], atol=1e-6)

    query = cells(300, "q", obsm={"X_pca": clustered.obsm["X_pca"]})
    ffc.tl.ingest(query, clustered, obs="cell_type", use_rep="X_pca")
    assert set(query.obs["cell_type"].dropna()) <= {"T", "B"}


@pytest.mark.parametrize(("discard", "error"), [(["9"], KeyError), (list("012"), ValueError)])
def test_discard_must_name_some_clusters_but_not_all(discard, error, clustered):
    with pytest.raises(error):
        ffc.tl.annotate(clustered, discard=discard)
    assert "cell_type" not in clustered.obs


def test_named_types_have_markers_with_no_further_call():
    adata = typed_counts([100, 100, 100])
    blurred(adata, adata.obs["truth"].cat.codes.to_numpy())
    ffc.tl.annotate(adata, {"0": "a", "1": "b", "2": "b"}, key="truth")

    markers = ffc.get.markers(adata, "cell_type", 10)
    assert {int(gene[1:]) // 20 for gene in markers.query("cluster == 'a'")["gene"]} == {0}
