"""A damaged file is called damaged, by name, or else is read as it was."""

import gzip
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import typed_counts
from pipelines import write_folder, write_h5

import ffc

CELLS = typed_counts([30, 30])
N_TRIALS = 8


def write(name):
    """Write the cells, and return the path to read and the file to damage."""
    path = Path(name)
    if name.startswith("in/"):
        write_folder(CELLS, Path("in"), ending=".gz" * name.endswith(".gz"))
        return Path("in"), path
    if name.startswith("a.zarr"):
        CELLS.write_zarr("a.zarr")
        chunks = (file for file in path.rglob("*") if file.is_file() and file.name.isdecimal())
        return Path("a.zarr"), next(chunks)

    if name == "a.h5":
        write_h5(CELLS, path)
    elif name == "a.h5ad":
        CELLS.write_h5ad(path, compression="gzip")
    elif name == "a.loom":
        with h5py.File(path, "w") as file:
            file.create_dataset("matrix", data=CELLS.X.T.toarray(), compression="gzip")
            file["row_attrs/Gene"] = np.array(CELLS.var_names, "S")
            file["col_attrs/CellID"] = np.array(CELLS.obs_names, "S")
    else:
        text = CELLS.to_df().astype(int).T.to_csv(index_label="gene").encode()
        path.write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    return path, path


def damaged(content, how, rng):
    place = int(rng.integers(len(content) // 10, len(content) * 9 // 10))
    if how == "cut short":
        # Plain text that ends with a whole line shows no damage.
        return content[: place - 4] if b"\n" in content[place - 1 : place + 1] else content[:place]
    if how == "zeroed":
        return content[:place] + bytes(len(content) - place)
    return content[:place] + rng.bytes(8) + content[place + 8 :]


@pytest.mark.parametrize("how", ["cut short", "zeroed", "changed"])
@pytest.mark.parametrize(
    "name",
    [
        *("in/matrix.mtx", "in/matrix.mtx.gz", "in/barcodes.tsv.gz", "in/features.tsv"),
        *("a.h5", "a.h5ad", "a.loom", "a.zarr/X/data", "a.csv", "a.csv.gz"),
    ],
)
def test_damage_is_named(name, how, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given, victim = write(name)
    content = victim.read_bytes()
    rng = np.random.default_rng(0)
    # Without a checksum, a changed count may be as good as any.
    has_no_checksum = how == "changed" and name in ("a.h5", "a.zarr/X/data")

    for _ in range(N_TRIALS):
        victim.write_bytes(damaged(content, how, rng))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = ffc.read(given)
                said = " ".join(str(warning.message) for warning in caught)
            except ValueError as error:
                found, said = None, str(error)

        is_named = given.name in said and (given.name != "in" or victim.name in said)
        is_whole = found is not None and found.shape == CELLS.shape
        assert is_named or (is_whole and (has_no_checksum or (found.X != CELLS.X).nnz == 0))


def test_a_store_that_lacks_a_chunk_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store, chunk = write("a.zarr/X/data")
    chunk.unlink()
    with pytest.raises(ValueError, match=r"a\.zarr .*a chunk of X/data is missing"):
        ffc.read(store)
