import numpy as np
import scipy.sparse as sp
from helpers import blobs, exact_graph
from scipy.spatial import KDTree

from ffc._graph.layout import umap_layout
from ffc._runtime.threads import Work


def nearest(points, k=10):
    return KDTree(points).query(points, k + 1)[1][:, 1:]


def test_a_rolled_sheet_is_unrolled():
    """The two main axes, from which the layout starts, put the turns on top of each other."""
    rng = np.random.default_rng(0)
    angle, height = rng.uniform(5, 14, 1200), rng.uniform(0, 30, 1200)
    points = np.column_stack([angle * np.cos(angle), angle * np.sin(angle), 1.5 * height])

    places = umap_layout(exact_graph(points), points, Work())

    kept = (nearest(points)[:, :, None] == nearest(places)[:, None]).any(axis=2)
    assert kept.mean() > 0.7


def test_islands_that_start_in_one_place_part_and_keep_some_width():
    adata = blobs([100] * 5, apart=30)
    truth = adata.obs["truth"].cat.codes.to_numpy()

    places = umap_layout(adata.obsp["connectivities"], adata.obsm["X_pca"], Work())

    assert (truth[nearest(places)] == truth[:, None]).all()
    assert 0.4 < places[truth == 0].std(axis=0).min() < 2


def test_identical_cells_without_edges_get_finite_places():
    assert np.isfinite(umap_layout(sp.csr_matrix((20, 20)), np.zeros((20, 3)), Work())).all()
