"""A matrix that is costly to read is read once."""

import dask.array as da
import numpy as np
import pytest
from helpers import blurred, stored_as, typed_counts

import ffc
from ffc._genes.matrix import Matrix
from ffc._runtime.threads import Work


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 5000)
    monkeypatch.setattr("ffc._genes.matrix._BAND", 20_000)


@pytest.fixture
def full_disk(monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._SPARED", 10**18)


def counting_chunks():
    adata = typed_counts([300, 300, 200])
    blurred(adata, np.repeat([0, 1], [600, 200]))
    values = adata.X.toarray()
    computed = []

    def note(chunk):
        computed.append(1)
        return chunk

    adata.X = da.from_array(values, (100, -1)).map_blocks(note, meta=values[:0])
    return adata, computed


def test_each_dask_chunk_is_computed_once_through_all_passes():
    adata, computed = counting_chunks()
    ffc.tl.refine(adata)
    assert len(computed) == 8
    assert adata.obs["forest_fire_refined"].nunique() == 3


def test_without_room_on_disk_chunks_are_computed_again(full_disk):
    adata, computed = counting_chunks()
    ffc.tl.refine(adata)
    assert len(computed) > 8
    assert adata.obs["forest_fire_refined"].nunique() == 3


def test_a_file_by_columns_is_read_once_in_bands(small_blocks, tmp_path, monkeypatch):
    counts = typed_counts([300])
    stored = stored_as(counts, "backed csc", tmp_path).X
    read = type(stored).__getitem__
    n_read = []

    def counted(self, index):
        part = read(self, index)
        n_read.append(part.nnz)
        return part

    monkeypatch.setattr(type(stored), "__getitem__", counted)
    matrix = Matrix.of(stored)
    for cells in (np.arange(300), np.array([299, 7, 150])):
        np.testing.assert_array_equal(matrix.load(cells, Work(2)), counts.X[cells].toarray())
    assert sum(n_read) == counts.X.nnz
    assert len(n_read) > 1
    np.testing.assert_array_equal(matrix.sample(Work()).toarray(), counts.X.toarray())


def test_without_room_on_disk_a_file_by_columns_is_refused(full_disk, tmp_path):
    with pytest.raises(OSError, match="TMPDIR"):
        ffc.tl.explain(stored_as(typed_counts([50, 50]), "backed csc", tmp_path), "truth")
