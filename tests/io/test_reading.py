"""Samples and views, the joining of genes, and the sheet."""

import json
import shutil
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import KEY, assert_same, lab, page_content
from pipelines import identifiers, write_folder, write_h5, write_kallisto, write_list, write_matrix

import ffc
from ffc.cli import main


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(seed, sizes=(40, 0, 40, 40)):
    adata = lab(sizes, seed=seed, depth=2)
    letters = np.random.default_rng(seed).choice(list("ACGT"), (adata.n_obs, 16))
    adata.obs_names = ["".join(barcode) + "-1" for barcode in letters]
    return adata


def thinned(adata, share):
    adata = adata.copy()
    adata.X.data = np.random.default_rng(0).binomial(adata.X.data.astype(int), share)
    adata.X = adata.X.astype(np.float32)
    return adata


def sizes(adata):
    return adata.obs["sample"].value_counts().to_dict()


A, B = sample(1), sample(2)


@pytest.mark.parametrize("pool", ["multi/count/raw", "filtered"])
def test_donors_are_read_and_not_their_pool(pool):
    write_h5(anndata.concat([A, B]), Path(f"outs/{pool}_feature_bc_matrix.h5"))
    for name, cells in {"a": A, "b": B}.items():
        folder = Path("outs/per_sample_outs", name, "count")
        write_h5(cells, folder / "sample_filtered_feature_bc_matrix.h5")
        write_folder(cells, folder / "sample_filtered_feature_bc_matrix")
    with pytest.warns(UserWarning, match=f"{pool}_feature_bc_matrix.h5 was left out"):
        assert sizes(ffc.read("outs")) == {"a": 120, "b": 120}


def test_a_view_is_known_by_its_counts_whatever_its_name_and_its_barcodes_spelling():
    view = thinned(A, 0.3)[::-1].copy()
    view.obs_names = "run:" + view.obs_names.str[:16] + "x"
    write_h5(A, Path("in/one.h5"))
    write_h5(view, Path("in/two.h5"))
    with pytest.warns(UserWarning, match=r"two.h5 was left out.*same cells"):
        assert_same(ffc.read("in").X, A.X)


def test_plates_with_one_layout_and_one_list_of_barcodes_are_samples():
    write_list(Path("barcodes.tsv"), A.obs_names)
    write_list(Path("genes.tsv"), A.var_names)
    for name, cells in {"p1": A, "p2": B}.items():
        write_matrix(Path(f"{name}_matrix.mtx"), cells.X.T)
    assert sizes(ffc.read(".")) == {"p1": 120, "p2": 120}


def test_a_part_does_not_stand_in_for_the_whole():
    A.write_h5ad("all.h5ad")
    A[:30].copy().write_h5ad("t_cells.h5ad")
    with pytest.raises(ValueError, match=r"same cells as t_cells\.h5ad, and many more"):
        ffc.read(".")


def test_other_features_of_the_same_cells_are_refused():
    depths = np.linspace(0.3, 6, 120)[:, None] * np.ones(400)
    for seed in (0, 1):
        counts = sp.csr_matrix(np.random.default_rng(seed).poisson(depths / 4), dtype=np.float32)
        anndata.AnnData(counts, A.obs[[]]).write_h5ad(f"{seed}.h5ad")
    with pytest.raises(ValueError, match="depths agree"):
        ffc.read(".")


@pytest.mark.parametrize(
    ("main_view", "other"),
    [
        ("outs/binned_outputs/square_008um/filtered", "outs/binned_outputs/square_002um/filtered"),
        ("outs/segmented_outputs/filtered", "outs/binned_outputs/square_008um/filtered"),
        ("Solo.out/Gene/filtered", "Solo.out/SJ/raw"),
        ("Solo.out/GeneFull/filtered", "Solo.out/SJ/raw"),
    ],
)
def test_the_layout_tells_views_that_share_no_barcode(main_view, other):
    write_folder(A, Path("runs/a", main_view))
    write_folder(sample(3), Path("runs/a", other))
    write_folder(B[:50], Path("runs/b", other))  # The only view of its run
    with (
        pytest.warns(UserWarning, match="different kinds of file"),
        pytest.warns(UserWarning, match=f"not read: a/{other}/matrix.mtx.gz. To"),
    ):
        assert sorted(sizes(ffc.read("runs")).values()) == [50, 120]


@pytest.mark.parametrize("names", [("P1_1", "P11"), ("milk", "milk_raw")])
def test_similar_names_and_formats_are_all_read(names):
    write_h5(A, Path(f"in/{names[0]}.h5"))
    write_folder(B, Path("in", names[1]))
    assert sizes(ffc.read("in")) == dict.fromkeys(names, 120)


def test_a_file_of_another_format_is_named():
    write_h5(A, Path("in/a.h5"))
    B.write_h5ad("in/b.h5ad")
    with pytest.warns(UserWarning, match="also holds b.h5ad"):
        assert ffc.read("in").n_obs == 120


def test_the_genomes_of_one_run_are_one_sample():
    for genome, part in {"hg19": A[:70, :600], "mm10": A[60:, 600:]}.items():
        write_folder(part, Path("filtered_gene_bc_matrices", genome), genes="genes")
    adata = ffc.read(".")
    assert (adata.shape, "sample" in adata.obs) == (A.shape, False)
    assert_same(adata[A.obs_names[60:70]].X, A.X[60:70])


@pytest.mark.parametrize("has_sheet", [False, True])
def test_the_libraries_of_aggr_are_samples(has_sheet):
    both = anndata.concat([A, B[:50]])
    both.obs_names = [*A.obs_names, *(B.obs_names[:50].str[:-1] + "2")]
    write_h5(both, Path("outs/count/filtered_feature_bc_matrix.h5"))
    if has_sheet:
        Path("outs/aggregation.csv").write_text("sample_id,molecule_h5\nz,/z.h5\ny,/y.h5\n")
    assert sizes(ffc.read("outs")) == ({"z": 120, "y": 50} if has_sheet else {"1": 120, "2": 50})


def test_kb_batches_may_share_barcodes():
    write_kallisto(A, Path("in"))
    write_list(Path("in/cells_x_genes.barcodes.txt"), [*A.obs_names[:60]] * 2)
    write_list(Path("in/cells_x_genes.barcodes.prefix.txt"), ["A" * 16] * 60 + ["C" * 16] * 60)
    Path("in/cells_x_genes.nascent.mtx").unlink()
    assert sizes(ffc.read("in")) == {"A" * 16: 60, "C" * 16: 60}


@pytest.mark.parametrize("n_kinds", [1, 3])
def test_alevin_fry_gives_each_gene_once(n_kinds):
    genes = [name + end for end in ("", "-U", "-A")[:n_kinds] for name in identifiers(A)]
    write_matrix(Path("af/alevin/quants_mat.mtx"), sp.hstack([A.X] * n_kinds))
    write_list(Path("af/alevin/quants_mat_rows.txt"), A.obs_names)
    write_list(Path("af/alevin/quants_mat_cols.txt"), genes)
    Path("af/quant.json").write_text(json.dumps({"usa_mode": n_kinds == 3}))
    adata = ffc.read("af")
    assert adata.var_names.to_list() == identifiers(A)
    assert_same(adata.X, n_kinds * A.X)


def test_loom(monkeypatch):
    monkeypatch.setattr("ffc._io.stores._BLOCK_VALUES", 50_000)
    with h5py.File("a.loom", "w") as file:
        file["matrix"] = A.X.T.toarray()
        file["row_attrs/Gene"] = np.array(A.var_names, "S")
        file["col_attrs/CellID"] = A.obs_names.to_list()
        file["col_attrs/Age"] = np.arange(120)
    adata = ffc.read("a.loom")
    assert_same(adata.X, A.X)
    assert (adata.obs.loc[A.obs_names[7], "Age"], adata.var_names[3]) == (7, "g3")


def test_counts_in_a_layer_of_a_file_without_x():
    for name, cells in {"a": A, "b": B}.items():
        layers = {"ambiguous": thinned(cells, 0.1).X, "spliced": cells.X}
        anndata.AnnData(None, cells.obs, cells.var, layers=layers).write_h5ad(f"{name}.h5ad")
    assert_same(ffc.read(".").X, sp.vstack([A.X, B.X]))


def test_an_exponent_is_read_and_a_false_claim_is_damage():
    write_folder(A, Path("in"), ending="")
    header = "%%MatrixMarket matrix coordinate integer general\n%\n1200 120 "
    Path("in/matrix.mtx").write_text(header + "1\n1 1 1e+05\n")
    assert ffc.read("in", min_genes=0).X[0, 0] == 100_000
    Path("in/matrix.mtx").write_text(header + "90000000000\n1 1 1\n")
    with pytest.raises(ValueError, match=r"matrix.mtx is truncated or damaged.*claims"):
        ffc.read("in")


@pytest.mark.parametrize(("name", "part"), [("a.h5", "matrix/barcodes"), ("a.h5ad", "X/data")])
def test_an_hdf5_file_that_claims_too_much_is_damaged(name, part):
    write_h5(A, Path("a.h5"))
    A.write_h5ad("a.h5ad")
    with h5py.File(name, "r+") as file:
        del file[part]
        file.create_dataset(part, (10**12,), "i8", chunks=(4096,))
    with pytest.raises(ValueError, match=f"{name} .*claims"):
        ffc.read(name)


def test_a_gene_that_was_never_seen_is_zero_and_one_off_the_panel_is_not():
    gates = {"t": sample(1, (60, 0, 0, 0)), "b": sample(2, (0, 0, 60, 0))}
    for name, cells in gates.items():
        cells[:, cells.X.getnnz(axis=0) >= 2].copy().write_h5ad(f"{name}.h5ad")
    adata = ffc.read(["t.h5ad", "b.h5ad"])
    ffc.tl.explain(adata, "sample")
    assert "in_every_sample" not in adata.var
    listed_by_t = anndata.read_h5ad("t.h5ad").var_names
    assert (
        not ffc.get.markers(adata, "sample", 10)
        .query("cluster == 'b'")["gene"]
        .isin(listed_by_t)
        .all()
    )

    panel = gates["b"][:, ::2]
    panel[:, panel.X.getnnz(axis=0) >= 2].copy().write_h5ad("panel.h5ad")
    shared = ffc.read(["t.h5ad", "panel.h5ad"]).var["in_every_sample"]
    assert shared[["g600", "g601"]].to_list() == [True, False]


def test_a_sample_with_both_names_links_symbols_and_identifiers():
    versioned = sample(3)[:, ::-1].copy()
    versioned.var_names = [f"{name}.4" for name in identifiers(A)[::-1]]
    A.write_h5ad("a.h5ad")
    write_h5(B, Path("b.h5"))
    versioned.write_h5ad("c.h5ad")
    for order in (["a.h5ad", "b.h5", "c.h5ad"], ["a.h5ad", "c.h5ad", "b.h5"]):
        adata = ffc.read(order)
        assert_same(adata[adata.obs["sample"] == "c", A.var_names].X, sample(3).X)
        assert adata.n_vars == A.n_vars


def test_row_numbers_in_the_place_of_identifiers_match_nothing():
    for name, cells in {"a": A.copy(), "b": B[:, ::-1].copy()}.items():
        cells.var["gene_ids"] = np.arange(1200).astype(str)
        write_folder(cells, Path(name))
    assert_same(ffc.read(["a", "b"]).X[120:], B.X)


@pytest.mark.parametrize("by", ["case", "identifier"])
def test_mouse_is_not_filed_under_human(by):
    mouse = B.copy()
    if by == "case":
        mouse.var_names = mouse.var_names.str.upper()
    else:
        mouse.var["gene_ids"] = [f"ENSMUSG{gene:011}" for gene in range(1200)]
    write_h5(A, Path("human.h5"))
    mouse.write_h5ad("mouse.h5ad")
    with pytest.raises(ValueError, match="one species"):
        ffc.read(["human.h5", "mouse.h5ad"])


SHEET = 'dose,Sample,note\n1.10,010,"=a, <b>"\n1.1,007,NA\n'
SHEETS = {
    "plain": SHEET.encode(),
    "excel": ("My study,,\n,,\n" + SHEET).replace("\n", ",\r\n").encode("utf-8-sig"),
    "semicolons": SHEET.replace(",", ";").replace("a; ", "a, ").encode("utf-16"),
    "R": b'"dose" "sample" "note"\n"1" 1.10 "010" "=a, <b>"\n"2" 1.1 "007" NA\n',
}


@pytest.fixture
def _runs():
    write_h5(A, Path("runs/007.h5"))
    write_h5(B, Path("runs/010.h5"))


@pytest.mark.usefixtures("_runs")
@pytest.mark.parametrize("form", SHEETS)
def test_a_sheets_text_stays_text(form):
    Path("sheet.csv").write_bytes(SHEETS[form])
    obs = ffc.read("runs", samples="sheet.csv").obs
    assert obs[["sample", "dose", "note"]].iloc[[0, -1]].to_numpy().tolist() == [
        ["007", "1.1", "NA"],
        ["010", "1.10", "=a, <b>"],
    ]


@pytest.mark.usefixtures("_runs")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sample,a\n7,x\n010,y\n", r"no row for \['007'\]"),
        ("sample,a\n007,x\n007,y\n010,y\n", "two rows for the sample '007'"),
        ('sample,a\n007,"x\n010,y\n', "line 2: a quote is not closed"),
        ("sample,a\n007,x,z\n010,y\n", "'007' has more fields"),
    ],
)
def test_a_faulty_sheet_is_refused(text, cause):
    Path("sheet.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        ffc.read("runs", samples="sheet.csv")


@pytest.mark.usefixtures("_runs")
def test_a_frame_keeps_its_types_and_one_sample_gets_its_row():
    sheet = pd.DataFrame({"age": [30, 40]}, pd.Index(["007", "010"], name="sample"))
    with pytest.warns(UserWarning, match=r"No cells .*\['007'\]"):
        assert ffc.read("runs/010.h5", samples=sheet).obs["age"].to_list() == [40] * 120


@pytest.mark.usefixtures("_runs")
def test_the_sheet_reaches_the_csv_and_the_page():
    Path("sheet.csv").write_text(SHEET)
    assert (
        main(["cluster", "runs", "--samples", "sheet.csv", "--report", "a.html", "-o", "a.csv"])
        == 0
    )
    table = pd.read_csv("a.csv", dtype=str)
    assert table[["dose", "note"]].iloc[-1].to_list() == ["1.10", "'=a, <b>"]
    assert "=a, <b>" in json.dumps(page_content(Path("a.html")))
    assert "<b>" not in Path("a.html").read_text("utf-8")


def test_a_sheet_is_written_in_place():
    A.write_h5ad("a.h5ad")
    Path("sheet.csv").write_text("sample,age\na,30\n")
    assert main(["cluster", "a.h5ad", "--samples", "sheet.csv", "-o", "a.h5ad", "-f"]) == 0
    assert anndata.read_h5ad("a.h5ad").obs["age"].to_list() == ["30"] * 120


def test_empty_droplets_are_warned_of_dropped_or_taken_in_again():
    write_h5(anndata.concat([A, thinned(B, 0.01)]), Path("raw.h5"))
    with pytest.warns(UserWarning, match="120 of 240 cells look like empty.*min_genes=\\d"):
        ffc.read("raw.h5")
    assert ffc.read("raw.h5", min_genes=100).obs_names.equals(A.obs_names)

    assert main(["cluster", "raw.h5", "--min-genes", "100", "-o", "a.h5ad"]) == 0
    shutil.copy("a.h5ad", "b.h5ad")
    assert main(["cluster", "a.h5ad", "--drop-left-out", "-o", "a.h5ad", "-f"]) == 0
    assert anndata.read_h5ad("a.h5ad").obs_names.equals(A.obs_names)
    assert main(["cluster", "b.h5ad", "--min-genes", "1", "-o", "b.h5ad", "-f"]) == 0
    assert anndata.read_h5ad("b.h5ad").obs[KEY].notna().all()


@pytest.mark.parametrize(
    ("symbols", "are_ignored"),
    [("ND1 ND2 COX1 COX2 CYTB", True), ("COX1 COX2", False), ("Tcrg-V4 Tcrg-V1", True)],
)
def test_ignored_genes_in_other_spellings(symbols, are_ignored):
    adata, symbols = A.copy(), symbols.split()
    adata.var_names = [*A.var_names[: -len(symbols)], *symbols]
    ffc.pp.pca(adata, 5)
    assert adata.varm["PCs"][-len(symbols) :].any() != are_ignored
