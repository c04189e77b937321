"""How kernels are compiled.

Kernels are serial and release the GIL, so any pool can run them. They check no bounds, and they
allocate nothing. That leaves memory to numpy, which asks for huge pages where numba does not, and
lets us turn off numba's reference counting, which would cost more than a small fire does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from .cache import attach_cache

Array = NDArray[Any]
# A pass over the edges prefetches what it will look up this many edges later.
AHEAD = np.uint64(48)
_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile on first use, with a cache on disk wherever one can be written."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    dispatcher = numba.njit(**options)(function)
    attach_cache(dispatcher, function)
    return dispatcher


def prefetch(array: Array, row: int) -> None:
    """Tell the processor that `array[row]` will be read soon. Any row is safe: nothing is read."""


@intrinsic
def _prefetch(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        struct = context.make_array(array)(context, builder, args[0])
        index = context.cast(builder, args[1], row, numba.intp)
        offset = builder.mul(index, builder.extract_value(struct.strides, 0))
        pointer = ir.IntType(8).as_pointer()
        address = builder.gep(builder.bitcast(struct.data, pointer), [offset])

        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep close, data
        return context.get_dummy_value()

    return numba.void(array, row), generate


@overload(prefetch, inline="always")
def _compile_prefetch(array: Any, row: Any) -> Any:
    def call(array: Any, row: Any) -> None:
        _prefetch(array, row)  # type: ignore[call-arg]

    return call


@numba.njit(inline="always")
def prefetch_row(indices: Array, weights: Array, start: int) -> None:
    """Prefetch the first 32 edges of the CSR row that begins at `start`."""
    prefetch(indices, start)
    prefetch(weights, start)
    prefetch(indices, start + 16)
    prefetch(weights, start + 16)
