"""Squared distances from a few queries to a panel of points, in the processor's vector registers.

A matrix product would write every distance to memory, and loses small distances between large
numbers. Here differences are squared directly, and compared with each query's limit before they
leave the registers. numba cannot be made to vectorise that, so the tile is spelt in LLVM's terms.
"""

from functools import reduce
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from .._runtime.kernel import Array, kernel
from .._runtime.rows import row_blocks
from .._runtime.threads import Work
from .labels import sort_by_group

# This many points lie side by side in memory, one dimension after another.
PANEL = 32
# Coordinates are clipped here, so that their squares stay finite.
MAX_COORDINATE = 1e15
# An exhaustive search goes through this many panels at a time, which fit the cache.
_CACHED_PANELS = 16
# Scratch arrays have room for this many rows of a tile, on any processor.
_MOST_ROWS = 8
# Up to this many neighbours are kept in order as they are found. More are kept in a heap.
_MOST_SORTED = 32
_CACHE_LINE_BYTES = 64
# Fewer points are packed sooner than the threads wake.
_POINTS_WORTH_THREADS = 10_000


def _tile_shape(context: Any) -> tuple[int, int]:
    """Choose the queries, and the points of a panel, whose sums stay in registers.

    The distances do not depend on it, but with AVX2 a shape that spills one register takes twice
    as long. This asks for the processor that numba compiles for, which its cache is keyed by.
    The host may be another.
    """
    _, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return _MOST_ROWS, PANEL
    return 6, PANEL // 2


@intrinsic
def _tile_rows(_: Any) -> Any:
    """Return the number of queries in a tile."""

    def generate(context: Any, *_: Any) -> Any:
        n_rows, _width = _tile_shape(context)
        return ir.IntType(64)(n_rows)

    return numba.int64(), generate


@intrinsic
def _tile(_: Any, queries: Any, panel: Any, limits: Any, distances: Any, hits: Any) -> Any:
    """Fill `distances[r, p]`, and set bit p of `hits[r]` if that is under `limits[r]`.

    Return the union of all hits. `queries` is dimensions x _MOST_ROWS, and `panel` is
    dimensions x PANEL. All arrays are contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, arg)
            for kind, arg in zip(signature.args, args, strict=True)
        ]
        query_data, panel_data, limit_data, distance_data, hit_data = (a.data for a in arrays)
        n_dims = builder.extract_value(arrays[1].shape, 0)
        n_rows, width = _tile_shape(context)

        word = ir.IntType(32)
        index = context.get_value_type(numba.intp)
        vector = ir.VectorType(ir.FloatType(), width)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{width}f32"
        )

        def vector_at(data: Any, row: Any, column: Any) -> Any:
            offset = builder.add(builder.mul(row, index(PANEL)), column)
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        def broadcast(data: Any, offset: Any) -> Any:
            value = builder.load(builder.gep(data, [offset]))
            single = builder.insert_element(vector(None), value, word(0))
            return builder.shuffle_vector(single, single, ir.VectorType(word, width)(None))

        masks = [builder.gep(hit_data, [index(row)]) for row in range(n_rows)]
        for mask in masks:
            builder.store(word(0), mask)

        with cgutils.for_range(builder, index(PANEL // width)) as part:
            column = builder.mul(part.index, index(width))
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(n_rows)]

            # sums[row] += (points - query[row]) ** 2, one dimension at a time
            with cgutils.for_range(builder, n_dims) as axis:
                points = builder.load(vector_at(panel_data, axis.index, column), align=4)
                first = builder.mul(axis.index, index(_MOST_ROWS))
                for row, total in enumerate(sums):
                    query = broadcast(query_data, builder.add(first, index(row)))
                    gap = builder.fsub(points, query)
                    grown = builder.call(multiply_add, [gap, gap, builder.load(total)])
                    builder.store(grown, total)

            # hits[row] |= (sums[row] < limits[row]) << column
            for row, (total, mask) in enumerate(zip(sums, masks, strict=True)):
                squares = builder.load(total)
                builder.store(squares, vector_at(distance_data, index(row), column), align=4)
                under = builder.fcmp_ordered("<", squares, broadcast(limit_data, index(row)))
                bits = builder.zext(builder.bitcast(under, ir.IntType(width)), word)
                shifted = builder.shl(bits, builder.trunc(column, word))
                builder.store(builder.or_(builder.load(mask), shifted), mask)

        return reduce(builder.or_, map(builder.load, masks))

    return numba.uint32(queries, panel, limits, distances, hits), generate


class Panels(NamedTuple):
    """Points packed for tiles, list by list. A list's last panel is padded with infinities."""

    values: Array  # Panels x dimensions x PANEL, float32
    indices: Array  # Panels x PANEL, int32: the row that each point came from
    bounds: Array  # The first panel of each list, and the number of panels


class Best(NamedTuple):
    """The nearest points found so far for each query, in order. A tie goes to the first met."""

    squares: Array  # float32
    indices: Array  # int32, with -1 for none yet


class _Tile(NamedTuple):
    """The arguments of one `_tile`."""

    queries: Array
    limits: Array
    distances: Array
    hits: Array


def pack(points: Array, centre: Array, scale: float, lists: Array | None, work: Work) -> Panels:
    """Pack `(points - centre) * scale`, by list if there are any."""
    if lists is None:
        lists = (np.arange(len(points)) // (PANEL * _CACHED_PANELS)).astype(np.uint32)
    starts, order = sort_by_group(lists)
    panels_per_list = (np.diff(starts).astype(np.int64) + PANEL - 1) // PANEL
    bounds = np.append(0, np.cumsum(panels_per_list))
    n_panels = int(bounds[-1])

    # Start the values on a cache line.
    size = n_panels * points.shape[1] * PANEL
    padded = np.empty(size + _CACHE_LINE_BYTES // 4, np.float32)
    skipped = -padded.ctypes.data % _CACHE_LINE_BYTES // 4
    values = padded[skipped : skipped + size].reshape(-1, points.shape[1], PANEL)

    panels = Panels(values, np.full((n_panels, PANEL), -1, np.int32), bounds)

    def pack_lists(block: tuple[int, int]) -> None:
        first, stop = block
        values[bounds[first] : bounds[stop]] = np.inf
        _pack(points, centre, scale, starts, order, first, stop, panels)

    work.map(pack_lists, row_blocks(starts, work.n_jobs, least=_POINTS_WORTH_THREADS))
    return panels


def scan(queries: Array, panels: Panels, k: int, probes: Array | None = None) -> Best:
    """Find each query's `k` nearest points, in all lists or in those of its row of `probes`."""
    n_queries, n_dims = queries.shape
    best = Best(
        squares=np.full((n_queries, k), np.inf, np.float32),
        indices=np.full((n_queries, k), -1, np.int32),
    )
    scratch = _Tile(
        queries=np.empty((n_dims, _MOST_ROWS), np.float32),
        limits=np.empty(_MOST_ROWS, np.float32),
        distances=np.empty((_MOST_ROWS, PANEL), np.float32),
        hits=np.empty(_MOST_ROWS, np.uint32),
    )

    if probes is None:
        n_lists = len(panels.bounds) - 1
        spans = np.tile(np.array([0, n_queries], np.int64), (n_lists, 1))
        _scan(queries, np.arange(n_queries, dtype=np.uint32), spans, panels, best, scratch)
        return _in_order(best)

    # The nearest list goes first, and sets a limit that few points of the others pass.
    for lists in (probes[:, :1], probes[:, 1:]):
        if lists.size:
            bounds, entries = sort_by_group(lists.ravel().view(np.uint32))
            rows = entries // np.uint32(lists.shape[1])
            spans = np.column_stack([bounds[:-1], bounds[1:]]).astype(np.int64)
            _scan(queries, rows, spans, panels, best, scratch)
    return _in_order(best)


def _in_order(best: Best) -> Best:
    """Sort the neighbours, if they were kept in a heap."""
    if best.indices.shape[1] <= _MOST_SORTED:
        return best
    order = np.argsort(best.squares, axis=1, kind="stable")
    return Best(
        squares=np.take_along_axis(best.squares, order, axis=1),
        indices=np.take_along_axis(best.indices, order, axis=1),
    )


@kernel
def _pack(
    points: Array,
    centre: Array,
    scale: float,
    starts: Array,
    order: Array,
    first: int,
    stop: int,
    panels: Panels,
) -> None:
    """Copy the points of the lists `first` to `stop` into their panels."""
    for group in range(first, stop):
        for position, row in enumerate(order[starts[group] : starts[group + 1]]):
            panel = panels.bounds[group] + position // PANEL
            slot = position % PANEL
            panels.indices[panel, slot] = row
            for axis in range(len(centre)):
                value = (points[row, axis] - centre[axis]) * scale
                panels.values[panel, axis, slot] = min(max(value, -MAX_COORDINATE), MAX_COORDINATE)


@kernel
def _scan(
    queries: Array, rows: Array, spans: Array, panels: Panels, best: Best, scratch: _Tile
) -> None:
    """Compare each list with the queries `rows[spans[list, 0] : spans[list, 1]]`."""
    squares, indices = best
    tile_queries, limits, distances, hits = scratch
    k = squares.shape[1]
    n_rows = _tile_rows()  # type: ignore[call-arg]
    worst = k - 1 if k <= _MOST_SORTED else 0  # A heap has its largest first.

    for group in range(len(spans)):
        for start in range(spans[group, 0], spans[group, 1], n_rows):
            # Load a tile of queries. Spare rows repeat the last, with a limit that nothing passes.
            n_used = min(n_rows, spans[group, 1] - start)
            widest_limit = np.float32(0)
            for member in range(n_rows):
                row = rows[start + min(member, n_used - 1)]
                limits[member] = squares[row, worst] if member < n_used else 0
                widest_limit = max(widest_limit, limits[member])
                for axis in range(queries.shape[1]):
                    tile_queries[axis, member] = queries[row, axis]

            for panel in range(panels.bounds[group], panels.bounds[group + 1]):
                # Nothing is nearer than an identical point, however many there are.
                if widest_limit == 0:
                    break
                if not _tile(tile_queries, panels.values[panel], limits, distances, hits):
                    continue

                widest_limit = np.float32(0)
                for member in range(n_used):
                    row = rows[start + member]
                    pending = hits[member]
                    while pending:
                        slot = trailing_zeros(pending)
                        pending &= pending - np.uint32(1)  # Clears the lowest bit.
                        square = distances[member, slot]
                        if square >= limits[member]:
                            continue

                        if k <= _MOST_SORTED:
                            place = np.uint64(k - 1)
                            while place and squares[row, place - np.uint64(1)] > square:
                                above = place - np.uint64(1)
                                squares[row, place] = squares[row, above]
                                indices[row, place] = indices[row, above]
                                place = above
                        else:
                            place = np.uint64(_sift(squares[row], indices[row], square))
                        squares[row, place] = square
                        indices[row, place] = panels.indices[panel, slot]
                        limits[member] = squares[row, worst]
                    widest_limit = max(widest_limit, limits[member])


@kernel
def _sift(squares: Array, indices: Array, square: float) -> int:
    """Drop the top of a heap, which is its largest, and return the place for a new entry."""
    place = 0
    child = 1
    while child < len(squares):
        if child + 1 < len(squares) and squares[child + 1] > squares[child]:
            child += 1
        if squares[child] <= square:
            break
        squares[place] = squares[child]
        indices[place] = indices[child]
        place = child
        child = 2 * child + 1
    return place
