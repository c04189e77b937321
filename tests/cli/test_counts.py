"""From what a pipeline wrote to clusters."""

import re
import sys
import warnings
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import KEY, assert_same, cells, logged, page_content, typed_counts
from pipelines import (
    identifiers,
    write_folder,
    write_h5,
    write_kallisto,
    write_list,
    write_matrix,
    write_parse,
)
from sklearn.metrics import adjusted_rand_score

import ffc
from ffc._io.sheets import sample_names
from ffc.cli import main

pytestmark = pytest.mark.filterwarnings("always::UserWarning")
COUNTS = typed_counts([150, 130, 120])  # Square, so that a wrong way round raises no error.
COUNTS.var["gene_ids"] = identifiers(COUNTS)


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*paths):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*holds other counts of the same cells")
        return ffc.read(paths)


def clustered(command):
    assert main(["cluster", *command.split(), "-o", "out.h5ad", "-f"]) == 0
    return anndata.read_h5ad("out.h5ad")


def cell_ranger_outs(adata, folder):
    write_h5(adata, folder / "outs/filtered_feature_bc_matrix.h5")
    write_h5(adata[:50], folder / "outs/raw_feature_bc_matrix.h5")
    with h5py.File(folder / "outs/molecule_info.h5", "w") as file:
        file["umi"] = file["barcodes"] = [1]


def starsolo(adata, folder):
    write_folder(adata, folder / "Solo.out/Gene/filtered", ending="")
    write_matrix(folder / "Solo.out/Gene/filtered/UniqueAndMult-EM.mtx", 2 * adata.X.T)
    for other in ("Gene/raw", "GeneFull/filtered"):
        write_folder(adata[:50], folder / "Solo.out" / other, ending="")


def cellbender(adata, folder):
    write_h5(adata, folder / "out_filtered.h5", "background_removed")
    write_h5(adata[:50], folder / "out.h5", "background_removed")


def two_genomes(adata, folder):
    write_h5(adata[:, :150], folder / "a.h5", "hg19")
    write_h5(adata[::-1, 150:], folder / "a.h5", "mm10")


def saved_from_r(adata, folder):
    write_matrix(folder / "GSE1_counts.mtx", adata.X.T)
    write_list(folder / "GSE1_genes.tsv", identifiers(adata), adata.var_names)
    pd.DataFrame({"x": adata.obs_names}, range(1, 401)).to_csv(
        folder / "GSE1_barcodes.tsv", sep="\t"
    )


LAYOUTS = {
    "version 3": write_folder,
    "version 2": lambda adata, folder: write_folder(adata, folder / "hg19", "", "", "genes"),
    "outs": cell_ranger_outs,
    "two genomes": two_genomes,
    "STARsolo": starsolo,
    "CellBender": cellbender,
    "Parse": write_parse,
    "kallisto": write_kallisto,
    "R": saved_from_r,
}


@pytest.mark.parametrize("n_genes", [400, 300])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_whole_and_the_right_way_round(layout, n_genes):
    expected = COUNTS[:, :n_genes]
    LAYOUTS[layout](expected, Path("in"))

    found = read("in")[expected.obs_names]

    assert_same(found.X, expected.X.copy())
    assert found.var_names.to_list() == expected.var_names.to_list()
    assert found.var["gene_ids"].to_list() == identifiers(expected)


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ("ending", "damaged", "cause"),
    [
        (".gz", "matrix.mtx.gz", "matrix.mtx.gz is truncated"),
        ("", "matrix.mtx", "matrix.mtx is truncated"),
        (".gz", "features.tsv.gz", "features.tsv.gz is truncated"),
        ("", "features.tsv", "is 400 by 400, but barcodes.tsv lists 400 cells and features.tsv"),
        (None, "a.h5", "a.h5 is truncated"),
    ],
)
def test_a_truncated_file_gets_one_line(ending, damaged, cause, capsys):
    if ending is None:
        write_h5(COUNTS, Path("in/a.h5"))
    else:
        write_folder(COUNTS, Path("in"), ending=ending)
    truncate(Path("in", damaged))

    assert main(["cluster", "in", "-o", "out.csv"]) == 1

    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_file_that_is_no_matrix_does_not_abort_the_process():
    write_folder(COUNTS, Path("in"))
    Path("in/matrix.mtx.gz").write_text("hello\n" * 9000)
    with pytest.raises(ValueError, match="no Matrix Market file"):
        read("in")


def test_a_square_matrix_in_an_unknown_layout_is_not_guessed():
    write_matrix(Path("in/a.mtx"), COUNTS.X)
    write_list(Path("in/cells.txt"), COUNTS.obs_names)
    write_list(Path("in/genes.txt"), COUNTS.var_names)
    with pytest.raises(ValueError, match="is square"):
        read("in")


def test_a_folder_goes_to_a_page_with_its_counts_unchanged():
    write_folder(COUNTS, Path("in"))

    result = clustered("in --refine --report in/cells.html")

    assert_same(result.X, COUNTS.X)
    assert adjusted_rand_score(COUNTS.obs["truth"], result.obs[f"{KEY}_refined"]) == 1
    assert len(page_content(Path("in/cells.html"))["clusters"]) == 3


def test_counts_in_place_get_their_pca():
    COUNTS.write_h5ad("out.h5ad")
    assert clustered("out.h5ad").varm["PCs"].shape == (400, 50)


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("x/donor1.h5 x/donor2.h5ad", "donor1 donor2"),
        ("a/outs/filtered_feature_bc_matrix.h5 b/filtered_feature_bc_matrix/matrix.mtx", "a b"),
        ("GSM1_ctrl_matrix.mtx.gz GSM2_il2-matrix.mtx.gz", "GSM1_ctrl GSM2_il2"),
        ("a/1/cells.h5 a/2/cells.h5 b/1/cells.h5", "a_1 a_2 b_1"),
        ("a/raw/matrix.mtx a/filtered/matrix.mtx", "raw filtered"),
    ],
)
def test_samples_are_named_after_what_differs(paths, names):
    assert sample_names([Path(path) for path in paths.split()]) == names.split()


def test_samples_are_joined_by_identifier_and_a_missing_gene_parts_none():
    first = COUNTS[::2].copy()
    second = COUNTS[1::2, :330][:, ::-1].copy()
    second.obs_names = first.obs_names
    second.var_names = np.roll(second.var_names, 1)
    write_folder(first, Path("in"), "GSM1_")
    write_folder(second, Path("in"), "GSM2_")

    result = clustered("in --refine")

    assert result.obs_names[[0, 200]].to_list() == ["s0_0_GSM1", "s0_0_GSM2"]
    assert_same(result.X[200:, :330], COUNTS.X[1::2, :330])
    assert result.X.sum() == first.X.sum() + second.X.sum()
    truth = [*first.obs["truth"], *second.obs["truth"]]
    assert adjusted_rand_score(truth, result.obs[f"{KEY}_refined"]) == 1


@pytest.mark.parametrize(
    ("second", "cause"), [("a.h5", "given twice"), ("logs.h5ad", "'logs' holds log values")]
)
def test_what_cannot_be_joined_is_refused(second, cause):
    write_h5(COUNTS, Path("a.h5"))
    logged(typed_counts([50, 50], seed=1)).write_h5ad("logs.h5ad")
    with pytest.raises(ValueError, match=cause):
        read("a.h5", second)


@pytest.mark.parametrize("flag", ["--integrate", "--integrate-with mnn"])
def test_a_batch_is_removed_and_refine_does_not_bring_it_back(flag, capsys):
    shifted = COUNTS[1::2].copy()
    counts = shifted.X.toarray()
    counts[:, 300:330] = np.random.default_rng(0).poisson(5 * counts[:, 300:330] + 1)
    shifted.X = sp.csr_matrix(counts)
    write_h5(COUNTS[::2], Path("1.h5"))
    write_h5(shifted, Path("2.h5"))

    assert clustered("1.h5 2.h5").obs[KEY].nunique() == 6
    assert "--integrate" in capsys.readouterr().err
    result = clustered(f"1.h5 2.h5 {flag} --refine")
    assert ("X_pca_mnn" if "mnn" in flag else "X_pca_harmony") in result.obsm
    assert result.uns["pca"]["params"]["batch_key"] == "sample"

    truth = [*COUNTS.obs["truth"][::2], *shifted.obs["truth"]]
    assert adjusted_rand_score(truth, result.obs[f"{KEY}_refined"]) > 0.98


def test_without_harmonypy_it_says_so_at_once(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "harmonypy", None)
    assert main(["cluster", "absent.h5", "--integrate", "-o", "out.csv"]) == 1
    assert re.search("GPL.*--integrate-with mnn", capsys.readouterr().err)


def write_droplets(path):
    """The cells, then 2,000 droplets with a few molecules, and then 50 with none."""
    soup = np.random.default_rng(0).poisson(0.02, (2050, 400))
    soup[:2000, 0] = 1
    soup[2000:] = 0
    droplets = cells(2450, X=sp.vstack([COUNTS.X, sp.csr_matrix(soup)], "csr"))
    droplets.var_names = COUNTS.var_names
    write_h5(droplets, path)
    return droplets


def test_empty_droplets_are_counted_and_can_be_left_out(capsys):
    droplets = write_droplets(Path("raw.h5"))
    clustered("raw.h5 --n-trials 0")
    said = capsys.readouterr()
    assert "50 of 2,450 cells have no counts" in said.out
    assert "2,000 of 2,400 cells look like empty droplets" in said.err
    assert "--min-genes" in said.err

    result = clustered("raw.h5 --min-genes 100 --refine")

    assert result.X.sum() == droplets.X.sum()
    assert result.obs[KEY].notna().to_list() == [True] * 400 + [False] * 2050
    assert ffc.get.summary(result, f"{KEY}_refined")["size"].to_list() == [150, 130, 120]
    with warnings.catch_warnings(action="error", category=UserWarning):
        ffc.tl.tree(result)
    assert result.uns[f"{KEY}_tree"]["params"]["use_rep"] == "X_pca"
    assert ffc.tl.reference(result).n_obs == 400


@pytest.mark.parametrize("has_pca", [False, True])
@pytest.mark.parametrize(
    "flags", ["--resolution 2", "--n-neighbors 20", "--flavor paper --fire-temp 9"]
)
def test_droplets_that_were_left_out_get_no_label_later(flags, has_pca):
    droplets = write_droplets(Path("raw.h5"))[:2400].copy()
    if has_pca:
        ffc.pp.pca(droplets)
    droplets.write_h5ad("raw.h5ad")
    assert main(["cluster", "raw.h5ad", "--min-genes", "100", "-o", "first.h5ad"]) == 0

    result = clustered(f"first.h5ad {flags}")

    assert result.obs[KEY].notna().to_list() == [True] * 400 + [False] * 2000
    assert result.obs[KEY].nunique() < 20
    with warnings.catch_warnings(action="error", category=UserWarning):
        ffc.pp.neighbors(result)
        ffc.tl.forest_fire(result)
        ffc.tl.validate(result, KEY)
        assert ffc.tl.sweep(result, resolutions=[1])["n_clusters"].to_list() == [3]
    assert result.obs[KEY].isna().sum() == 2000


def test_ingest_takes_the_same():
    write_droplets(Path("raw.h5"))
    write_folder(typed_counts([150, 130, 120], seed=1), Path("more"))
    COUNTS.write_h5ad("atlas.h5ad")

    command = "ingest raw.h5 more --min-genes 100 atlas.h5ad --obs truth -o out.csv"
    assert main(command.split()) == 0

    table = pd.read_csv("out.csv", dtype=str)
    assert table["truth"].dropna().to_list() == 2 * COUNTS.obs["truth"].to_list()
    assert table["sample"].value_counts().to_dict() == {"raw": 2450, "more": 400}
