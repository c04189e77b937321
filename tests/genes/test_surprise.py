import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from ffc._data.genes import GeneArguments, find_genes
from ffc._data.handle import Handle
from ffc._genes.surprise import leading_cells
from ffc._runtime.threads import Work


def test_the_leaders_are_the_most_surprising_cells_of_all(monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 20_000)
    rng = np.random.default_rng(0)
    means = np.outer(rng.lognormal(0, 0.7, 3000), rng.lognormal(-1, 1.5, 400))
    counts = rng.poisson(means * rng.gamma(1, 1, means.shape)).astype(np.float32)
    handle = Handle(AnnData(sp.csr_matrix(counts)), None)
    genes = find_genes(handle, GeneArguments(), Work()).genes

    depths = counts.sum(axis=1, keepdims=True) / genes.scale.total
    rates = (counts / depths).mean(axis=0)
    leaders = leading_cells(genes, rates, np.arange(3000), 400, Work(3))

    surprises = (counts * np.log1p(1 / (rates * depths))).T
    found = np.take_along_axis(surprises, leaders.cells, axis=1)
    expected = -np.sort(-surprises, axis=1)[:, : found.shape[1]]
    is_led = expected > 2.01
    assert is_led.all(axis=1).mean() > 0.5
    np.testing.assert_allclose(found[is_led], expected[is_led], rtol=1e-4)
