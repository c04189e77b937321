"""The test of abundance: how often it finds a difference where there is none, and where one is."""

import numpy as np
import pandas as pd
from anndata import AnnData
from common import report

import ffc

_STUDIES = 400
_SHARES = np.exp(np.linspace(0, -5, 12)) / np.exp(np.linspace(0, -5, 12)).sum()
_CHANGED = 4  # A label of 6%


def run() -> None:
    """Give the share of simulated studies with a discovery: any, or that of the changed label."""
    rng = np.random.default_rng(0)
    false_discoveries = {
        "3 a side": lambda: _table(_shares(rng, 6, 0.3), [3, 3], rng),
        "samples of 200 and 3,000 cells": lambda: _table(
            _shares(rng, 12, 0.3), [6, 6], rng, sizes=np.repeat([200, 3000], 6)
        ),
        "4 patients vary thrice as much as 10 controls": lambda: _table(
            np.vstack([_shares(rng, 10, 0.2), _shares(rng, 4, 0.6)]), [10, 4], rng
        ),
        "the same, most in their rare labels": lambda: _table(
            np.vstack([rng.dirichlet(200 * _SHARES, 10), rng.dirichlet(50 * _SHARES, 4)]),
            [10, 4],
            rng,
        ),
    }
    rows = {
        name: np.mean([(study()["padj"] < 0.05).any() for _ in range(_STUDIES)])
        for name, study in false_discoveries.items()
    }
    for each in (2, 3):
        found = []
        for _ in range(_STUDIES):
            shares = _shares(rng, 2 * each, 0.2)
            shares[each:, _CHANGED] *= 3
            found.append(_table(shares, [each, each], rng).loc[str(_CHANGED), "padj"] < 0.05)
        rows[f"a label trebles, {each} a side"] = np.mean(found)
    report("abundance", pd.Series(rows).to_frame("studies"))


def _shares(rng: np.random.Generator, n_samples: int, spread: float) -> np.ndarray:
    return _SHARES * rng.lognormal(0, spread, (n_samples, len(_SHARES)))


def _table(
    shares: np.ndarray, each: list[int], rng: np.random.Generator, sizes: np.ndarray | int = 1500
) -> pd.DataFrame:
    counts = rng.multinomial(sizes, shares / shares.sum(axis=1, keepdims=True))
    sample, label = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    obs = pd.DataFrame({"sample": sample, "label": label, "condition": sample >= each[0]})
    adata = AnnData(obs=obs.set_axis(obs.index.astype(str)))
    return ffc.get.abundance(adata, "sample", "condition", "label")
