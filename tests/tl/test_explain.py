import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import FORMS, assert_same, blobs, cells, logged, snapshot, stored_as, typed_counts
from mudata import MuData

import ffc

COUNTS = typed_counts([150, 120, 100])


def explained(adata, key="truth", **options):
    ffc.tl.explain(adata, key, **options)
    return adata


def follows(adata, key="truth", **options):
    return ffc.get.summary(explained(adata, key, **options), key)["follows"].to_list()


def test_the_measures_are_those_of_the_cells():
    adata = explained(COUNTS.copy())
    table, counts = ffc.get.markers(adata, "truth"), COUNTS.X.toarray()
    assert (table["gene"].str[1:].astype(int) // 20).to_list() == table["cluster"].astype(
        int
    ).to_list()
    values, first = np.log1p(counts / counts.sum(axis=1, keepdims=True) * 256), table.iloc[0]
    own, rest = (values[mask, int(first["gene"][1:])] for mask in (np.s_[:150], np.s_[150:]))
    effect = (own.mean() - rest.mean()) / np.sqrt((own.var() + rest.var()) / 2 + 0.05)
    expected = [effect, own.mean() - rest.mean(), np.mean(rest > 0)]
    assert first[["effect", "difference", "expressed_rest"]].to_list() == pytest.approx(
        expected, rel=1e-4
    )
    assert ffc.get.summary(adata, "truth")["own_genes"].all()
    sc.pl.dotplot(adata, table["gene"], "truth", return_fig=True)


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_markers(form, tmp_path, monkeypatch):
    expected = ffc.get.markers(explained(COUNTS.copy()), "truth")
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 9000)
    pd.testing.assert_frame_equal(
        ffc.get.markers(explained(stored_as(COUNTS, form, tmp_path)), "truth"), expected
    )


def test_the_matrix_is_neither_changed_nor_made_dense(monkeypatch):
    adata = logged(COUNTS)
    before = adata.X.copy()
    monkeypatch.setattr(sp.csr_matrix, "toarray", lambda *_: pytest.fail("dense"))
    assert_same(explained(adata).X, before)


@pytest.mark.parametrize(
    "kind", ["intensities", "positive intensities", "scaled", "scaled, not centred"]
)
def test_other_values_get_markers_on_their_own_scale(kind):
    adata = logged(COUNTS)
    if kind.startswith("scaled"):
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, zero_center=kind == "scaled")
    else:
        adata = cells(
            370, X=1000 * blobs([150, 120, 100]).obsm["X_pca"] + 9000 * ("positive" in kind)
        )
        adata.obs["truth"], adata.var_names = (
            COUNTS.obs["truth"].array,
            [f"g{20 * kind}" for kind in range(20)],
        )
    table = ffc.get.markers(explained(adata), "truth", 1)
    assert "other values" in adata.uns["truth_markers"]["source"]
    assert (table["gene"].str[1:].astype(int) // 20).to_list() == [0, 1, 2]
    values = adata[:, table["gene"][0]].X.ravel()
    assert table["difference"][0] == pytest.approx(
        values[:150].mean() - values[150:].mean(), rel=1e-4
    )


@pytest.mark.parametrize("mod", [None, "rna"])
def test_a_mudata(mod):
    mdata = MuData(
        {"protein": cells(370, "s0_", X=np.ones((370, 2)))[::-1].copy(), "rna": COUNTS.copy()}
    )
    mdata.obs["truth"] = COUNTS.obs["truth"]
    ffc.tl.explain(mdata, "truth", mod=mod)
    assert ffc.get.markers(mdata, "truth", mod=mod)["gene"].equals(
        ffc.get.markers(explained(COUNTS.copy()), "truth")["gene"]
    )


def test_twins_follow_their_sample_whatever_it_is_called():
    """Types 0 and 1 each come as two clusters, one from each day. Type 2 is of both."""
    adata = typed_counts([200, 200, 200])
    late = np.arange(600) % 2
    adata.X = sp.csr_matrix(
        adata.X.toarray() * np.where(late[:, None] & (np.arange(400) >= 395), 4, 1)
    )
    adata.obs["twins"] = np.where(
        adata.obs["truth"] == "2", 4, 2 * adata.obs["truth"].cat.codes + late
    )
    rng = np.random.default_rng(0)
    noise = {"donor": rng.integers(40, size=600), "score": rng.random(600), "row": np.arange(600)}
    adata.obs = adata.obs.assign(
        day=late + 1, barcode=adata.obs_names, leiden=adata.obs["twins"], **noise
    )
    adata.obs["size"] = adata.obs["truth"].cat.codes + rng.random(600)
    assert follows(adata, "twins") == ["day"] * 4 + [""]
    assert set(adata.uns["twins_markers"]["checked"]) == {"donor", "score", "day", "size", "depth"}
    assert follows(adata, "twins", obs="score") == [""] * 5
    assert follows(adata[:, :0].copy(), "twins", obs=["day"]) == ["day"] * 4 + [""]


def test_shallow_and_damaged_cells_follow_depth_and_mitochondria():
    adata = typed_counts([300, 200])
    counts, rng = adata.X.toarray().astype(int), np.random.default_rng(0)
    counts[:40], counts[300:] = rng.binomial(counts[:40], 0.1), 3 * counts[300:]
    counts[40:80, 390:] = rng.poisson(12 * counts[80:300, 390:].mean(axis=0), (40, 10))
    adata.X, adata.var_names = (
        sp.csr_matrix(counts),
        [*adata.var_names[:390], *(f"MT-{n}" for n in range(10))],
    )
    adata.obs["state"] = np.repeat([0, 1, 2, 3], [40, 40, 220, 200])
    assert [text.split(", ")[-1] for text in follows(adata, "state")] == [
        "depth",
        "mitochondrial share",
        "",
        "",
    ]
    assert ffc.get.summary(adata, "state")["own_genes"].to_list() == [False, False, False, True]


def test_without_genes_it_says_so(clustered, monkeypatch):
    said = []
    monkeypatch.setattr(sc.logging, "warning", said.append)
    clustered.obs["batch"] = clustered.obs["type"] == "NK"
    assert follows(clustered, "forest_fire")[2] == "batch"
    assert "no genes" in said[0]
    with pytest.raises(ValueError, match="no genes"):
        ffc.get.markers(clustered)


def test_each_split_of_a_tree():
    adata = logged(COUNTS)
    sc.pp.pca(adata, 10)
    ffc.pp.neighbors(adata)
    ffc.tl.tree(adata, "truth")
    table = ffc.get.tree(explained(adata), "truth")
    for side in ("left", "right"):
        assert int(table[f"{side}_markers"][1].split(", ")[0][1:]) // 20 == int(
            table[f"{side}_cluster"][1]
        )
    assert table["left_markers"][1].split(", ")[0] in [
        text.get_text() for text in ffc.pl.tree(adata, "truth", show=False).texts
    ]
    ffc.tl.tree(adata, "truth", min_size=30)
    assert "follows" not in ffc.get.tree(adata, "truth")


def test_markers_follow_renames_and_slices_and_no_other_edit(tmp_path):
    explained(COUNTS.copy()).write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    before = ffc.get.markers(adata, "truth", 2)
    adata.obs["truth"] = adata.obs["truth"].cat.rename_categories(["z", "y", "x"])
    after = ffc.get.markers(adata[150:], "truth", 2)
    assert (after["cluster"].to_list(), after["gene"].to_list()) == (
        list("yyxx"),
        before["gene"][2:].to_list(),
    )
    for labels in (adata.obs["truth"].map({"z": "a", "y": "a", "x": "b"}), np.arange(370) % 3):
        adata.obs["truth"] = labels
        for read in (ffc.get.markers, ffc.get.summary):
            with pytest.raises(ValueError, match=r"has changed.*ffc\.tl\.explain"):
                read(adata, "truth")


def test_new_labels_drop_the_old_markers(clustered):
    ffc.tl.forest_fire(explained(clustered, "forest_fire"))
    with pytest.raises(KeyError, match="no markers"):
        ffc.get.markers(clustered)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layer": "absent"}, "no layer"),
        ({"use_raw": True}, "no raw"),
        ({"layer": "holes"}, "NaN"),
        ({"layer": "holes", "use_raw": True}, "at most"),
        ({"obs": ["absent"]}, "not a column"),
    ],
)
def test_refusals_change_nothing(options, cause):
    adata = COUNTS.copy()
    adata.layers["holes"] = adata.X.copy()
    adata.layers["holes"].data[-1] = np.nan
    before = snapshot(adata)
    with pytest.raises((KeyError, ValueError), match=cause):
        explained(adata, **options)
    assert_same(snapshot(adata), before)


def test_close_clusters_each_lead_with_their_own_genes():
    """Types 0 and 1 share strong markers against the many cells of type 2."""
    adata = typed_counts([100, 100, 1500], fold=3)
    counts = adata.X.toarray()
    counts[:200, 100:120] = np.random.default_rng(0).poisson(2.4, (200, 20))
    adata.X = sp.csr_matrix(counts)

    table = ffc.get.markers(explained(adata), "truth", 3)

    assert [int(gene[1:]) // 20 for gene in table["gene"][:6]] == [0, 0, 0, 1, 1, 1]
