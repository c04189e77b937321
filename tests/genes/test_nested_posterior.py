import numpy as np
import scipy.sparse as sp
from helpers import blurred, typed_counts

import ffc

REFINED = "forest_fire_refined"


def test_a_cell_between_two_pieces_is_unsure_of_its_piece():
    adata = typed_counts([300, 300, 150], fold=3)
    counts = adata.X.toarray()
    counts[:20] = np.random.default_rng(0).binomial(
        (counts[:20] + counts[300:320]).astype(int), 0.5
    )
    adata.X = sp.csr_matrix(counts)
    blurred(adata, np.repeat([0, 1], [600, 150]))

    ffc.tl.refine(adata)

    pep = adata.obs[f"{REFINED}_pep"].to_numpy()
    assert pep[:20].mean() > 0.1 > 3 * pep[20:].mean()
    assert ffc.get.posterior(adata, REFINED)["1"][:20].max() < 0.01
