"""What the passes over the genes do to a float32 CSR block, several times faster than scipy."""

from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_blocks, stack_rows
from .._runtime.threads import Work

# A product is summed in panels of this many columns, which stay in the processor's registers.
_PANEL = 32


def buffers(values: sp.csr_matrix) -> tuple[Array, Array, Array]:
    """Return `indptr`, `indices` and `data`. Unsigned, they spare a kernel a test of each sign."""
    indices = np.ascontiguousarray(values.indices, np.int32).view(np.uint32)
    return values.indptr.astype(np.uint64), indices, np.ascontiguousarray(values.data, np.float32)


def take_columns(values: sp.csr_matrix, columns: Array) -> sp.csr_matrix:
    """Keep some columns, of which none may repeat.

    Each row's entries come in the order of `columns`, so a sum over them is rounded alike however
    the genes were stored.
    """
    # The other columns all go to one spare place, which needs no branch.
    new_column = np.full(values.shape[1], len(columns), np.uint32)
    new_column[columns] = np.arange(len(columns))
    dense_row = np.zeros(len(columns) + 1, np.float32)

    # The kernel may write one entry past the last.
    shape = (values.shape[0], len(columns))
    room = min(values.nnz, shape[0] * shape[1]) + 1
    indptr = np.zeros(values.shape[0] + 1, np.int64)
    indices = np.empty(room, np.int32)
    data = np.empty(room, np.float32)
    _take_columns(*buffers(values), new_column, dense_row, indptr, indices, data)

    for array in (indices, data):
        array.resize(indptr[-1], refcheck=False)
    # With indices of two widths, scipy would widen them all, and then narrow them again.
    return sp.csr_matrix((data, indices, indptr.astype(values.indptr.dtype)), shape)


def take_columns_on_threads(values: sp.csr_matrix, columns: Array, work: Work) -> sp.csr_matrix:
    """Do as `take_columns` does, for more rows than one block has."""
    blocks = row_blocks(values.indptr, work.n_jobs)
    if len(blocks) == 1:  # Slicing would copy them all.
        return take_columns(values, columns)
    parts = work.map(lambda rows: take_columns(values[rows[0] : rows[1]], columns), blocks)
    return stack_rows(parts, work)


def multiply(values: sp.csr_matrix, dense: Array, work: Work | None = None) -> Array:
    """Multiply by a dense matrix. Each row's sum keeps one order, whatever the threads."""
    indptr, indices, data = buffers(values)
    n_columns = dense.shape[1]
    panels = np.zeros((-(-n_columns // _PANEL), len(dense), _PANEL), np.float32)
    for panel, start in zip(panels, range(0, n_columns, _PANEL), strict=True):
        columns = dense[:, start : start + _PANEL]
        panel[:, : columns.shape[1]] = columns
    product = np.empty((values.shape[0], len(panels), _PANEL), np.float32)

    def multiply_rows(rows: tuple[int, int]) -> None:
        start, stop = rows
        _multiply(indptr[start : stop + 1], indices, data, panels, product[start:stop])

    if work is None:
        multiply_rows((0, values.shape[0]))
    else:
        work.map(multiply_rows, row_blocks(indptr, work.n_jobs))
    return product.reshape(len(product), len(panels) * _PANEL)[:, :n_columns]


@kernel
def _take_columns(
    indptr: Array,
    indices: Array,
    data: Array,
    new_column: Array,
    dense_row: Array,
    new_indptr: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    filled = np.uint64(0)
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            dense_row[new_column[indices[entry]]] = data[entry]

        # Every value is written, but a zero is overwritten by the next. That needs no branch.
        for column in range(len(dense_row) - 1):
            value = dense_row[column]
            dense_row[column] = 0
            new_indices[filled] = column
            new_data[filled] = value
            filled += np.uint64(value != 0)
        new_indptr[row + 1] = filled


@kernel
def _multiply(indptr: Array, indices: Array, data: Array, panels: Array, product: Array) -> None:
    for panel in range(len(panels)):
        for row in range(len(product)):
            genes = indices[indptr[row] : indptr[row + 1]]
            values = data[indptr[row] : indptr[row + 1]]
            _weighted_sum(genes, values, panels[panel], product[row, panel])  # type: ignore[call-arg]


@intrinsic
def _weighted_sum(_: Any, rows: Any, weights: Any, panel: Any, total: Any) -> Any:
    """Set `total = weights @ panel[rows]`, for contiguous arrays.

    numba would keep the total in memory, and vectorise so short a loop only in part, which takes
    four times as long. So it is spelt in LLVM's terms.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, weights, panel, total = (
            context.make_array(kind)(context, builder, arg)
            for kind, arg in zip(signature.args, args, strict=True)
        )
        word = ir.IntType(32)
        vector = ir.VectorType(ir.FloatType(), _PANEL)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_PANEL}f32"
        )
        panel_rows = builder.bitcast(panel.data, vector.as_pointer())
        running = cgutils.alloca_once_value(builder, vector(None))

        with cgutils.for_range(builder, rows.nitems) as entry:
            row = builder.load(builder.gep(rows.data, [entry.index]))
            factors = builder.load(builder.gep(panel_rows, [row]), align=4)
            weight = builder.load(builder.gep(weights.data, [entry.index]))
            first_lane = builder.insert_element(vector(None), weight, word(0))
            all_lanes = builder.shuffle_vector(
                first_lane, first_lane, ir.VectorType(word, _PANEL)(None)
            )
            grown = builder.call(multiply_add, [all_lanes, factors, builder.load(running)])
            builder.store(grown, running)

        target = builder.bitcast(total.data, vector.as_pointer())
        builder.store(builder.load(running), target, align=4)
        return context.get_dummy_value()

    return numba.void(rows, weights, panel, total), generate
