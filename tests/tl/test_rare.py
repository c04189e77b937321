import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import FORMS, KEY, assert_same, blurred, stored_as, typed_counts

import ffc
from ffc._genes.rare import RareType

REFINED = f"{KEY}_refined"
SCATTERED = [3, 40, 310, 350, 620]


def planted(*types, sizes=(305, 295, 200), genes=600):
    """Each of `types` lists some cells. They get ten of the last genes, which others lack."""
    adata = typed_counts(list(sizes), genes=genes)
    rng = np.random.default_rng(1)
    counts = adata.X.toarray()
    counts[:, -100:] = rng.poisson(0.03, (len(counts), 100))
    for number, cells in enumerate(types):
        own = genes - 1 - np.arange(10 * number, 10 * number + 10)
        counts[np.ix_(cells, own)] = rng.poisson(6, (len(cells), 10))
    adata.X = sp.csr_matrix(counts)
    return blurred(adata, adata.obs["truth"].cat.codes)


def cells_of(adata, name):
    return np.flatnonzero(adata.obs[REFINED] == name).tolist()


@pytest.fixture(scope="module")
def scattered():
    adata = planted(SCATTERED)
    adata.obs["sample"] = pd.Categorical(np.arange(800) % 10)
    ffc.tl.refine(adata)
    return adata


def test_five_cells_are_gathered_from_three_clusters(scattered):
    assert scattered.obs[REFINED].cat.categories.to_list() == ["0", "1", "2", "0,rare0"]
    assert cells_of(scattered, "0,rare0") == SCATTERED
    assert scattered.obs[f"{REFINED}_pep"].iloc[SCATTERED].max() < 0.1
    np.testing.assert_allclose(ffc.get.posterior(scattered, REFINED).sum(axis=1), 1, atol=1e-5)


def test_the_summary_and_the_log_name_a_rare_type(scattered, monkeypatch):
    table = ffc.get.summary(scattered, REFINED)
    assert table["rare"].to_list() == [False, False, False, True]
    assert table["n_samples"].to_list() == [10, 10, 10, 2]
    assert table["own_genes"].all()
    assert all(int(gene[1:]) >= 590 for gene in table["markers"].iloc[-1].split(", "))

    said = []
    monkeypatch.setattr("ffc._runtime.messages.warning", said.append)
    ffc.tl.refine(scattered, copy=True)
    assert "0,rare0: 5 cells in 2 of the samples, with g59" in "".join(said)


def test_a_dustbin_is_sorted_and_a_right_cluster_is_left_alone():
    first, second, third = list(range(8)), list(range(8, 16)), list(range(400, 412))
    adata = planted(first, second, third)
    counts = adata.X.toarray()
    counts[first + second + third, :60] = 0
    adata.X = counts
    labels = adata.obs["truth"].cat.codes.to_numpy().copy()
    labels[first + second] = 3
    labels[third] = 4
    blurred(adata, labels)

    ffc.tl.refine(adata)

    names = adata.obs[REFINED].cat.categories
    assert sorted(cells_of(adata, name) for name in names if name[0] == "3") == [first, second]
    assert cells_of(adata, "4") == third


def test_a_cell_with_a_few_of_the_genes_is_unsure():
    adata = planted(SCATTERED)
    counts = adata.X.toarray()
    counts[100, -3:] = 6
    adata.X = counts
    ffc.tl.refine(adata)
    assert 0.2 < adata.obs[f"{REFINED}_pep"].iloc[100] < 0.6


def test_doublets_and_dying_cells_are_no_rare_type():
    adata = planted(list(range(6)))
    adata.var_names = [*adata.var_names[:-10], *(f"MT-ND{number}" for number in range(10))]
    counts = adata.X.toarray()
    counts[20:28] += counts[620:628]
    adata.X = counts
    ffc.tl.refine(adata)
    assert not ffc.get.summary(adata, REFINED)["rare"].any()


def test_a_cell_and_three_copies_of_it_are_no_rare_type():
    adata = planted([0, 1, 2, 3])
    ffc.tl.refine(adata)
    assert adata.obs[REFINED].nunique() == 3


def test_a_rare_type_of_one_sample_is_flagged():
    adata = planted(list(range(0, 80, 10)))
    adata.obs["sample"] = pd.Categorical(np.arange(800) % 10)
    ffc.tl.refine(adata, batch_key="sample")
    row = ffc.get.summary(adata, REFINED).iloc[-1]
    assert (row["size"], row["n_samples"], row["follows"]) == (8, 1, "sample")


def test_only_the_clusters_named_for_splitting_give_cells():
    adata = planted([1, 2, 3, 4, 5, 310, 311], list(range(620, 626)))
    ffc.tl.refine(adata, split="0")
    assert adata.obs[REFINED].cat.categories.to_list() == ["0", "1", "2", "0,rare0"]
    assert cells_of(adata, "0,rare0") == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_and_any_threads_give_the_same_rare_type(scattered, form, tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 30_000)
    adata = stored_as(planted(SCATTERED), form, tmp_path)
    ffc.tl.refine(adata, n_jobs=3)
    for column in (REFINED, f"{REFINED}_pep"):
        assert_same(adata.obs[column].to_numpy(), scattered.obs[column].to_numpy())


def test_the_order_of_the_cells_and_genes_changes_no_rare_type(scattered):
    rng = np.random.default_rng(0)
    adata = planted(SCATTERED)[rng.permutation(800)][:, rng.permutation(600)].copy()
    ffc.tl.refine(adata)
    assert adata.obs[REFINED][scattered.obs_names].equals(scattered.obs[REFINED])


def test_a_split_that_does_not_happen_comes_with_the_call_that_forces_it():
    adata = planted()
    with pytest.warns(UserWarning, match="'1' was not split: no two pieces") as said:
        ffc.tl.refine(adata, split=["1"])

    exec(str(said[0].message).split("anyway: ")[1], {"ffc": ffc, "adata": adata})

    table = ffc.get.summary(adata, f"{KEY}_cut")
    assert table.index.to_list() == ["0", "1,0", "1,1", "2"]
    assert table["own_genes"].to_list() == [True, False, False, True]


def test_one_type_that_is_found_twice_makes_no_two_clusters(monkeypatch):
    halves = [np.arange(10, 16), np.arange(16, 22)]
    found = [RareType(cells, np.ones(6)) for cells in halves]
    monkeypatch.setattr("ffc._genes.refine.find_rare_types", lambda *_: found)
    adata = planted(list(range(10, 22)))
    ffc.tl.refine(adata)
    assert adata.obs[REFINED].cat.categories.to_list() == ["0", "1", "2", "0,rare0"]


def test_an_isolated_cell_with_a_few_of_the_genes_still_has_no_pep():
    adata = planted(SCATTERED)
    counts = adata.X.toarray()
    counts[100, -2:] = 6
    adata.X = counts
    graph = adata.obsp["connectivities"].toarray()
    graph[100] = graph[:, 100] = 0
    adata.obsp["connectivities"] = sp.csr_matrix(graph)

    with pytest.warns(UserWarning, match="isolated|been replaced"):
        ffc.tl.refine(adata)

    assert cells_of(adata, "0,rare0") == SCATTERED
    assert np.isnan(adata.obs[f"{REFINED}_pep"].iloc[100])
