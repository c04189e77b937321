import numpy as np
from helpers import blurred, typed_counts
from sklearn.metrics import adjusted_rand_score

import ffc

REFINED = "forest_fire_refined"


def test_a_few_genes_among_thousands_open_a_cluster():
    """Only if the most variable genes are chosen do these 40 markers reach the axes."""
    adata = typed_counts([200, 200, 100], genes=3000, fold=4)
    blurred(adata, np.repeat([0, 1], [400, 100]))

    ffc.tl.refine(adata)

    assert adjusted_rand_score(adata.obs["truth"], adata.obs[REFINED]) > 0.95
