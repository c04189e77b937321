import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import blobs, cells, typed_counts

import ffc
from ffc._genes.scale import Block
from ffc._genes.sums import Tally, add_block, sum_block


@pytest.mark.parametrize("density", [0.002, 0.3])
def test_tallies_add_up_whether_they_are_lists_or_tables(density):
    rng = np.random.default_rng(0)
    values = sp.random(200, 300, density, "csr", np.float32, rng, lambda n: rng.normal(size=n))
    groups = rng.choice(4, 200, p=[0.9, 0.08, 0.02, 0])
    tallies = [Tally(300) for _ in range(4)]
    for rows in np.split(np.arange(200), 10):
        add_block(tallies, sum_block(Block(values[rows], np.zeros(20)), groups[rows]))

    for chosen in ([2, 1, 0], [0, 2], [0], [1], [2], [3]):
        own = values[np.isin(groups, chosen)].toarray().astype(float)
        total = Tally.union([tallies[group] for group in chosen])
        assert total.size == len(own)
        np.testing.assert_allclose(total.table(), np.sum([own, own**2, own > 0], axis=1), atol=1e-9)


def test_a_tree_over_many_features_holds_no_table_for_each_node():
    points = blobs([500, 500])
    counts = sp.random(1000, 50_000, 0.001, "csr", np.float32, 0, np.ones)
    adata = cells(1000, X=counts, obsm=dict(points.obsm), obsp=dict(points.obsp))
    adata.obs["truth"] = points.obs["truth"].values
    ffc.tl.tree(adata, "truth")
    table_for_each_node = 2 * len(ffc.get.tree(adata, "truth")) * 50_000 * 24
    ffc.tl.explain(adata, "truth")  # This compiles.

    tracemalloc.start()
    ffc.tl.explain(adata, "truth")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < table_for_each_node / 4


@pytest.mark.parametrize("tool", [ffc.tl.explain, ffc.tl.refine])
def test_too_many_clusters_times_genes_are_refused_before_the_genes_are_read(tool, monkeypatch):
    adata = typed_counts([30, 30, 30])
    adata.obsp["connectivities"] = blobs([90]).obsp["connectivities"]
    monkeypatch.setattr("ffc._genes.sums._MOST_ENTRIES", 1000)
    monkeypatch.delattr("ffc._genes.scale.Genes.map")
    with pytest.raises(ValueError, match="3 clusters times 400 features is past the limit"):
        tool(adata, "truth")
