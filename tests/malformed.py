"""Send seeded malformed graphs through the public API. test_safety.py runs this in a process."""

import warnings

import numpy as np
import scipy.sparse as sp
from helpers import KEY, cells

import ffc


def graph(rng):
    n = int(rng.choice([1, 2, 3, 5, 17, 60, 200]))
    dense = rng.random((n, n)) * (rng.random((n, n)) < rng.choice([0, 0.01, 0.1, 1]))
    shape = rng.integers(5)
    if shape == 0:
        dense = dense > 0
    elif shape == 1:
        dense[1:] = 0
    elif shape == 2:
        dense *= 10.0 ** rng.integers(-320, 90, dense.shape)
    elif shape == 3:
        dense = (dense * 10.0 ** rng.integers(-44, 38)).astype(np.float32)
    matrix = sp.csr_matrix(dense).asformat(rng.choice(["csr", "csc", "coo", "bsr"]))
    if rng.random() < 0.4:
        name = rng.choice(
            ["data", "row", "col"] if matrix.format == "coo" else ["data", "indices", "indptr"]
        )
        buffer = getattr(matrix, name)
        if buffer.size and rng.random() < 0.7:
            buffer.flat[rng.integers(buffer.size)] = rng.choice(
                [np.nan, np.inf, -1, 0] if name == "data" else [-1, 0, n, 2**31 - 1]
            )
        else:
            setattr(matrix, name, buffer[:-1])
    return matrix


def trees(adata, matrix, rng):
    ffc.pp.neighbors(adata, use_rep="X_e")
    graph = {"adjacency": matrix} if rng.random() < 0.5 else {"obsp": "connectivities"}
    ffc.tl.forest_fire(adata, use_rep="X_e", n_clusters=min(adata.n_obs, 4), **graph)
    key = str(rng.choice([KEY, "some"]))
    ffc.tl.tree(adata, key, use_rep=rng.choice([False, None, "X_e"]), **graph)
    ffc.tl.cut(adata, 3, key=key, **graph)
    assert adata.obs[f"{KEY}_cut"].nunique() == min(len(ffc.get.tree(adata, key)) + 1, 3)
    assert ffc.get.summary(adata, key)["size"].sum() == adata.obs[key].notna().sum()


def attempt(rng):
    matrix = graph(rng)
    adata, flavor = cells(matrix.shape[0]), rng.choice(["warming", "paper"])
    knob = [
        {},
        {},
        {"fire_temp": 10.0 ** rng.integers(-300, 300)},
        {"resolution": 10.0 ** rng.uniform(-3, 3)},
        {"n_clusters": 2},
    ]
    try:
        ffc.tl.forest_fire(
            adata,
            adjacency=matrix,
            flavor=flavor,
            n_trials=rng.choice([None, 1, 5000]),
            **rng.choice(knob),
        )
    except ValueError as error:
        if not any(words in str(error) for words in ("The graph", "only 1 cells")):
            raise
        assert KEY not in adata.obs
        return False
    sums = ffc.get.posterior(adata).sum(axis=1)
    assert adata.obs[KEY].notna().all()
    assert sorted(adata.obs[f"{KEY}_order"]) == list(range(adata.n_obs))
    np.testing.assert_allclose(sums, adata.obs[f"{KEY}_pep"].notna(), atol=1e-5)
    adata.obs["some"] = np.r_[0, rng.choice([0, 1, 2, np.nan], adata.n_obs - 1)]
    ffc.tl.validate(adata, "some", adjacency=matrix, flavor=flavor)
    assert len(ffc.tl.sweep(adata, resolutions=[0.5, 30], adjacency=matrix, flavor=flavor)) == 2

    adata.obsm["X_e"] = rng.integers(3, size=(adata.n_obs, 2)).astype(float)
    query = cells(
        n := int(rng.choice([1, 2, 30])), obsm={"X_e": rng.integers(4, size=(n, 2)).astype(float)}
    )
    if adata.n_obs > 1:
        ffc.tl.ingest(query, adata, use_rep="X_e", obs="some")
        assert query.obs[KEY].notna().all()
        assert ffc.tl.extend(adata, query).n_obs == adata.n_obs + n
        if rng.random() < 0.4:
            trees(adata, matrix, rng)
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    outcomes = []
    for seed in range(200):
        print("seed", seed, flush=True)
        outcomes.append(attempt(np.random.default_rng(seed)))
    print(f"{sum(outcomes)} clustered, {outcomes.count(False)} refused")
