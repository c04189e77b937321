import os
import signal

# The tests run side by side, so a library's own threads would only wait for each other.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import cells, typed_graph, with_graph
from mudata import MuData

import ffc

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def _interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def adata():
    """Three types with a graph, a layout and a time, and no X."""
    truth, graph = typed_graph([150, 100, 50], stray=0.03)
    rng = np.random.default_rng(0)
    adata = with_graph(graph)
    adata.obs["type"] = pd.Categorical.from_codes(truth, ["T", "B", "NK"])
    adata.obs["time"] = rng.random(300)
    adata.obsm["X_pca"] = 8 * np.eye(3, 5)[truth] + rng.normal(size=(300, 5))
    adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :2].copy()
    return adata


@pytest.fixture
def clustered(adata):
    ffc.tl.forest_fire(adata)
    return adata


@pytest.fixture
def mdata(adata):
    """Modalities that hold different cells, in different orders."""
    protein = cells(320)[::-1][:100].copy()
    return MuData({"protein": protein, "rna": adata})


@pytest.fixture(params=["anndata", "joint", "modality"])
def container(request, adata):
    """The same cells in each kind of container: the object, its `mod`, and where results go."""
    if request.param == "anndata":
        return adata, None, adata
    if request.param == "modality":
        mdata = request.getfixturevalue("mdata")
        return mdata, "rna", mdata["rna"]
    mdata = MuData({"rna": cells(adata.n_obs)})
    for slot in ("obs", "obsm", "obsp"):
        for key, value in getattr(adata, slot).items():
            getattr(mdata, slot)[key] = value
    return mdata, None, mdata


@pytest.fixture(autouse=True)
def _all_cores(monkeypatch):
    """Keep ffc's own threads under test, whatever limits are set for the libraries."""
    monkeypatch.setattr("ffc._runtime.threads._LIMITS", ())
