import csv
import os

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs, codes, typed_counts
from mudata import MuData
from sklearn.metrics import adjusted_rand_score

import ffc
from ffc import read
from ffc._io.write import write_csv
from ffc.cli import main


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch, adata):
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("in.h5ad")


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def assert_refused(command, cause, capsys, folder):
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    assert main(command.split()) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before


def test_anndata_through_each_format(clustered, tmp_path):
    for command in (
        "in.h5ad -o a.zarr",
        "a.zarr -o a.zarr --overwrite --n-clusters 3",
        "a.zarr -o b.h5ad",
    ):
        assert main(["cluster", *command.split()]) == 0
    assert (codes(anndata.read_h5ad("b.h5ad")) == codes(clustered)).all()
    assert {path.name for path in tmp_path.iterdir()} == {"in.h5ad", "a.zarr", "b.h5ad"}


def test_mudata_through_each_format(mdata, tmp_path, capsys):
    mdata.write("in.h5mu")
    for command in ("in.h5mu -o a.zarr", "a.zarr -o b.h5mu", "b.h5mu -o c.csv"):
        assert main(["cluster", *command.split(), "--mod", "rna"]) == 0
    assert read(tmp_path / "b.h5mu").obs[f"rna:{KEY}"].nunique() == 3
    assert len(rows(tmp_path / "c.csv")) == 301
    assert_refused("cluster in.h5mu -o d.h5ad --mod rna", ".h5mu", capsys, tmp_path)
    assert_refused("cluster in.h5mu -o d.csv", "--mod", capsys, tmp_path)


def test_builds_a_missing_graph_and_spares_a_present_one(adata):
    assert main(["cluster", "in.h5ad", "-o", "both.h5ad", "--n-neighbors", "20"]) == 0
    assert (
        anndata.read_h5ad("both.h5ad").obsp["connectivities"] != adata.obsp.pop("connectivities")
    ).nnz == 0
    adata.obsm["PCA"] = pd.DataFrame(adata.obsm.pop("X_pca"), adata.obs_names).add_prefix("PC")
    adata.write_h5ad("bare.h5ad")
    assert main(["cluster", "bare.h5ad", "-o", "out.h5ad"]) == 0
    assert anndata.read_h5ad("out.h5ad").obs[KEY].nunique() == 3


def test_ingest_to_a_csv_whose_text_stays_text(clustered, tmp_path, capsys):
    names = ["007", "NA", "1e5", 'a,"b"', "two\nlines", "é细胞", " pad "]
    clustered.obs["type"] = clustered.obs["type"].cat.rename_categories(["01", "NA", 'x,"y"'])
    clustered.write_h5ad("ref.h5ad")
    clustered.obs_names = [*names, *clustered.obs_names[len(names) :]]
    clustered.write_h5ad("query.h5ad")
    assert (
        main(
            [
                "ingest",
                "query.h5ad",
                "ref.h5ad",
                "-o",
                "out.csv",
                "--obs",
                "type",
                "--use-rep",
                "X_pca",
            ]
        )
        == 0
    )
    header, *body = rows(tmp_path / "out.csv")
    assert header[:7] == [
        "cell",
        KEY,
        f"{KEY}_novel",
        f"{KEY}_pep",
        f"{KEY}_entropy",
        "type",
        "type_pep",
    ]
    assert header[7:] == [f"{KEY}_nearest", "type_nearest"]
    assert [row[0] for row in body] == clustered.obs_names.to_list()
    assert [row[5] for row in body] == clustered.obs["type"].to_list()
    assert (
        (tmp_path / "out.csv")
        .read_text("utf-8")
        .splitlines()[1]
        .startswith(f'"007","{codes(clustered)[0]}",FALSE,0.')
    )
    assert_refused(
        "ingest query.h5ad ref.h5ad -o ref.h5ad --overwrite", "never changed", capsys, tmp_path
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("absent.h5ad -o o.csv", "no such file"),
        *(
            (f"{name} -o o.csv", "not a whole")
            for name in ("cut.h5ad", "text.h5ad", "foreign.h5ad", "folder.zarr")
        ),
        ("in.h5ad -o text.h5ad", "--overwrite"),
        ("in.h5ad -o folder.zarr --overwrite", "no zarr store"),
        ("in.h5ad -o o.txt", "must end in"),
        ("in.h5ad -o nowhere/o.csv", "does not exist"),
        ("in.h5ad -o o.csv --resolution -1", "positive"),
        ("in.h5ad -o o.csv --obsp absent", "absent"),
    ],
)
def test_failures_are_one_line(command, cause, tmp_path, capsys):
    (tmp_path / "cut.h5ad").write_bytes((tmp_path / "in.h5ad").read_bytes()[:5000])
    (tmp_path / "text.h5ad").write_text("a,b\n")
    (tmp_path / "folder.zarr").mkdir()
    with h5py.File("foreign.h5ad", "w") as file:
        file["matrix"] = [1]
    assert_refused(f"cluster {command}", cause, capsys, tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path, capsys, monkeypatch):
    def fail(_, path):
        (tmp_path / path).write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(anndata.AnnData, "write_h5ad", fail)
    monkeypatch.setattr("ffc._io.in_place.write_elem", lambda *_, **__: fail(None, os.devnull))
    (tmp_path / "out.h5ad").write_text("mine")
    for output in ("in.h5ad", "out.h5ad"):
        assert_refused(f"cluster in.h5ad -o {output} --overwrite", "No space", capsys, tmp_path)


def test_demo(tmp_path, capsys):
    assert main(["demo"]) == 0
    table = capsys.readouterr().out
    expected = {"FCER1A": "cDC2", "CCL5": "CD8 T cell", "GZMB": "NK cell", "CD79A": "B cell"}
    for marker, name in expected.items():
        [line] = [line for line in table.splitlines() if marker in line]
        assert line.endswith(name)
    assert (tmp_path / "forest_fire.png").read_bytes().startswith(b"\x89PNG")
    assert "MS4A1" in (tmp_path / "forest_fire.html").read_text("utf-8")
    assert_refused("demo", "--overwrite", capsys, tmp_path)
    with pytest.raises(SystemExit):
        main(["--version"])
    assert ffc.__version__ in capsys.readouterr().out


def test_a_table_gets_levels_and_a_posterior(tmp_path):
    adata = blobs([150] * 3)
    pd.DataFrame(adata.obsm["X_pca"], adata.obs_names).add_prefix("PC_").to_csv("pca.csv.gz")
    assert (
        main(["cluster", "pca.csv.gz", "-o", "out.csv", "--levels", "5", "gap", "--posterior"]) == 0
    )
    table = pd.read_csv("out.csv", index_col="cell")
    assert table.index.equals(adata.obs_names)
    assert adjusted_rand_score(adata.obs["truth"], table[KEY]) == 1
    assert table[[f"{KEY}_5", f"{KEY}_gap"]].nunique().to_list() == [5, 3]
    posterior = table.filter(like="posterior").to_numpy()
    np.testing.assert_allclose(
        1 - posterior[np.arange(450), table[KEY]], table[f"{KEY}_pep"], atol=1e-6
    )


@pytest.mark.filterwarnings("always::UserWarning")
def test_counts_are_warned_of_once(capsys):
    pd.DataFrame(np.random.default_rng(0).poisson(5, (100, 20))).add_prefix("g").to_csv(
        "counts.csv"
    )
    assert main(["cluster", "counts.csv", "-o", "out.csv"]) == 0
    assert capsys.readouterr().err.count("raw counts") == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tenx", "no list of its own barcodes"),
        ("a.h5", "is truncated or damaged"),
        ("a.tar.gz", "Unpack it"),
        ("a.loom", "loom"),
        ("tube", "FCS"),
        ("a.rds", "write.csv"),
    ],
)
def test_other_formats_are_named(name, cause, tmp_path, capsys):
    (tmp_path / "tenx").mkdir()
    for file in ("a.loom", "tenx/matrix.mtx.gz", "tube", "a.rds", "a.tar.gz"):
        (tmp_path / file).write_text("FCS3.1")
    with h5py.File("a.h5", "w") as file:
        file["matrix/barcodes"] = [1]
    assert_refused(f"cluster {name} -o o.csv", cause, capsys, tmp_path)


def test_no_input_is_lost(clustered, tmp_path, capsys):
    MuData({"rna": clustered}).write_zarr("atlas.zarr")
    for name in ("pca.csv", "figure.png"):
        (tmp_path / name).write_text("mine")
    capsys.readouterr()
    assert_refused(
        "ingest in.h5ad atlas.zarr/mod/rna -o atlas.zarr --overwrite", "inside", capsys, tmp_path
    )
    assert_refused(
        "cluster atlas.zarr/mod/rna -o atlas.zarr --overwrite", "inside", capsys, tmp_path
    )
    assert_refused("cluster pca.csv -o pca.csv --overwrite", "never changed", capsys, tmp_path)
    assert_refused("demo -o figure", "figure.png exists", capsys, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_a_private_file_stays_private(tmp_path):
    (tmp_path / "in.h5ad").chmod(0o600)
    assert main(["cluster", "in.h5ad", "-o", "in.h5ad", "--overwrite"]) == 0
    assert (tmp_path / "in.h5ad").stat().st_mode & 0o777 == 0o600


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_formula_stays_text_and_a_column_may_be_called_cell(clustered, tmp_path, capsys):
    clustered.obs["cell"] = clustered.obs["type"].cat.rename_categories(["=1+1", "-1", "@x"])
    clustered.write_h5ad("ref.h5ad")
    assert (
        main(
            [
                "ingest",
                "in.h5ad",
                "ref.h5ad",
                "-o",
                "out.csv",
                "--obs",
                "cell",
                "--use-rep",
                "X_pca",
            ]
        )
        == 0
    )
    assert set(pd.read_csv("out.csv", index_col="cell")["cell_label"]) == {"'=1+1", "-1", "'@x"}
    assert "formula" in capsys.readouterr().err


@pytest.mark.parametrize("text", ["+A1", "-A1", "=A1", "@A1", " =A1", "\tA1"])
def test_each_start_of_a_formula_is_escaped(text, tmp_path):
    with pytest.warns(UserWarning, match="formula"):
        write_csv(pd.DataFrame({"label": [text]}), tmp_path / "out.csv")
    assert rows(tmp_path / "out.csv")[1][1] == f"'{text}"


def test_the_pca_of_a_small_panel_is_used():
    adata = blobs([100, 100], graph=False)
    anndata.AnnData(
        np.random.default_rng(0).normal(size=(200, 30)), adata.obs, obsm=adata.obsm
    ).write_h5ad("a.h5ad")
    assert main(["cluster", "a.h5ad", "-o", "a.csv"]) == 0
    assert adjusted_rand_score(adata.obs["truth"], pd.read_csv("a.csv")[KEY]) == 1


def test_refine(capsys, tmp_path):
    adata = typed_counts([150, 150, 200], fold=3)
    adata.obsm["X_pca"], adata.obs["day"] = blobs([300, 200]).obsm["X_pca"], np.arange(500) % 2
    adata.write_h5ad("genes.h5ad")
    assert main(["cluster", "genes.h5ad", "--refine", "--batch-key", "day", "-o", "a.csv"]) == 0
    table = pd.read_csv("a.csv")
    assert adjusted_rand_score(adata.obs["truth"], table[f"{KEY}_refined"]) > 0.95
    pep = table[f"{KEY}_refined_pep"]
    assert pep[300:].median() < 0.01  # Only the genes tell the first two types apart.
    assert 0.1 < pep[:300].median() < 0.3
    assert "2 clusters, refined to 3" in capsys.readouterr().out
    assert_refused("cluster in.h5ad --refine -o b.csv", "needs counts", capsys, tmp_path)
    assert_refused("cluster genes.h5ad --batch-key day -o b.csv", "with --refine", capsys, tmp_path)


@pytest.mark.parametrize("prepared", [False, True])
def test_a_tables_columns_are_matched_by_name(prepared, capsys, tmp_path):
    markers = ["CD3", "CD19", "HLA-DR", "CD14"]
    old, new = (blobs([100] * 3, dims=4, seed=seed) for seed in (0, 1))
    pd.DataFrame(old.obsm["X_pca"], old.obs_names, markers).assign(
        kind="t" + old.obs["truth"].astype(str)
    ).to_csv("old.csv")
    table = pd.DataFrame(new.obsm["X_pca"], new.obs_names, markers).rename(
        columns={"HLA-DR": "HLA.DR"}
    )
    table.assign(CD8=0.5).iloc[:, ::-1].to_csv("new.csv")
    table.iloc[:, 1:].assign(CD8=0.5).to_csv("other.csv")
    assert (
        main(
            (
                "reference old.csv -o old.h5ad --obs kind"
                if prepared
                else "cluster old.csv -o old.h5ad"
            ).split()
        )
        == 0
    )
    assert "named by 'column 1'; 4 dimensions" in capsys.readouterr().out
    assert (
        main(
            ["ingest", "new.csv", "old.h5ad", "--use-rep", "X_pca", "--obs", "kind", "-o", "a.csv"]
        )
        == 0
    )
    assert (pd.read_csv("a.csv")["kind"].str[1].to_numpy() == new.obs["truth"].to_numpy()).all()
    assert_refused(
        "ingest other.csv old.h5ad --use-rep X_pca --obs kind -o b.csv", "['CD3']", capsys, tmp_path
    )
    assert_refused("cluster old.h5ad --header no -o b.csv", "is not a table", capsys, tmp_path)


def test_a_message_names_flags_and_leaves_a_path_as_it_is(tmp_path, capsys):
    path = tmp_path / "mod=rna" / "two  spaces.h5ad"
    assert main(["cluster", str(path), "-o", str(tmp_path / "out.csv")]) == 1
    assert str(path) in capsys.readouterr().err

    path = tmp_path / "--rows genes.h5ad"
    ffc.datasets.groups(50, 400).write_h5ad(path)
    assert main(["cluster", str(path), "--min-genes", "900", "-o", str(tmp_path / "out.csv")]) == 1
    assert "Lower --min-genes." in capsys.readouterr().err
    with pytest.raises(ValueError, match="min_genes="):
        ffc.read(path, min_genes=900)
    with pytest.raises((ValueError, OSError), match="--rows genes"):
        ffc.read(path.with_suffix(".csv"))
