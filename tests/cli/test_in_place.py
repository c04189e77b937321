import anndata
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from helpers import KEY, assert_same, snapshot

from ffc import read
from ffc.cli import main


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cluster_twice(name, *options):
    """The second run must also remove what the first wrote."""
    for more in (["--levels", "2"], ["--n-trials", "0"]):
        assert main(["cluster", name, "-o", name, "--overwrite", *options, *more]) == 0


def test_a_file_keeps_its_compression_and_what_anndata_does_not_read(adata):
    adata = anndata.AnnData(
        sp.random(300, 80, format="csr", random_state=0), adata.obs, obsm=adata.obsm
    )
    adata.obs["text"] = ["a", "b"] * 150
    adata.write_h5ad("a.h5ad", compression="gzip", convert_strings_to_categoricals=False)
    with h5py.File("a.h5ad", "r+") as file:
        file.attrs["lab"] = file["obs"].attrs["lab"] = "mine"
    assert main(["cluster", "a.h5ad", "-o", "b.h5ad", "--n-trials", "0"]) == 0
    cluster_twice("a.h5ad")
    with h5py.File("a.h5ad") as file:
        assert file.attrs["lab"] == file["obs"].attrs["lab"] == "mine"
        assert file["X/data"].compression == file[f"obs/{KEY}_heat"].compression == "gzip"
    amended, anew = map(anndata.read_h5ad, ("a.h5ad", "b.h5ad"))
    assert amended.obs["text"].dtype != "category"
    assert f"{KEY}_pep" not in amended.obs
    assert f"{KEY}_posterior" not in amended.obsm
    assert_same(amended.obs[anew.obs.columns], anew.obs)


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_keeps_its_attributes_files_and_format(adata, version, tmp_path):
    with anndata.settings.override(zarr_write_format=version):
        adata.write_zarr("a.zarr")
    zarr.open_group("a.zarr", mode="r+").attrs["region"] = "slide 1"
    (tmp_path / "a.zarr" / "NOTES.txt").write_text("mine")
    cluster_twice("a.zarr")
    root = zarr.open_group("a.zarr", mode="r")
    assert (root.attrs["region"], root["obs"][KEY].metadata.zarr_format) == ("slide 1", version)
    assert (tmp_path / "a.zarr" / "NOTES.txt").read_text() == "mine"
    assert anndata.read_zarr("a.zarr").obs[[KEY, f"{KEY}_2"]].nunique().to_list() == [3, 2]


@pytest.mark.parametrize("name", ["a.h5mu", "a.zarr"])
def test_a_mudata_is_amended_in_its_modality(mdata, name, tmp_path):
    mdata.write(name)
    before = snapshot(read(tmp_path / name)["protein"])
    cluster_twice(name, "--mod", "rna")
    after = read(tmp_path / name)
    assert_same(snapshot(after["protein"]), before)
    assert after.obs.columns.is_unique
    np.testing.assert_array_equal(
        after.obs.loc[after["rna"].obs_names, f"rna:{KEY}"], after["rna"].obs[KEY]
    )


def files_below(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_keeps_its_links_and_nothing_is_written_through_them(adata, version, tmp_path):
    adata = anndata.AnnData(np.ones((300, 4)), adata.obs, obsm=adata.obsm, obsp=adata.obsp)
    with anndata.settings.override(zarr_write_format=version):
        adata.write_zarr("a.zarr")
    store, shared = tmp_path / "a.zarr", tmp_path / "shared"
    shared.mkdir()
    for name in ("X", "obs"):
        (store / name).rename(shared / name)
        (store / name).symlink_to(f"../shared/{name}")
    (shared / "image.tif").write_text("large")
    (store / "image.tif").hardlink_to(shared / "image.tif")
    before = files_below(shared)

    cluster_twice("a.zarr")

    assert files_below(shared) == before
    assert str((store / "X").readlink()) == "../shared/X"
    assert (store / "image.tif").samefile(shared / "image.tif")
    assert (store / "obs" / "time").samefile(shared / "obs" / "time")
    amended = anndata.read_zarr("a.zarr")
    assert amended.obs[KEY].nunique() == 3
    np.testing.assert_array_equal(amended.X, adata.X)


def test_a_failed_write_leaves_a_store_as_it_was(adata, tmp_path, monkeypatch):
    adata.write_zarr("a.zarr")
    cluster_twice("a.zarr")
    before = files_below(tmp_path)

    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr("ffc._io.write._swap_folders", lambda *_, **__: fail())
    assert main(["cluster", "a.zarr", "-o", "a.zarr", "-f", "--n-clusters", "5"]) == 1
    assert files_below(tmp_path) == before


def test_nothing_is_written_into_a_file_that_an_h5ad_links_to(adata, tmp_path):
    for name in ("a.h5ad", "shared.h5ad"):
        adata.write_h5ad(name)
    with h5py.File("a.h5ad", "r+") as file:
        del file["obs"]
        file["obs"] = h5py.ExternalLink(str(tmp_path / "shared.h5ad"), "obs")
    before = (tmp_path / "shared.h5ad").read_bytes()

    cluster_twice("a.h5ad")

    assert (tmp_path / "shared.h5ad").read_bytes() == before
    assert {KEY, "time"} <= set(anndata.read_h5ad("a.h5ad").obs)
