"""The innermost steps of the compiled matrix routines.

numba has no words for a vector that stays in a register, or for fetching memory ahead of its use.
Those two steps are written for LLVM, which fits them to any processor. Only kernels can call them,
and numba's cache of a kernel does not notice a change to this file.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from liftloop.methods.arrays import Floats

TILE = 8  # the rows of a tile
LANES = 8 if "+avx512f" in codegen.get_host_cpu_features() else 4  # its columns: one vector
LINE_FLOATS = 8  # in a line of the cache

# numba supplies the first argument, so a caller does not see the signature that is written.
_step: Callable[[Any], Any] = intrinsic


def whole_tiles(size: int) -> int:
    """The size to which a matrix is padded."""
    return -(-size // TILE) * TILE


def aligned_zeros(rows: int, columns: int) -> Floats:
    """A matrix of zeros that starts a line of the cache."""
    spare = np.zeros(rows * columns + LINE_FLOATS)
    start = -(spare.ctypes.data // spare.itemsize) % LINE_FLOATS
    return spare[start : start + rows * columns].reshape(rows, columns)


@_step
def fetch(typing_context: Any, table: Any, position: Any) -> Any:
    """Asks the processor for `table.flat[position]` and does not wait. Any position is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(table)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        to_read, into_second_cache, as_data = map(cgutils.int32_t, (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [address, to_read, into_second_cache, as_data])

    return types.void(table, types.intp), generate


@_step
def add_tile(typing_context: Any, batch: Any, filled: Any, top: Any, left: Any, out: Any) -> Any:
    """Adds `batch[:filled, down].T @ batch[:filled, across]` to `out[down, across]`.

    `down` is `TILE` positions from `top`, and `across` is `LANES` from `left`. The matrices must be
    contiguous, equally wide and padded: no bounds are checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source = context.make_array(batch)(context, builder, arguments[0])
        target = context.make_array(out)(context, builder, arguments[4])
        count, first_row, first_column = arguments[1:4]
        width = builder.extract_value(source.shape, 1)
        vector = ir.VectorType(ir.DoubleType(), LANES)
        down = [builder.add(first_row, first_row.type(offset)) for offset in range(TILE)]

        def address(array: Any, row: Any, column: Any) -> Any:
            return builder.gep(array.data, [builder.add(builder.mul(row, width), column)])

        def across(array: Any, row: Any) -> Any:
            return builder.bitcast(address(array, row, first_column), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in down]
        with cgutils.for_range(builder, count) as loop:
            values = builder.load(across(source, loop.index), align=8)
            for column, total in zip(down, sums, strict=True):
                factor = builder.load(address(source, loop.index, column))
                factors = vector(None)
                for lane in range(LANES):
                    factors = builder.insert_element(factors, factor, cgutils.int32_t(lane))
                product = builder.fmul(factors, values, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, total in zip(down, sums, strict=True):
            place = across(target, row)
            added = builder.fadd(builder.load(place, align=8), builder.load(total))
            builder.store(added, place, align=8)

    return types.void(batch, types.intp, types.intp, types.intp, out), generate
