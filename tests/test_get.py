import numpy as np
import pandas as pd
import pytest
from helpers import KEY, assert_same, blobs

import ffc


def test_tables(container):
    data, mod, target = container
    ffc.tl.forest_fire(data, mod=mod)
    posterior, summary = ffc.get.posterior(data, mod=mod), ffc.get.summary(data, mod=mod)
    assert_same(posterior.to_numpy(), target.obsm[f"{KEY}_posterior"].toarray())
    assert_same(ffc.get.posterior(data, mod=mod, sparse=True).sparse.to_dense(), posterior)
    for name, cells in target.obs.groupby(KEY, observed=True):
        others = posterior.loc[cells.index].mean().drop(name)
        expected = [
            len(cells),
            cells[f"{KEY}_pep"].mean(),
            cells[f"{KEY}_entropy"].mean(),
            np.mean(cells[f"{KEY}_pep"] < 0.1),
            others.idxmax(),
            others.max(),
        ]
        assert summary.loc[name].to_list() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("names", [["0", "1", "2"], ["T", "B", "NK"], ["2", "0", "1"]])
@pytest.mark.parametrize("sliced", [False, True])
def test_after_renaming_reordering_and_slicing(clustered, names, sliced):
    expected = ffc.get.posterior(clustered).set_axis(names, axis=1)
    clustered.obs[KEY] = (
        clustered.obs[KEY].cat.rename_categories(names).cat.reorder_categories(names[::-1])
    )
    part = clustered[clustered.obs[KEY] != names[0]] if sliced else clustered
    present = names[::-1][: 2 if sliced else 3]
    posterior = ffc.get.posterior(part)
    assert posterior.columns.is_unique
    assert posterior.shape[1] == 3
    assert_same(posterior.iloc[:, : len(present)], expected.loc[part.obs_names, present])
    assert ffc.get.summary(part).index.to_list() == present


def test_merged_clusters_pool_their_posterior(clustered):
    before = ffc.get.posterior(clustered)
    clustered.obs[KEY] = clustered.obs[KEY].map({"0": "a", "1": "b", "2": "a"})
    np.testing.assert_allclose(
        ffc.get.posterior(clustered)["a"], before["0"] + before["2"], atol=1e-6
    )
    assert ffc.get.summary(clustered).loc["a", "pep"] == pytest.approx(
        before["1"][clustered.obs[KEY] == "a"].mean(), abs=1e-6
    )


def test_missing_results_name_their_call(clustered):
    with pytest.raises(KeyError, match=r'ffc\.tl\.validate\(adata, "type"\)'):
        ffc.get.summary(clustered, "type")
    del clustered.uns[KEY]
    with pytest.raises(ValueError, match="concat"):
        ffc.get.posterior(clustered)


@pytest.mark.parametrize("pep", [0.001, 0.1, 1])
def test_candidates_are_the_fewest_that_leave_under_pep(adata, pep):
    adata.obs["some"] = pd.Categorical(
        np.where(np.arange(300) % 7, adata.obs["type"], "X")
    ).remove_categories("NK")
    ffc.tl.validate(adata, "some")
    found = ffc.get.candidates(adata, "some", pep)
    assert found.index.equals(adata.obs_names)
    for (_, row), own, text in zip(
        ffc.get.posterior(adata, "some").iterrows(), adata.obs["some"], found, strict=True
    ):
        expected = [] if pd.isna(own) else [own]
        for name in row[row > 0].drop(expected, errors="ignore").sort_values(ascending=False).index:
            expected += [name] * bool(1 - row[expected].sum() >= pep)
        assert text == "|".join(expected) if row.any() else pd.isna(text)


def test_candidates_of_ingested_labels():
    reference = ffc.tl.forest_fire(blobs([200, 200], 2.5), n_clusters=2, copy=True)
    query = ffc.tl.ingest(
        blobs([100, 100], 2.5, seed=1), reference, use_rep="X_pca", correction=None, copy=True
    )
    sets = ffc.get.candidates(query).astype(str).str.split("|")
    assert sets.str[0].to_list() == query.obs[KEY].to_list()
    assert (sets.str.len() > 1).to_list() == (query.obs[f"{KEY}_pep"] >= 0.1).to_list()
    with pytest.raises(ValueError, match="probability"):
        ffc.get.candidates(query, pep=10)


def test_a_bar_in_a_label_does_not_part_candidates(clustered):
    expected = ffc.get.candidates(clustered).str.count(r"\|")
    ffc.tl.annotate(clustered, {name: f"Blood|{name}" for name in "012"})
    with pytest.warns(UserWarning, match="broken bar"):
        found = ffc.get.candidates(clustered, "cell_type")
    assert found.str.count(r"\|").equals(expected.rename(found.name))
    assert "Blood¦0" in found.cat.categories
