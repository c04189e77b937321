"""Cut the rows of an array or a CSR matrix into tasks, and stack the results again."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .kernel import Array
from .threads import Work

# Waking the threads takes longer than reading fewer entries,
_WORTH_THREADS = 250_000
# and no task is cut smaller than this share of that.
_LEAST_TASK = 1 / 8


def row_blocks(indptr: Array, count: int, *, least: int = _WORTH_THREADS) -> list[tuple[int, int]]:
    """Cut CSR rows into up to `count` ranges of similar size. Under `least` entries stay one."""
    n_rows = len(indptr) - 1
    n_entries = int(indptr[-1])
    if n_entries < least:
        return [(0, n_rows)]
    count = min(count, int(n_entries / (_LEAST_TASK * least)))
    targets = (np.arange(1, count) * n_entries // count).astype(indptr.dtype)
    cuts = np.searchsorted(indptr, targets).tolist()
    return list(pairwise(sorted({0, *cuts, n_rows})))


def row_slices(n_rows: int, width: int) -> list[slice]:
    """Cut rows of `width` entries into slices that fit the cache, whatever the threads."""
    step = max(_WORTH_THREADS // max(width, 1), 1)
    return [slice(start, min(start + step, n_rows)) for start in range(0, max(n_rows, 1), step)]


def stack_rows(parts: Sequence[Any], work: Work) -> Any:
    """Stack arrays, or sparse matrices as CSR. Each is copied by a thread."""
    if len(parts) == 1:
        return parts[0]
    if sp.issparse(parts[0]):
        return _stack_sparse([part.tocsr() for part in parts], work)

    bounds = np.cumsum([0, *map(len, parts)])
    dtype = np.result_type(*{part.dtype for part in parts})
    stacked = np.empty((bounds[-1], *parts[0].shape[1:]), dtype)

    def copy(number: int) -> None:
        stacked[bounds[number] : bounds[number + 1]] = parts[number]

    work.map(copy, range(len(parts)))
    return stacked


def _stack_sparse(parts: Sequence[sp.csr_matrix], work: Work) -> sp.csr_matrix:
    data = stack_rows([part.data for part in parts], work)
    indices = stack_rows([part.indices for part in parts], work)

    # With indices of two widths, scipy would widen them all, and then narrow them again.
    dtype = np.int32 if len(data) < 2**31 else np.int64
    indptr = stack_indptrs([part.indptr for part in parts], dtype)
    return sp.csr_matrix((data, indices, indptr), shape=(len(indptr) - 1, parts[0].shape[1]))


def stack_indptrs(indptrs: Sequence[Array], dtype: type[np.integer]) -> Array:
    """Make the `indptr` of some blocks of CSR rows that follow each other."""
    lengths = np.concatenate([np.diff(indptr) for indptr in indptrs])
    stacked = np.zeros(len(lengths) + 1, dtype)
    np.cumsum(lengths, dtype=dtype, out=stacked[1:])
    return stacked
