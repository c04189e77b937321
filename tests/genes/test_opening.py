import numpy as np
from helpers import blurred, typed_counts
from sklearn.metrics import adjusted_rand_score

import ffc
from ffc._data.genes import GeneArguments, find_genes
from ffc._data.handle import Handle
from ffc._genes.opening import own_points
from ffc._runtime.threads import Work

REFINED = "forest_fire_refined"


def test_a_few_genes_among_thousands_open_a_cluster():
    """Only if the most variable genes are chosen do these 40 markers reach the axes."""
    adata = typed_counts([200, 200, 100], genes=3000, fold=4)
    blurred(adata, np.repeat([0, 1], [400, 100]))

    ffc.tl.refine(adata)

    assert adjusted_rand_score(adata.obs["truth"], adata.obs[REFINED]) > 0.95


def test_depth_makes_no_axis_inside_a_cluster():
    adata = typed_counts([400], depth=1.0)
    work = Work()
    genes = find_genes(Handle(adata), GeneArguments(), work).genes
    [points] = own_points(genes, [np.arange(400)], np.zeros(400, np.int8), work)
    depth = np.log1p(adata.X.sum(axis=1).A1)
    assert np.abs(np.corrcoef(depth, points.T)[0, 1:]).max() < 0.01


def test_pieces_of_one_type_from_two_clusters_are_joined_at_last():
    """Each given cluster holds a type of its own, and half of a third."""
    adata = typed_counts([200, 200, 200])
    blurred(adata, np.repeat([0, 1], 300))

    ffc.tl.refine(adata)

    assert adjusted_rand_score(adata.obs["truth"], adata.obs[REFINED]) > 0.98
    assert sum("+" in name for name in adata.obs[REFINED].cat.categories) == 1
