"""Small graphs and objects for the tests."""

import json
import re
import warnings
import zlib
from base64 import b64decode
from copy import deepcopy

import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from anndata import AnnData, read_h5ad
from scipy.spatial import KDTree

import ffc
from ffc._graph.search import Index
from ffc._graph.weights import adaptive_graph
from ffc._runtime.threads import Work

KEY = "forest_fire"


def random_graph(seed, n=60, density=0.12):
    """Dense, symmetric and connected."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((n, n)) * (rng.random((n, n)) < density), 1)
    upper[np.arange(n - 1), np.arange(1, n)] += 0.05
    return upper + upper.T


def typed_graph(sizes, *, dims=6, stray=0.01, seed=0, k=14):
    """Return the types and the graph of shuffled cells. A few edges go anywhere."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    near = np.empty((len(truth), k), int)
    for kind in range(len(sizes)):
        cells = np.flatnonzero(truth == kind)
        points = rng.normal(size=(len(cells), dims))
        near[cells] = cells[KDTree(points).query(points, k + 1, eps=3)[1][:, 1:]]
    strays = rng.random(near.shape) < stray
    near[strays] = rng.integers(len(truth), size=strays.sum())
    weights = np.tile(np.exp(-np.arange(k) / 3.5).astype(np.float32), len(truth))
    graph = sp.csr_matrix(
        (weights, (np.repeat(np.arange(len(truth)), k), near.ravel())), (len(truth),) * 2
    )
    upper = sp.triu(graph.maximum(graph.T), 1)
    return truth, sp.csr_matrix(upper + upper.T)


def cells(n, prefix="c", **parts):
    return AnnData(obs=pd.DataFrame(index=[f"{prefix}{cell}" for cell in range(n)]), **parts)


def with_graph(graph):
    return cells(graph.shape[0], obsp={"connectivities": graph})


def fitted(graph, **options):
    """Cluster a bare graph. What is warned of has tests of its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ffc.ForestFire(affinity="precomputed", **options).fit(graph)


def codes(data, key=KEY):
    return data.obs[key].cat.codes.to_numpy()


def snapshot(data):
    return deepcopy(
        {"obs": data.obs, "obsm": dict(data.obsm), "obsp": dict(data.obsp), "uns": dict(data.uns)}
    )


def assert_same(first, second):
    if isinstance(first, dict):
        assert set(first) == set(second)
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, pd.DataFrame):
        assert list(first.index) == list(second.index)
        assert_same(
            *(
                {name: frame[name].astype(object).fillna("-").to_list() for name in frame}
                for frame in (first, second)
            )
        )
    elif sp.issparse(first):
        assert first.shape == second.shape
        assert (first != second).nnz == 0
    else:
        np.testing.assert_array_equal(first, second)


def blobs(sizes, apart=9.0, *, dims=20, seed=0, graph=True):
    """Gaussians in `obsm["X_pca"]`, `apart` along axes of their own, with `obs["truth"]`."""
    truth = np.repeat(np.arange(len(sizes)), sizes)
    points = apart * np.eye(len(sizes), dims)[truth] + np.random.default_rng(seed).normal(
        size=(len(truth), dims)
    )
    adata = cells(len(truth), f"s{seed}_", obsm={"X_pca": points})
    adata.obs["truth"] = pd.Categorical(truth.astype(str))
    if graph:
        adata.obsp["connectivities"] = exact_graph(points)
    return adata


def exact_graph(points):
    return adaptive_graph(Index(points, Work()).nearest_others(14))


def typed_counts(sizes, *, fold=6.0, genes=400, seed=0, depth=0.25):
    """Counts with 20 markers for each type: g0 to g19, and so on. `obs["truth"]` names the type."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    means = np.tile(np.random.default_rng(0).gamma(1.0, 1.0, genes) + 0.2, (len(sizes), 1))
    for kind in range(len(sizes)):
        means[kind, 20 * kind : 20 * kind + 20] *= fold
    counts = rng.poisson(means[truth] * rng.lognormal(0, depth, (len(truth), 1)))
    adata = cells(len(truth), f"s{seed}_", X=sp.csr_matrix(counts.astype(np.float32)))
    adata.var_names, adata.obs["truth"] = (
        [f"g{gene}" for gene in range(genes)],
        pd.Categorical(truth.astype(str)),
    )
    return adata


def lab(sizes, *, seed, efficiency=0.0, depth=1.0, treated=()):
    """Counts of one lab, whose protocol gives each gene an efficiency of this spread.

    Types 0 and 1 are close: 15 genes part them. Each later type has 40 markers, which are nearly
    silent in the others. In the `treated` types, 12 more genes are on.
    """
    shared = np.random.default_rng(0)
    means = np.tile(shared.lognormal(-1.2, 1.2, 1200), (len(sizes), 1))
    means[:, :400] = 0.02
    for kind in range(len(sizes)):
        means[kind, 40 * max(kind, 1) :][:40] = shared.lognormal(0, 0.5, 40)
    means[1, :15] = 1.0
    means[list(treated), 20:32] = 3.0

    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    means *= depth * rng.lognormal(0, efficiency, 1200)
    counts = rng.poisson(means[truth] * rng.lognormal(0, 0.3, (len(truth), 1)))
    adata = cells(len(truth), f"lab{seed}_", X=sp.csr_matrix(counts.astype(np.float32)))
    adata.var_names = [f"g{gene}" for gene in range(1200)]
    adata.obs["truth"] = pd.Categorical([f"t{kind}" for kind in truth])
    return adata


def logged(adata, base=None):
    return sc.pp.log1p(
        sc.pp.normalize_total(adata, target_sum=1e4, copy=True), base=base, copy=True
    )


def stored_as(adata, form, folder):
    """The same counts, as users keep them."""
    adata = adata.copy()
    if form in _VALUES:
        return _VALUES[form](adata)

    if "dense" in form:
        adata.X = adata.X.toarray()
    elif "csc" in form:
        adata.X = adata.X.tocsc()

    if form.startswith("backed"):
        adata.write_h5ad(folder / "backed.h5ad")
        return read_h5ad(folder / "backed.h5ad", backed="r")
    if form.startswith("dask"):
        import dask.array as da

        chunks = (130, 150) if "dense" in form else (130, -1)
        adata.X = da.from_array(adata.X, chunks, asarray=False)
    return adata


def with_x(adata, values):
    adata = adata.copy()
    adata.X = values
    return adata


def _scaled(adata, kept_in):
    scaled = logged(adata)
    if kept_in == "raw":
        scaled.raw = scaled.copy()
    else:
        scaled.layers["counts"] = adata.X
    scaled.X = scaled.X.toarray()
    sc.pp.scale(scaled)
    return scaled


_VALUES = {
    "logs": logged,
    "base 2": lambda adata: logged(adata, 2),
    "integers": lambda adata: with_x(adata, adata.X.astype(int)),
    "raw": lambda adata: _scaled(adata, "raw"),
    "layer": lambda adata: _scaled(adata, "layer"),
}
FORMS = (
    "logs",
    "base 2",
    "dense",
    "csc",
    "integers",
    "raw",
    "layer",
    "backed",
    "backed dense",
    "backed csc",
    "dask",
    "dask dense",
)


def blurred(adata, coarse):
    """Cluster on an embedding that shows only the `coarse` groups."""
    noise = np.random.default_rng(0).normal(size=(adata.n_obs, 10))
    adata.obsm["X_pca"] = 9 * np.eye(10)[coarse] + noise
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    return adata


def page_content(path):
    """Read the JSON inside a page."""
    found = re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))
    return json.loads(found[1])


def unpacked(text, dtype):
    """Read an array of the page."""
    return np.frombuffer(zlib.decompress(b64decode(text)), dtype)
