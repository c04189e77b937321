"""Counts for millions of cells, drawn quickly."""

import numpy as np
import scipy.sparse as sp

N_GENES = 5000
_MOLECULES = 500
# A profile is a table of this many genes, from which molecules are drawn evenly.
_TABLE = 2**16
_BLOCK = 10_000


def type_profiles(n_types: int, n_subtypes: int = 1) -> np.ndarray:
    """Draw types that differ a little in all genes. Two subtypes differ much, in 60 genes."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(0, 1, N_GENES) * rng.lognormal(0, 0.5, (n_types, N_GENES))
    means = np.repeat(means, n_subtypes, axis=0)
    means *= np.where(rng.random(means.shape) < 30 / N_GENES, 12, 1)
    return np.array([rng.choice(N_GENES, _TABLE, p=mean / mean.sum()) for mean in means], np.int32)


def draw_counts(profiles: np.ndarray, types: np.ndarray, rng: np.random.Generator) -> sp.csr_matrix:
    """Draw the same number of molecules for each cell, from the profile of its type."""
    blocks = []
    for start in range(0, len(types), _BLOCK):
        own = types[start : start + _BLOCK]
        draws = rng.integers(_TABLE, size=(len(own), _MOLECULES), dtype=np.uint16)
        genes = profiles[own[:, None], draws].ravel()
        indptr = np.arange(len(own) + 1) * _MOLECULES
        block = sp.csr_matrix((np.ones(len(genes), np.float32), genes, indptr), (len(own), N_GENES))
        block.sum_duplicates()
        blocks.append(block)
    return sp.vstack(blocks, "csr")
