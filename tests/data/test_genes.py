"""One set of counts, saved in any way, gives the same result or a message that names the cause."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import blurred, logged, page_content, stored_as, typed_counts, with_x

import ffc
from ffc._data.genes import GeneArguments, find_genes
from ffc._data.handle import Handle
from ffc._runtime.threads import Work
from ffc.cli import main

REFINED = "forest_fire_refined"
STORAGES = ("csr", "dense", "csc", "backed", "backed dense", "backed csc", "dask", "dask dense")


def counts(seed=0):
    adata = typed_counts([130, 110, 120], fold=4, seed=seed)
    adata.X = sp.csr_matrix(
        np.random.default_rng(seed).binomial(adata.X.toarray().astype(int), 0.6)
    )
    adata.X = adata.X.astype(np.float32)
    return blurred(adata, np.repeat([0, 1], [240, 120]))


def from_r(adata, base):
    return with_x(adata, logged(adata).X / np.log(base))


def with_partial_layer(adata):
    adata, layer = logged(adata), sp.diags((np.arange(adata.n_obs) > 100) * 1.0) @ adata.X
    adata.layers["counts"] = sp.csr_matrix(layer)
    return adata


def with_bad_layer(adata):
    adata = adata.copy()
    adata.layers["counts"] = np.full(adata.shape, np.nan)
    return adata


def with_hashtags(adata):
    tags = 300 * np.eye(2)[np.arange(adata.n_obs) % 2]
    var = pd.DataFrame(
        {"feature_types": ["Antibody Capture"] * 2 + ["Gene Expression"] * adata.n_vars},
        index=["tag1", "tag2", *adata.var_names],
    )
    matrix = sp.hstack([sp.csr_matrix(tags), adata.X], "csr", np.float32)
    return anndata.AnnData(matrix, adata.obs, var, adata.uns, obsm=adata.obsm, obsp=adata.obsp)


def with_identifiers(adata):
    adata = adata.copy()
    adata.var["feature_name"] = adata.var_names
    adata.var_names = [f"ENSG{gene:011}" for gene in range(adata.n_vars)]
    return adata


def with_split_entries(adata):
    halves = sp.csr_matrix(
        (np.repeat(adata.X.data / 2, 2), np.repeat(adata.X.indices, 2), 2 * adata.X.indptr),
        adata.shape,
    )
    return with_x(adata, halves)


SAVED = {
    "base 2": lambda adata: from_r(adata, 2),
    "base 10": lambda adata: from_r(adata, 10),
    "normalised": lambda adata: sc.pp.normalize_total(adata, target_sum=20, copy=True),
    "a stale record": lambda adata: with_x(logged(adata), adata.X),
    "a partial layer": with_partial_layer,
    "a bad layer": with_bad_layer,
    "hashtags": with_hashtags,
    "identifiers": with_identifiers,
    "repeated entries": with_split_entries,
}


def result(adata, **options):
    ffc.tl.refine(adata, n_trials=0, **options)
    markers = ffc.get.markers(adata, REFINED)
    return adata.obs[REFINED].to_list(), markers["gene"].to_list()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way", SAVED)
def test_the_same_markers_and_refined_clusters(way, seed, tmp_path):
    adata = counts(seed)
    storage = np.random.default_rng([seed, list(SAVED).index(way)]).choice(STORAGES)
    saved = stored_as(SAVED[way](adata), storage, tmp_path)

    expected = result(adata)

    assert len(set(expected[0])) == 3
    assert result(saved) == expected


def test_a_few_negative_values_are_named_and_taken_as_zero():
    adata = counts()
    adata.X.data[::400] = -1
    with pytest.warns(UserWarning, match="negative"):
        found = result(adata)
    assert found == result(with_x(adata, adata.X.maximum(0)))


def test_unclear_values_warn_until_they_are_named():
    adata = counts()
    adata.X.data = np.sqrt(adata.X.data) * np.random.default_rng(0).uniform(0.6, 1, adata.X.nnz)
    with pytest.warns(UserWarning, match="unclear.*values='counts'"):
        ffc.tl.explain(adata)

    ffc.tl.explain(adata, values="counts")
    assert "the counts of" in adata.uns["forest_fire_markers"]["source"]
    with pytest.raises(ValueError, match="values must be one of"):
        ffc.tl.explain(adata, values="logs")


def test_x_can_be_named_and_a_named_layer_that_samples_lack_is_warned_of():
    adata = logged(counts())
    adata.layers["counts"] = counts().X
    ffc.tl.explain(adata, layer="X")
    assert adata.uns["forest_fire_markers"]["source"].endswith("in X")

    with pytest.warns(UserWarning, match="101 of 360 cells have no counts"):
        ffc.tl.explain(with_partial_layer(counts()), layer="counts")


def test_symbols_can_be_named_or_turned_off():
    adata = with_identifiers(counts())
    adata.var["mine"] = "my " + adata.var["feature_name"]

    for gene_symbols, start in {None: "g", "mine": "my g", False: "ENSG"}.items():
        ffc.tl.explain(adata, gene_symbols=gene_symbols)
        markers = ffc.get.markers(adata)
        assert markers["gene"].str.startswith(start).all()
        assert markers["var_name"].isin(adata.var_names).all()
    with pytest.raises(KeyError, match="gene_symbols='absent'"):
        ffc.tl.explain(adata, gene_symbols="absent")

    ffc.tl.tree(adata)
    figure = ffc.pl.tree(adata, color="g3", return_fig=True)
    assert figure.axes[-1].get_ylabel() == "g3"


def test_each_combination_of_batch_columns_is_a_batch(tmp_path):
    """Each half of the first cluster is one combination, but has both values of either column."""
    adata = counts()
    adata.obs["donor"] = np.arange(360) % 2
    adata.obs["lane"] = (adata.obs["donor"] + (adata.obs["truth"] == "1")) % 2

    assert len(set(result(adata, batch_key="donor")[0])) == 3
    assert len(set(result(adata, batch_key=["donor", "lane"])[0])) == 2
    adata.write_h5ad(tmp_path / "a.h5ad")
    ffc.pl.report(adata, tmp_path / "a.html", REFINED, batch_key=["donor", "lane"])
    assert page_content(tmp_path / "a.html")["cells"]["columns"][0]["labels"][1] == "0, 1"


def test_the_command_line_reads_a_layer_for_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = counts()
    adata.layers["umis"] = adata.X
    adata.X = sc.pp.scale(adata.X.toarray())
    adata.write_h5ad("in.h5ad")

    assert main(["cluster", "in.h5ad", "-o", "a.csv", "--report", "a.html", "--layer", "umis"]) == 0
    assert page_content(tmp_path / "a.html")["source"].endswith("layers['umis']")


@pytest.mark.parametrize("name", ["spatial", "coords"])
def test_pixels_are_neither_counts_nor_an_embedding(name):
    adata = counts()
    adata.obsm[name] = np.random.default_rng(0).integers(5000, size=(360, 2))
    ffc.pp.neighbors(adata, use_rep=name)
    del adata.uns["neighbors"]

    ffc.tl.forest_fire(adata)

    assert not adata.uns["forest_fire"]["params"]["use_rep"]


def found_in(values):
    return find_genes(Handle(anndata.AnnData(values)), GeneArguments(), Work())


def test_raw_droplets_are_rna_though_a_sample_shows_few_genes():
    droplets = sp.random(20_000, 2000, density=1e-4, format="csr", random_state=0).ceil()
    found = found_in(droplets)
    assert found.is_rna
    assert not found.shows_many_genes


def test_a_gene_of_nan_does_not_stop_the_scale_from_being_found():
    """Cells have 40 or 50 genes, so a sample leaves the power of two in doubt."""
    n_genes = np.tile([40, 50], 1000)
    values = np.random.default_rng(0).integers(1, 5, (2000, 60)).astype(np.float32)
    values[np.arange(60) >= n_genes[:, None]] = 0
    values[:, -1] = np.nan
    assert found_in(values).genes.scale.total == 32
