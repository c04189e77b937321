import numpy as np
import pytest
from helpers import lab

from ffc._data.genes import GeneArguments, find_genes
from ffc._data.handle import Handle
from ffc._mapping.classify import QueryGenes, ReferenceGenes
from ffc._runtime.threads import Work


def genes_of(adata):
    return find_genes(Handle(adata), GeneArguments(), Work()).genes


@pytest.mark.parametrize(("of_reference", "of_query"), [(20, 0.3), (0.3, 20)])
def test_markers_are_compared_at_the_depth_of_the_shallower_side(of_reference, of_query):
    reference = lab([100, 0, 100], seed=1, depth=of_reference)
    query = lab([100, 0, 100], seed=2, depth=of_query)
    labels = reference.obs["truth"].cat.codes.to_numpy().astype(np.int32)
    fitted = ReferenceGenes.fit(genes_of(reference), [labels], Work())
    read = QueryGenes(genes_of(query), np.arange(query.n_vars), fitted, Work())

    least = min(np.median(side.X[:, fitted.markers].sum(axis=1).A1) for side in (reference, query))
    assert read._space.total == pytest.approx(least, rel=0.1)
