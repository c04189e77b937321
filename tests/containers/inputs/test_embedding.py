import pytest
from helpers import KEY, blobs, cells, exact_graph

import ffc
from ffc._containers.handle import Handle
from ffc._containers.inputs.embedding import candidates
from ffc._containers.inputs.graph import find_graph
from ffc._core.graph.search import unit_rows
from ffc._core.options import Options
from ffc._core.pipeline import Pipeline
from ffc._core.runtime.work import Work


def used(adata, **options):
    found = find_graph(Handle(adata))
    embeddings = candidates(Handle(adata), found, options.get("use_rep"))
    embedding = Pipeline(found.matrix, Options(), Work(), embeddings=embeddings).embedding
    return embedding and (embedding.name, embedding.n_dims, embedding.cosine)


def test_the_pcs_beside_a_graph_with_no_record_are_found():
    adata = blobs([300, 300], dims=40, graph=False)
    adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :10]
    adata.obsp["snn"] = exact_graph(adata.obsm["X_pca"][:, :10])
    assert used(adata) == ("X_pca", 10, False)
    assert used(adata, use_rep=False) is None


def test_the_record_gives_the_width_and_the_metric():
    adata = blobs([300, 300], graph=False)
    adata.obsp["connectivities"] = exact_graph(unit_rows(adata.obsm["X_pca"][:, :7]))
    adata.uns["neighbors"] = {"params": {"use_rep": "X_pca", "n_pcs": 7, "metric": "cosine"}}
    assert used(adata) == used(adata, use_rep="pca") == ("X_pca", 7, True)


def test_a_batch_effect_that_the_graph_removed_stays_removed():
    adata = blobs([300, 300])
    adata.obsm["X_pca"][::2, 3] += 8
    assert used(adata) is None
    assert ffc.tl.forest_fire(adata, copy=True).obs[KEY].nunique() == 2
    with pytest.warns(UserWarning, match="does not explain the graph"):
        ffc.tl.forest_fire(adata, use_rep="X_pca")


def test_x_serves_only_if_the_graph_was_built_on_it():
    adata = blobs([200, 200])
    adata = cells(400, X=adata.obsm["X_pca"], obsp=adata.obsp)
    assert used(adata) is None
    adata.uns["neighbors"] = {"params": {"n_neighbors": 15}}
    assert used(adata) == ("X", 20, False)
