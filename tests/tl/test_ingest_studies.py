"""Mapping between labs, with an efficiency for each gene, close types and types that one lacks."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, cells, lab

import ffc

NOVEL = f"{KEY}_novel"


@pytest.fixture(scope="module")
def atlas():
    atlas = lab([250, 150, 120, 100, 60], seed=0, depth=3)
    atlas.obs["type"] = atlas.obs.pop("truth")
    ffc.pp.pca(atlas)
    return atlas


@pytest.fixture(scope="module")
def prepared(atlas):
    return ffc.tl.reference(atlas, obs="type")


def other_lab(sizes, seed=1, **options):
    return lab(sizes, seed=seed, efficiency=0.8, depth=0.5, **options)


def is_right(query):
    return query.obs["type"].astype(str) == query.obs["truth"].astype(str)


@pytest.mark.parametrize("seed", [1, 2])
def test_another_protocol_and_other_shares_change_no_label(prepared, seed):
    query = ffc.tl.ingest(other_lab([60, 300, 0, 200, 40], seed), prepared, copy=True)
    assert is_right(query).mean() > 0.97
    assert not query.obs[NOVEL].any()
    assert (query.obs["type_pep"] < 0.1).mean() > 0.7


def test_the_querys_own_structure_mends_labels(prepared, monkeypatch):
    query = lab([200, 200, 100, 100], seed=3, efficiency=1.0, depth=0.3)
    with_own = is_right(ffc.tl.ingest(query, prepared, copy=True)).mean()
    monkeypatch.setattr("ffc._mapping.query.with_own_structure", lambda given, _: given)
    assert with_own > is_right(ffc.tl.ingest(query, prepared, copy=True)).mean()


def test_a_new_type_is_named_by_its_genes(prepared):
    query = ffc.tl.ingest(other_lab([150, 100, 100, 80, 0, 70]), prepared, copy=True)
    assert (query.obs[NOVEL] == (query.obs["truth"] == "t5")).mean() > 0.99

    ffc.tl.annotate(query, {"new_0": "mine"}, key="type", key_added="type")
    row = ffc.get.summary(query, "type").loc["mine"]
    assert set(row["new_genes"].split(", ")) <= {f"g{gene}" for gene in range(200, 240)}
    assert row["nearest_known"] == query.obs.loc[query.obs[NOVEL], "type_nearest"].mode()[0]


def test_a_known_type_with_many_silent_genes_on_is_new(prepared):
    query = lab([200, 100, 100, 80], seed=1, depth=3)
    query.X = query.X.toarray()
    query.X[:80, 300:400] = np.random.default_rng(0).poisson(10, (80, 100))
    ffc.tl.ingest(query, prepared)
    assert query.obs[NOVEL].to_list() == [True] * 80 + [False] * 400


def test_a_treated_state_keeps_its_label_at_a_higher_pep(prepared):
    sizes = [150, 100, 120, 80]
    query = anndata.concat([other_lab(sizes), other_lab(sizes, treated=[2])], index_unique="-")
    ffc.tl.ingest(query, prepared)
    pep = query.obs.loc[query.obs["truth"] == "t2", "type_pep"]
    assert is_right(query)[query.obs["truth"] == "t2"].all()
    assert pep[120:].mean() > pep[:120].mean()


@pytest.mark.filterwarnings("ignore:The query")
@pytest.mark.parametrize("n_cells", [3, 14, 15, 200])
def test_an_unseen_type_alone_is_doubted_however_few_its_cells(prepared, n_cells):
    known, unseen = (lab([0] * kind + [n_cells], seed=1) for kind in (3, 5))
    for query in (known, unseen):
        ffc.tl.ingest(query, prepared)
    assert is_right(known).all()
    assert known.obs["type_pep"].median() < 0.2
    assert (unseen.obs[NOVEL] | (unseen.obs["type_pep"] > 0.5)).all()


@pytest.mark.filterwarnings("ignore:The query")
@pytest.mark.parametrize("by", ["genes", "embedding"])
def test_labels_that_are_noise_get_a_pep_of_a_half(by):
    reference, query = lab([120, 0], seed=0), lab([500, 0], seed=1)
    rng = np.random.default_rng(0)
    if by == "embedding":
        reference, query = (cells(n, obsm={"X_pca": rng.normal(size=(n, 50))}) for n in (120, 500))
    reference.obs["type"] = rng.choice(list("ab"), 120)

    ffc.tl.ingest(query, reference, obs="type", use_rep="X_pca" if by == "embedding" else None)

    assert not query.obs[NOVEL].any()
    assert query.obs["type_pep"].mean() > 0.35


def test_the_embedding_gives_labels_that_the_genes_cannot_see():
    reference, query = (lab([200, 0, 200], seed=seed) for seed in (0, 1))
    for seed, side in enumerate((reference, query)):
        side.obs["gate"] = np.tile(["low", "high"], 200)
        side.obsm["X_joint"] = np.random.default_rng(seed).normal(size=(400, 3))
        side.obsm["X_joint"] += (
            8 * np.c_[side.obs["gate"] == "high", np.arange(400) // 200, [0] * 400]
        )
    ffc.tl.ingest(query, reference, obs=["gate", "truth"], use_rep="X_joint", correction=None)
    assert query.obs["gate"].to_list() == query.obs["gate_original"].to_list()


def test_an_extended_reference_knows_its_new_type_in_the_next_lab(atlas):
    first = ffc.tl.ingest(other_lab([150, 100, 100, 80, 0, 90]), atlas, obs="type", copy=True)
    ffc.tl.annotate(first, {"new_0": "t5"}, key="type", key_added="type")
    grown = ffc.tl.extend(atlas, first)

    later = ffc.tl.ingest(other_lab([100, 50, 80, 0, 60, 200], 2), grown, obs="type", copy=True)

    assert is_right(later)[later.obs["truth"] == "t5"].mean() > 0.95


def test_extend_notices_a_change_in_any_dimension(atlas):
    query = ffc.tl.ingest(other_lab([100] * 4), atlas, obs="type", copy=True)
    changed = atlas.copy()
    changed.obsm["X_pca"][:, -1] *= -1
    with pytest.raises(ValueError, match="changed since"):
        ffc.tl.extend(changed, query)


@pytest.mark.parametrize("query_has_names", [True, False])
def test_row_numbers_are_no_names(atlas, query_has_names):
    reference, query = atlas.copy(), lab([100] * 4, seed=1)[:, ::-1].copy()
    for side in (reference, query) if query_has_names else (reference,):
        side.var["feature_name"] = side.var_names
    for side in (reference, query):
        side.var_names = pd.RangeIndex(side.n_vars).astype(str)
    ffc.pp.pca(reference)

    if query_has_names:
        assert is_right(ffc.tl.ingest(query, reference, obs="type", copy=True)).mean() > 0.97
    else:
        with pytest.raises(ValueError, match="too few shared genes"):
            ffc.tl.ingest(query, reference, obs="type")


def test_two_numberings_of_different_lengths_are_refused(atlas):
    reference, query = atlas.copy(), lab([100] * 4, seed=1)[:, 100:].copy()
    for side in (reference, query):
        side.var_names = pd.RangeIndex(side.n_vars).astype(str)
    ffc.pp.pca(reference)
    with pytest.raises(ValueError, match="only numbered"):
        ffc.tl.ingest(query, reference, obs="type")


def test_the_plot_has_a_dot_for_each_cluster_and_its_label(prepared):
    query = ffc.tl.ingest(other_lab([150, 0, 100, 80, 0, 70]), prepared, copy=True)
    ax = ffc.pl.mapping(query, "type", show=False)

    dots = ax.collections[0]
    labels = np.array([tick.get_text() for tick in ax.get_yticklabels()])
    main_rows = dots.get_offsets()[dots.get_sizes() > 100, 1].astype(int)
    assert len(main_rows) == query.obs[f"{KEY}_own_cluster"].nunique()
    assert set(labels[main_rows]) == {"t0", "t2", "t3", "new_0"}
    assert dots.get_array().max() <= query.obs["type_pep"].max()


def test_droplets_that_were_left_out_get_no_label_and_change_none(prepared):
    alone = other_lab([100] * 4)
    query = anndata.concat([alone, lab([300, 0], seed=5, depth=0.02)])
    query.obs[f"{KEY}_left_out"] = np.arange(700) >= 400
    for given in (alone, query):
        ffc.tl.ingest(given, prepared)
    assert query.obs["type"][400:].isna().all()
    assert query.obs["type_pep"][:400].to_list() == alone.obs["type_pep"].to_list()
