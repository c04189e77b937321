"""Each file of a folder is read, or set aside for a reason."""

import gzip
import multiprocessing
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import assert_same, lab
from pipelines import identifiers, write_folder, write_h5, write_list, write_matrix, write_parse

import ffc
from ffc.cli import main


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(seed):
    adata = lab((30, 0, 30, 30), seed=seed, depth=2)[:, ::3].copy()
    letters = np.random.default_rng(seed).choice(list("ACGT"), (adata.n_obs, 16))
    adata.obs_names = ["".join(barcode) for barcode in letters]
    return adata


def sizes(adata):
    return adata.obs["sample"].value_counts().to_dict()


A, B = sample(1), sample(2)


@pytest.mark.filterwarnings("always::UserWarning")
def test_the_inventory_lists_what_is_not_read_and_survives_saving(capsys):
    write_h5(A, Path("in/a/outs/filtered_feature_bc_matrix.h5"))
    write_h5(A, Path("in/a/outs/raw_feature_bc_matrix.h5"))
    write_h5(B, Path("in/b/outs/filtered_feature_bc_matrix.h5"))
    Path("in/a/outs/web_summary.html").write_text("<html>")
    Path("in/c.xyz").write_bytes(bytes(100))
    Path("in/d.h5").symlink_to("gone.h5")
    Path("in/e/deep").mkdir(parents=True)
    sample(3).to_df().astype(int).to_csv("in/e/deep/counts.csv")

    assert main(["cluster", "in", "-o", "out.h5ad"]) == 0

    table = ffc.get.inventory(anndata.read_h5ad("out.h5ad"))
    assert table["read"].to_list() == [True, False, True, False, False, False]
    assert table.loc[table["read"], ["sample", "cells"]].to_numpy().tolist() == [
        ["a", 90],
        ["b", 90],
    ]
    assert (table["reason"] != "").to_list() == (~table["read"]).to_list()
    said = capsys.readouterr()
    assert "Read 2 of 6 files" in said.out
    assert "c.xyz, d.h5, which cannot be read" in said.err
    assert "e/deep/counts.csv, of another format" in said.err


@pytest.mark.parametrize("ending", ["h5", "h5ad"])
def test_a_gzipped_sample_is_read(ending):
    for name, cells in {"a": A, "b": B}.items():
        path = Path(f"{name}.{ending}")
        write_h5(cells, path) if ending == "h5" else cells.write_h5ad(path)
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    assert_same(ffc.read(".").X, sp.vstack([A.X, B.X]))


def test_the_same_cells_are_known_under_any_names():
    renamed = A[::-1, ::-1].copy()
    renamed.obs_names = [f"cell{row}" for row in range(90)]
    for name, cells in {"a": A, "b": B, "c": renamed}.items():
        cells.write_h5ad(f"{name}.h5ad")
    with pytest.warns(UserWarning, match="c.h5ad was left out"):
        assert sizes(ffc.read(".")) == {"a": 90, "b": 90}


def test_corrected_counts_are_taken_for_no_sample_if_all_have_both():
    for name, cells, n_corrected in (("a", A, 70), ("b", B, 90)):
        with_soup = cells[:80].copy()
        with_soup.X = sp.csr_matrix(with_soup.X.toarray() + (np.arange(400) == 0))
        write_h5(with_soup, Path(name, "first.h5"))
        write_h5(cells[:n_corrected], Path(name, "second.h5"))
    with pytest.warns(UserWarning, match="second.h5 was left out"):
        assert sizes(ffc.read(".")) == {"a": 80, "b": 80}


def test_samples_of_different_kinds_are_told():
    write_h5(A, Path("a.h5"))
    write_h5(B, Path("b.h5"), "background_removed")
    with pytest.warns(UserWarning, match="b from CellBender"):
        ffc.read(".")


def test_a_sheet_names_the_files_and_may_have_a_row_for_each_lane():
    for name, cells in {"x": A, "y": B, "z": sample(3), "other": sample(4)}.items():
        write_h5(cells, Path("study", name, "counts.h5"))
    Path("study/sheet.csv").write_text("Sample,PATH,dose\n007,x,1\n007,y\\counts.h5,1\nb,z,2\n")

    assert main(["cluster", "--samples", "study/sheet.csv", "-o", "out.h5ad"]) == 0

    adata = anndata.read_h5ad("out.h5ad")
    assert sizes(adata) == {"007": 180, "b": 90}
    assert adata.obs["dose"].to_list() == ["1"] * 180 + ["2"] * 90


@pytest.mark.parametrize(
    ("paths", "cause"), [(["a", "a/1.h5"], "same cells|twice"), (["b", "a"], "several matrices")]
)
def test_with_a_sheet_nothing_is_guessed(paths, cause):
    write_h5(A, Path("a/1.h5"))
    write_h5(B, Path("b/1.h5"))
    write_h5(sample(3), Path("b/2.h5"))
    with pytest.raises(ValueError, match=cause):
        ffc.read(samples=pd.DataFrame({"sample": ["s", "t"], "path": paths}))


def test_the_refusal_of_a_folder_ends_with_the_way_out():
    Path("a.rds").write_bytes(gzip.compress(b"X"))
    with pytest.raises(ValueError, match=r"only a\.rds.*columns sample and path\.$"):
        ffc.read(".")


def test_illuminas_sheet_gives_its_samples():
    write_h5(A, Path("in/a.h5"))
    rows = "[Header],,\nRunName,x,\n[Data],,\nLane,Sample_ID,tissue\n1,a,gut\n2,a,gut\n[Cloud],,\n"
    Path("sheet.csv").write_text(rows)
    assert set(ffc.read("in", samples="sheet.csv").obs["tissue"]) == {"gut"}


def test_kbs_parts_are_added_up():
    for number, part in enumerate(("mature", "nascent", "ambiguous"), 1):
        write_matrix(Path(f"in/cells_x_genes.{part}.mtx"), number * A.X)
    write_list(Path("in/cells_x_genes.barcodes.txt"), A.obs_names)
    write_list(Path("in/cells_x_genes.genes.txt"), A.var_names)
    adata = ffc.read("in")
    assert_same(adata.X, 6 * A.X)
    assert ffc.get.inventory(adata)["read"].to_list() == [True] * 3
    assert_same(ffc.read("in/cells_x_genes.mature.mtx").X, A.X)


def test_alevin_fry_has_its_symbols_and_samples():
    write_matrix(Path("af/alevin/quants_mat.mtx"), A.X)
    write_list(Path("af/alevin/quants_mat_rows.txt"), np.tile(["x_", "y_"], 45) + A.obs_names)
    write_list(Path("af/alevin/quants_mat_cols.txt"), identifiers(A))
    write_list(Path("af/gene_id_to_name.tsv"), identifiers(A)[::-1], A.var_names[::-1])
    adata = ffc.read("af")
    assert (adata.var_names.to_list(), sizes(adata)) == (A.var_names.to_list(), {"x": 45, "y": 45})


def test_bd_rhapsodys_tags_name_the_samples_and_are_no_genes():
    numbers = pd.Index(7 * np.arange(90), name="Cell_Index")
    table = A.to_df().astype(int).set_axis(numbers)
    table.to_csv("Combined_run_RSEC_MolsPerCell.csv")
    table.iloc[:, :12].to_csv("run_Sample_Tag_ReadsPerCell.csv")
    calls = pd.DataFrame({"Sample_Tag": "tag", "Sample_Name": ["x"] * 30 + ["y"] * 60}, numbers)
    calls[::-1].to_csv("run_Sample_Tag_Calls.csv")
    adata = ffc.read(".")
    assert adata.obs["sample"].to_list() == calls["Sample_Name"].to_list()
    assert_same(adata.X, A.X)


def test_parse_gives_its_combined_samples_as_typed():
    write_parse(A, Path("all-sample/DGE_filtered"))
    write_parse(A[:30], Path("007/DGE_filtered"))
    path = next(Path("all-sample").rglob("cell_metadata.csv"))
    pd.read_csv(path).assign(sample=["007"] * 30 + ["012"] * 60).to_csv(path, index=False)
    with pytest.warns(UserWarning, match="not read: 007/"):
        assert sizes(ffc.read(".")) == {"007": 30, "012": 60}


def test_the_table_of_a_spatialdata_store_is_read():
    Path("slide.zarr/tables").mkdir(parents=True)
    for group in ("slide.zarr", "slide.zarr/tables"):
        Path(group, ".zgroup").write_text('{"zarr_format": 2}')
    A.write_zarr("slide.zarr/tables/table")
    assert_same(ffc.read("slide.zarr").X, A.X)


def test_a_loom_gives_its_layer_its_symbols_and_its_letters():
    with h5py.File("a.loom", "w") as file:
        file["matrix"] = A.X.T.toarray()
        file["layers/unspliced"] = B.X.T.toarray()
        file["row_attrs/short"] = np.array(A.var_names, "S")
        file["col_attrs/type"] = np.array(["na&#239;ve"] * 90, "S")
    adata = ffc.read("a.loom", layer="unspliced", gene_symbols="short")
    assert_same(adata.layers["unspliced"], B.X)
    assert (adata.obs["type"].iloc[0], adata.var_names[1]) == ("naïve", A.var_names[1])


@pytest.mark.parametrize("header", [["gene", "cell", "count"], ["a", "b", "c"]])
def test_a_long_table_is_a_matrix(header):
    expected = A.to_df().astype(int).set_axis(identifiers(A), axis=1)
    entries = expected.T.stack().loc[lambda counts: counts > 0]
    entries.reset_index().set_axis(header, axis=1).to_csv("a.tsv", sep="\t", index=False)
    found = ffc.read("a.tsv").to_df().reindex_like(expected).fillna(0)
    np.testing.assert_array_equal(found, expected)


def test_a_name_alone_drops_no_data():
    genes = ["y", "z", *A.var_names[2:]]
    A.to_df().astype(int).set_axis(genes, axis=1).to_csv("fly.csv")
    assert ffc.read("fly.csv").var_names.to_list() == genes

    markers = np.random.default_rng(0).integers(50, 4000, (300, 3))
    pd.DataFrame(markers, columns=["CD3", "CD41_platelet", "CD8_sample"]).to_csv("flow.csv")
    np.testing.assert_array_equal(ffc.read("flow.csv").obsm["X_pca"], markers)


def test_antibodies_are_joined_by_name():
    for name, cells, antibodies in (("a", A.copy(), ["CD3", "CD4"]), ("b", B.copy(), ["CD4"])):
        cells.obsm["protein"] = pd.DataFrame(ord(name), cells.obs_names, antibodies)
        cells.write_h5ad(f"{name}.h5ad")
    joined = ffc.read(".")
    joined.write_h5ad("joined.h5ad")
    assert joined.obsm["protein"]["CD4"].to_list() == [97] * 90 + [98] * 90
    assert joined.obsm["protein"]["CD3"].isna().sum() == 90


def test_control_probes_are_no_genes():
    adata = A.copy()
    adata.var_names = ["Blank-1", "NegPrb3", "NegControlProbe_00042", *A.var_names[3:]]
    ffc.pp.pca(adata, 5)
    assert adata.varm["PCs"][:6].any(axis=1).tolist() == [False] * 3 + [True] * 3


def test_numbers_in_the_place_of_identifiers_match_nothing():
    for name, cells in {"a": A.copy(), "b": B[:, ::-1].copy()}.items():
        cells.var["gene_ids"] = [f"NA_{gene}" for gene in range(400)]
        write_folder(cells, Path(name))
    assert_same(ffc.read(["a", "b"]).X[90:], B.X)


@pytest.mark.slow
def test_a_worker_of_a_pool_can_write():
    A.write_h5ad("a.h5ad")
    words = ["cluster", "a.h5ad", "--n-jobs", "1", "-o", "out.h5ad"]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(main, [words]) == 0
    assert anndata.read_h5ad("out.h5ad").n_obs == 90


def test_a_cells_target_gene_makes_no_long_table():
    points = np.random.default_rng(0).normal(size=(90, 2))
    table = pd.DataFrame(points, pd.Index(A.obs_names, name="cell"), ["x", "y"])
    table.assign(gene=["TP53", "MYC"] * 45).to_csv("a.csv")
    np.testing.assert_allclose(ffc.read("a.csv").obsm["X_pca"], points)


def test_cells_are_not_the_same_by_the_few_genes_that_are_named_alike():
    other = B.copy()
    other.var_names = [*B.var_names[:3], *B.var_names[3:].str.replace("g", "hg19_g")]
    A.write_h5ad("a.h5ad")
    other.write_h5ad("b.h5ad")
    assert sizes(ffc.read(".")) == {"a": 90, "b": 90}


@pytest.mark.parametrize(
    "name", ["b_VDJ_gex.csv", "b_Expression_Data.csv", "b/count/analysis/counts.csv"]
)
def test_a_sample_is_no_by_product_for_a_word_in_its_path(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    for path, cells in {"a.csv": A, name: B}.items():
        cells.to_df().astype(int).to_csv(path)
    assert_same(ffc.read(".").X, sp.vstack([A.X, B.X]))
