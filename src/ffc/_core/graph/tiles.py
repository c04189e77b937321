"""Squared distances from a few points to a panel of others, in the processor's vector registers.

A matrix product would write every distance to memory, and loses small distances between large numbers.
Here differences are squared directly, and compared with each point's limit before they leave the registers.
numba cannot be made to vectorise that, so the tile is spelt in LLVM's own terms.
"""

from functools import reduce
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from ..runtime.compiling import Array, kernel
from .labels import members

PANEL = 32  # Points that lie side by side in memory, one dimension after another.
_CACHED_PANELS = 16  # An exhaustive search goes through this many at a time, which fit the cache.
_MOST_ROWS = 8  # Scratch arrays have room for this many rows of a tile, on any processor.
_SORTED = 32  # Up to this many neighbours are kept in order as they are found. More are kept in a heap.
REACH = 1e15  # Coordinates are cut off here, so that their squares stay finite.


def _shape_for(context: Any) -> tuple[int, int]:
    """Choose the rows, and the points of a panel, whose sums stay in registers. The distances do not depend on it.

    With AVX2, a shape that spills one register takes twice as long. This asks the processor that numba compiles
    for, which its cache is keyed by. The host may be another.
    """
    return (_MOST_ROWS, PANEL) if "+avx512f" in context.codegen().magic_tuple()[2] else (6, PANEL // 2)


@intrinsic
def _rows(_: Any) -> Any:
    """Return the rows of a tile."""
    return numba.int64(), lambda context, *_: ir.IntType(64)(_shape_for(context)[0])


@intrinsic
def _tile(_: Any, points: Any, panel: Any, limits: Any, distances: Any, hits: Any) -> Any:
    """Fill `distances[r, p]`, and set bit p of `hits[r]` if it is under `limits[r]`. Return all hits, or-ed.

    `points` is dimensions x _MOST_ROWS, and `panel` is dimensions x PANEL. All arrays are contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, arg) for kind, arg in zip(signature.args, args, strict=True)
        ]
        own, other, limit, out, hit = (array.data for array in arrays)
        n_rows, width = _shape_for(context)
        word, vector = ir.IntType(32), ir.VectorType(ir.FloatType(), width)
        index = context.get_value_type(numba.intp)
        kind = ir.FunctionType(vector, [vector] * 3)
        multiply_add = numba.core.cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{width}f32")

        def vector_at(start: Any, line: Any, slot: Any) -> Any:
            place = builder.add(builder.mul(line, index(PANEL)), slot)
            return builder.bitcast(builder.gep(start, [place]), vector.as_pointer())

        def spread(start: Any, place: Any) -> Any:
            one = builder.insert_element(vector(None), builder.load(builder.gep(start, [place])), word(0))
            return builder.shuffle_vector(one, one, ir.VectorType(word, width)(None))

        masks = [builder.gep(hit, [index(row)]) for row in range(n_rows)]
        for mask in masks:
            builder.store(word(0), mask)
        with numba.core.cgutils.for_range(builder, index(PANEL // width)) as part:
            slot = builder.mul(part.index, index(width))
            sums = [numba.core.cgutils.alloca_once_value(builder, vector(None)) for _ in range(n_rows)]
            with numba.core.cgutils.for_range(builder, builder.extract_value(arrays[1].shape, 0)) as loop:
                theirs = builder.load(vector_at(other, loop.index, slot), align=4)
                first = builder.mul(loop.index, index(_MOST_ROWS))
                for row, total in enumerate(sums):
                    gap = builder.fsub(theirs, spread(own, builder.add(first, index(row))))
                    builder.store(builder.call(multiply_add, [gap, gap, builder.load(total)]), total)
            for row, (total, mask) in enumerate(zip(sums, masks, strict=True)):
                builder.store(builder.load(total), vector_at(out, index(row), slot), align=4)
                under = builder.fcmp_ordered("<", builder.load(total), spread(limit, index(row)))
                bits = builder.zext(builder.bitcast(under, ir.IntType(width)), word)
                builder.store(builder.or_(builder.load(mask), builder.shl(bits, builder.trunc(slot, word))), mask)
        return reduce(builder.or_, map(builder.load, masks))

    return numba.uint32(points, panel, limits, distances, hits), generate


class Panels(NamedTuple):
    """Points packed for tiles, list by list. A list's last panel is filled up with points at infinity."""

    values: Array  # Panels x dimensions x PANEL, float32
    names: Array  # Panels x PANEL, int32: the row that each point came from
    bounds: Array  # The first panel of each list, and the number of panels


class Best(NamedTuple):
    """The nearest points found so far for each query, in order. A tie goes to the one met first."""

    squares: Array  # float32
    names: Array  # int32, with -1 for none yet


class _Scratch(NamedTuple):
    points: Array
    limits: Array
    distances: Array
    hits: Array


def pack(points: Array, centre: Array, scale: float, lists: Array | None = None) -> Panels:
    """Pack `(points - centre) * scale`, by list if there are any."""
    if lists is None:
        lists = (np.arange(len(points)) // (PANEL * _CACHED_PANELS)).astype(np.uint32)
    starts, order = members(lists)
    bounds = np.append(0, np.cumsum(-(-np.diff(starts).astype(np.int64) // PANEL)))
    size = int(bounds[-1]) * points.shape[1] * PANEL
    raw = np.full(size + 16, np.inf, np.float32)
    values = raw[-raw.ctypes.data % 64 // 4 :][:size].reshape(-1, points.shape[1], PANEL)  # On cache lines
    panels = Panels(values, np.full((len(values), PANEL), -1, np.int32), bounds)
    _pack(points, centre, scale, starts, order, panels)
    return panels


def scan(queries: Array, panels: Panels, k: int, probes: Array | None = None) -> Best:
    """Find each query's `k` nearest points, in all lists or in those that its row of `probes` names."""
    n, n_lists = len(queries), len(panels.bounds) - 1
    best = Best(np.full((n, k), np.inf, np.float32), np.full((n, k), -1, np.int32))
    floats = (
        np.empty(shape, np.float32) for shape in ((queries.shape[1], _MOST_ROWS), _MOST_ROWS, (_MOST_ROWS, PANEL))
    )
    scratch = _Scratch(next(floats), next(floats), next(floats), np.empty(_MOST_ROWS, np.uint32))
    if probes is None:
        spans = np.tile(np.array([0, n], np.int64), (n_lists, 1))
        _scan(queries, np.arange(n, dtype=np.uint32), spans, panels, best, scratch)
        return _in_order(best)
    # The nearest list goes first, and sets a limit that few points of the others pass.
    for chosen in (probes[:, :1], probes[:, 1:]) if probes.shape[1] > 1 else (probes,):
        bounds, places = members(chosen.ravel().view(np.uint32))
        spans = np.column_stack([bounds[:-1], bounds[1:]]).astype(np.int64)
        _scan(queries, places // np.uint32(chosen.shape[1]), spans, panels, best, scratch)
    return _in_order(best)


def _in_order(best: Best) -> Best:
    if best.names.shape[1] <= _SORTED:
        return best
    order = np.argsort(best.squares, axis=1, kind="stable")
    return Best(*(np.take_along_axis(part, order, axis=1) for part in best))


@kernel
def _pack(points: Array, centre: Array, scale: float, starts: Array, order: Array, panels: Panels) -> None:
    """See `pack`."""
    for group in range(len(starts) - 1):
        for place, row in enumerate(order[starts[group] : starts[group + 1]]):
            panel, slot = panels.bounds[group] + place // PANEL, place % PANEL
            panels.names[panel, slot] = row
            for axis in range(len(centre)):
                panels.values[panel, axis, slot] = min(max((points[row, axis] - centre[axis]) * scale, -REACH), REACH)


@kernel
def _scan(queries: Array, rows: Array, spans: Array, panels: Panels, best: Best, scratch: _Scratch) -> None:
    """Compare each list with the queries `rows[spans[list, 0] : spans[list, 1]]`."""
    squares, names = best
    points, limits, distances, hits = scratch
    k, n_rows = squares.shape[1], _rows()  # type: ignore[call-arg]
    worst = k - 1 if k <= _SORTED else 0
    for group in range(len(spans)):
        for start in range(spans[group, 0], spans[group, 1], n_rows):
            count, widest = min(n_rows, spans[group, 1] - start), np.float32(0)
            for member in range(n_rows):
                row = rows[start + min(member, count - 1)]
                limits[member] = squares[row, worst] if member < count else 0
                widest = max(widest, limits[member])
                for axis in range(queries.shape[1]):
                    points[axis, member] = queries[row, axis]
            for panel in range(panels.bounds[group], panels.bounds[group + 1]):
                if widest == 0:  # Nothing is nearer than an identical point, however many there are.
                    break
                if not _tile(points, panels.values[panel], limits, distances, hits):
                    continue
                widest = np.float32(0)
                for member in range(count):
                    row, left = rows[start + member], hits[member]
                    while left:
                        slot = trailing_zeros(left)
                        left &= left - np.uint32(1)
                        square = distances[member, slot]
                        if square < limits[member]:
                            if k <= _SORTED:
                                place = np.uint64(k - 1)
                                while place and squares[row, place - np.uint64(1)] > square:
                                    above = place - np.uint64(1)
                                    squares[row, place], names[row, place] = squares[row, above], names[row, above]
                                    place = above
                            else:
                                place = np.uint64(_sift(squares[row], names[row], square))
                            squares[row, place], names[row, place] = square, panels.names[panel, slot]
                            limits[member] = squares[row, worst]
                    widest = max(widest, limits[member])


@kernel
def _sift(squares: Array, names: Array, square: float) -> int:
    """Drop the top of a heap, which is its largest, and return the place for a new entry."""
    place, child = 0, 1
    while child < len(squares):
        if child + 1 < len(squares) and squares[child + 1] > squares[child]:
            child += 1
        if squares[child] <= square:
            break
        squares[place], names[place] = squares[child], names[child]
        place, child = child, 2 * child + 1
    return place
