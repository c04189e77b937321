import numpy as np
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import typed_counts

from ffc._data.genes import GeneArguments, find_genes
from ffc._data.handle import Handle
from ffc._genes.contrast import Contrast
from ffc._genes.extracting import extract_rare_types
from ffc._genes.rare import RareType
from ffc._genes.sums import Sums, sum_genes
from ffc._genes.surprise import leading_cells
from ffc._runtime.threads import Work


def genes_of(counts):
    return find_genes(Handle(AnnData(sp.csr_matrix(counts)), None), GeneArguments(), Work()).genes


def test_the_leaders_are_the_most_surprising_cells_of_all(monkeypatch):
    monkeypatch.setattr("ffc._genes.matrix._BLOCK", 20_000)
    rng = np.random.default_rng(0)
    means = np.outer(rng.lognormal(0, 0.7, 3000), rng.lognormal(-1, 1.5, 400))
    counts = rng.poisson(means * rng.gamma(1, 1, means.shape)).astype(np.float32)
    genes = genes_of(counts)

    depths = counts.sum(axis=1, keepdims=True) / genes.scale.total
    rates = (counts / depths).mean(axis=0)
    leaders = leading_cells(genes, rates, np.arange(3000), 400, Work(3))

    surprises = (counts * np.log1p(1 / (rates * depths))).T
    found = np.take_along_axis(surprises, leaders.cells, axis=1)
    expected = -np.sort(-surprises, axis=1)[:, : found.shape[1]]
    is_led = expected > 2.01
    assert is_led.all(axis=1).mean() > 0.5
    np.testing.assert_allclose(found[is_led], expected[is_led], rtol=1e-4)


def test_a_cell_that_leads_in_every_gene_surprises_less_than_one_that_leads_in_a_few():
    counts = np.random.default_rng(0).poisson(0.5, (2000, 400)).astype(np.float32)
    counts[:, 200:] = 0
    counts[0, 200:] = 6
    counts[1, 200:205] = 6
    genes = genes_of(counts)

    leaders = leading_cells(genes, np.full(400, 1e-3, np.float32), np.arange(2000), 400, Work())
    surprise = dict(zip(leaders.cells[200, :2], leaders.surprises[200, :2], strict=True))
    assert surprise[1] > np.log(2000) - 1.5
    assert surprise[0] < surprise[1] - 2


@pytest.mark.parametrize(("n_others", "is_taken_out"), [(6, False), (100, True)])
def test_a_rare_type_leaves_no_small_rest_without_genes_of_its_own(n_others, is_taken_out):
    counts = typed_counts([300, 300]).X.toarray()
    counts[:, -10:] = 0
    counts[:10, -10:] = 8
    labels = np.repeat([2, 0, 1], [10 + n_others, 290 - n_others, 300])
    genes = genes_of(counts)
    contrast = Contrast.of(genes, Sums.of(sum_genes(genes, labels, Work())))

    rare = RareType(np.arange(10), chances=np.ones(10))
    options = {"pools": np.zeros(600, int), "least_score": 0.4, "order": np.arange(600)}
    _, kept = extract_rare_types([rare], labels, genes, contrast, work=Work(), **options)
    assert len(kept) == is_taken_out
