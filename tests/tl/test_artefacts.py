"""Sets of genes, rare types, mixtures, and what a cluster follows."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import KEY, blurred, cells, typed_counts
from mudata import MuData

import ffc
from ffc._data.names import Features, find_gene_sets

REFINED = f"{KEY}_refined"
STRESS = ["Fos", "Fosb", "Jun", "Junb", "Jund", "Atf3", "Egr1", "Ier2", "Dusp1", "Zfp36"]
CYCLE = ["MKI67", "TOP2A", "PCNA", "TYMS", "CDK1", "CCNB1", "UBE2C", "BIRC5", "CENPF", "RRM2"]


def with_two_states(symbols):
    """The first of two types has two states, each with five of the symbols."""
    adata = typed_counts([300, 150])
    rates = np.full((450, 10), 0.1)
    rates[:150, :5] = rates[150:300, 5:] = 8
    states = sp.csr_matrix(np.random.default_rng(0).poisson(rates))
    joined = cells(450, X=sp.hstack([adata.X, states], "csr", np.float32))
    joined.var_names = [*adata.var_names, *symbols]
    joined.obs["states"] = np.repeat(["a", "b", "other"], 150)
    return blurred(joined, np.repeat([0, 1], [300, 150]))


def summary(adata, key, **options):
    ffc.tl.explain(adata, key, **options)
    return ffc.get.summary(adata, key, mod=options.get("mod"))


@pytest.mark.parametrize(
    ("name", "members", "others"),
    [
        ("mitochondrial", "MT-CO1 mt-Nd1 MALAT1", "MT2A MTOR"),
        ("ribosomal", "RPL13A Rps27 RPLP0 RPSA RPS6 RPL22L1", "RPS6KA1 RPS19BP1 MRPL1 RPA1"),
        ("sex", "XIST Ddx3y", "DDX3X"),
        ("stress", "FOS Hspa1a", "FOSL2"),
        (
            "receptor",
            "IGHV3-23 Igkv1-110 TRBV20-1 TRAJ3 IGKC IGLC2",
            "IGHG1 IGHM TRAC JCHAIN TRAF1",
        ),
        ("spike-in", "ERCC-00002 ERCC_00171 ERCC.00130 SIRV101", "ERCC1 Ercc6l2 SIRT1"),
        ("cell cycle", "Mki67 TOP2A", "CD4"),
    ],
)
def test_each_set_holds_its_genes(name, members, others):
    symbols = pd.Index([*members.split(), *others.split()])
    sets = find_gene_sets(Features(pd.DataFrame(index=symbols)), name)
    assert symbols[sets.ignored].to_list() == members.split()


def test_ignored_genes_make_no_cluster_no_axis_and_no_marker():
    adata = with_two_states(STRESS)

    assert ffc.tl.refine(adata, copy=True).obs[REFINED].nunique() == 2
    assert not ffc.pp.pca(adata, copy=True).varm["PCs"][400:].any()
    table = summary(adata, "states")
    assert table["follows"].to_list() == ["stress", "stress", ""]
    assert table["own_genes"].to_list() == [False, False, True]
    assert not ffc.get.markers(adata, "states", 100)["gene"].isin(STRESS).any()

    ffc.tl.refine(adata, ignore=[])
    table = ffc.get.summary(adata, REFINED)
    assert table["follows"].to_list() == ["stress", "stress", ""]
    assert table["markers"].iloc[0].split(", ")[0] in STRESS
    assert ffc.get.tree(adata, REFINED)["follows"][:2].to_list() == ["", "stress"]


def test_the_dose_of_spike_ins_splits_no_type():
    adata = with_two_states([f"ERCC-{number:05d}" for number in range(10)])
    assert not ffc.pp.pca(adata, copy=True).varm["PCs"][400:].any()
    assert ffc.tl.refine(adata, copy=True).obs[REFINED].nunique() == 2
    assert ffc.tl.refine(adata, ignore=[], copy=True).obs[REFINED].nunique() == 3


def test_the_cell_cycle_is_kept_and_named():
    adata = with_two_states(CYCLE)
    ffc.tl.refine(adata)
    assert ffc.get.summary(adata, REFINED)["follows"].to_list() == ["cell cycle"] * 2 + [""]
    assert (
        ffc.tl.refine(adata, ignore=["default", "cell cycle"], copy=True).obs[REFINED].nunique()
        == 2
    )


def test_users_give_their_own_and_hear_if_none_was_found(monkeypatch, tmp_path):
    said = []
    monkeypatch.setattr(sc.logging, "warning", said.append)
    adata = with_two_states([f"AT1G0{gene}010" for gene in range(10)])
    adata.var["plastid"] = adata.var_names.str.startswith("AT1G")

    ffc.tl.refine(adata)
    assert adata.obs[REFINED].nunique() == 3
    assert "found no mitochondrial, ribosomal, sex, stress, receptor, spike-in genes" in said[0]

    for ignore in ("plastid", adata.var_names[400:]):
        ffc.tl.refine(adata, ignore=ignore)
        assert adata.obs[REFINED].nunique() == 2
        adata.write_h5ad(tmp_path / "a.h5ad")
    assert summary(adata, "states", ignore="plastid")["follows"]["a"] == "plastid"
    with pytest.raises(KeyError, match="ribosmal"):
        ffc.tl.refine(adata, ignore="ribosmal")


@pytest.mark.parametrize("n_trials", [None, 0])
def test_the_genes_move_misplaced_cells_and_pep_and_the_tree_agree(n_trials):
    adata = typed_counts([200, 200, 200], fold=4)
    given = adata.obs["truth"].cat.codes.to_numpy().copy()
    given[:3] = 1
    blurred(adata, given)

    ffc.tl.refine(adata, n_trials=n_trials)

    assert pd.crosstab(adata.obs["truth"], adata.obs[REFINED]).max(axis=1).to_list() == [200] * 3
    ffc.tl.cut(adata, 3, key=REFINED, n_trials=0)
    assert pd.crosstab(adata.obs[REFINED], adata.obs[f"{KEY}_cut"]).max(axis=1).sum() == 600
    if n_trials is None:
        pep = adata.obs[f"{REFINED}_pep"].to_numpy()
        assert pep[:3] == pytest.approx(0.5, abs=0.1)
        assert pep[3:].mean() < 0.01
    assert ffc.tl.refine(adata, split=[], copy=True).obs[REFINED].equals(adata.obs[KEY])


def test_no_cell_moves_toward_its_own_batch():
    adata = typed_counts([200, 200], fold=4)
    blurred(adata, np.repeat([1, 0, 1], [10, 190, 200]))
    adata.obs["day"] = adata.obs["truth"]

    with pytest.warns(UserWarning, match="one value of obs"):
        ffc.tl.refine(adata, batch_key="day")

    assert adata.obs[REFINED].to_list() == adata.obs[KEY].to_list()


def test_pieces_of_one_type_are_joined_across_parents():
    """Type 2 lies half in each of two clusters."""
    adata = blurred(typed_counts([200, 180, 120]), np.repeat([0, 1, 0, 1], [200, 180, 70, 50]))

    ffc.tl.refine(adata)

    table = ffc.get.summary(adata, REFINED)
    assert table["size"].to_dict() == {"0,0": 200, "0,1+1,1": 120, "1,0": 180}
    assert table["own_genes"].all()
    assert ffc.get.tree(adata, REFINED)["size"][:2].to_list() == [500, 320]


def test_a_few_cells_with_genes_of_their_own_are_a_cluster():
    adata = typed_counts([600, 200], genes=2000)
    counts = np.hstack([adata.X.toarray(), np.zeros((800, 15))])
    counts[:6, 2000:] = np.random.default_rng(0).poisson(12, (6, 15))
    counts[:6, :20] = 0
    adata = blurred(cells(800, X=sp.csr_matrix(counts)), np.repeat([0, 1], [600, 200]))

    ffc.tl.refine(adata)

    assert np.flatnonzero(adata.obs[REFINED] == "0,1").tolist() == list(range(6))


@pytest.mark.parametrize("seed", range(3))
def test_a_few_cells_drawn_at_random_have_no_genes_of_their_own(seed):
    adata = typed_counts([300], genes=5000, seed=seed)
    adata.X = sp.csr_matrix(
        np.random.default_rng(seed).binomial(adata.X.toarray().astype(int), 0.1)
    )
    adata.obs["few"] = np.repeat(range(5), [1, 2, 3, 5, 289])
    assert not summary(adata, "few")["own_genes"].any()


def test_a_small_set_with_a_complete_graph_is_not_one_cluster():
    points = np.random.default_rng(0).normal(size=(80, 10))
    points[:30, 0] += 7
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    shared = np.eye(80)[np.argsort(distances, axis=1)[:, :50]].sum(axis=1)
    overlap = shared @ shared.T
    adata = cells(
        80, obsm={"X_pca": points}, obsp={"snn": sp.csr_matrix(overlap / (100 - overlap))}
    )

    ffc.tl.forest_fire(adata)

    assert adata.obs[KEY].to_list() == ["1"] * 30 + ["0"] * 50


def with_doublets(column):
    adata = typed_counts([200, 200, 200, 30], fold=12)
    counts = adata.X.toarray()
    joined = cells(660, X=sp.csr_matrix(np.vstack([counts, counts[:30] + counts[200:230]])))
    joined.obs["leiden"] = np.repeat(["a", "b", "c", "rare", "both"], [200, 200, 200, 30, 30])
    joined.obs[column] = np.where(joined.obs["leiden"] == "both", "doublet", "singlet")
    return joined


@pytest.mark.parametrize("column", ["predicted_doublet", "scDblFinder.class", "DF.classifications"])
def test_doublets_lie_between_their_types_and_alone_follow_their_flag(column):
    adata = with_doublets(column)

    table = summary(adata, "leiden")

    assert table["between"][table["between"] != ""].to_dict() == {"both": "a and b"}
    assert table.index[table["follows"].str.contains(column, regex=False)].to_list() == ["both"]
    adata.obs["leiden"] = adata.obs["leiden"].replace({"a": "T"})
    assert ffc.get.summary(adata, "leiden").loc["both", "between"] == "T and b"


def test_damaged_clusters_of_several_types_all_follow_the_mitochondrial_share():
    adata = typed_counts([200, 200, 200], fold=3)
    is_damaged = np.arange(600) % 4 == 0
    counts = adata.X.toarray()
    counts[is_damaged, 390:] = np.random.default_rng(0).poisson(40, (150, 10))
    adata.X = sp.csr_matrix(counts)
    adata.var["mt"] = np.arange(400) >= 390
    adata.obs["leiden"] = adata.obs["truth"].cat.codes + 3 * is_damaged

    follows = summary(adata, "leiden")["follows"]

    assert follows.str.contains("mitochondrial share").to_list() == [False] * 3 + [True] * 3


def test_a_specific_marker_leads_an_abundant_one():
    rates = np.full((400, 300), 1.0)
    rates[:, 0] = np.repeat([60, 25], 200)
    rates[:, 1] = np.repeat([2, 0.01], 200)
    adata = cells(400, X=sp.csr_matrix(np.random.default_rng(0).poisson(rates)))
    adata.obs["leiden"] = np.repeat(["a", "b"], 200)

    ffc.tl.explain(adata, "leiden")

    best = ffc.get.markers(adata, "leiden", 2)[:2]
    assert best["gene"].to_list() == ["1", "0"]
    assert best["effect"].is_monotonic_increasing


def test_joint_labels_get_markers_from_the_named_modality_on_its_cells():
    rna = typed_counts([100, 100, 100])
    protein = anndata.AnnData(rna.X[:250, :60][::-1], obs=rna.obs[[]][:250][::-1])
    protein.var_names = [f"p{feature}" for feature in range(60)]
    mdata = MuData({"rna": rna, "protein": protein})
    mdata.obs["wnn"] = rna.obs["truth"]

    table = summary(mdata, "wnn", mod="protein")

    assert table["size"].to_list() == [100, 100, 50]
    assert [int(genes.split(", ")[0][1:]) // 20 for genes in table["markers"]] == [0, 1, 2]


def test_clusters_that_are_each_one_batch_are_warned_of_even_with_batch_key():
    adata = blurred(typed_counts([100] * 4), np.repeat(range(4), 100))
    adata.obs["day"] = np.repeat([1, 2], 200)
    with pytest.warns(UserWarning, match="4 of 4 clusters each come from one value.*integrate"):
        ffc.tl.refine(adata, batch_key="day")


def test_a_few_cells_that_only_the_whole_graph_sets_apart_are_kept(monkeypatch):
    adata = typed_counts([300, 200, 8])
    blurred(adata, adata.obs["truth"].cat.codes.to_numpy())
    assert adata.obs[KEY].nunique() == 2

    def noise(genes, clusters, *_):
        return [np.random.default_rng(0).normal(size=(len(cells), 10)) for cells in clusters]

    monkeypatch.setattr("ffc._genes.opening.own_points", noise)
    ffc.tl.refine(adata)
    assert sorted(adata.obs[f"{KEY}_refined"].value_counts()) == [8, 200, 300]
