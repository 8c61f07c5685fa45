"""The Gram matrix of scattered rows, in double precision.

numpy must copy such rows out before BLAS copies them again, and waits on memory for both. Here the
next rows are fetched while the present ones are multiplied. numba has no words for a fetch or for a
vector that stays in a register, so those two steps are written for LLVM, which fits them to any
processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.kernels import kernel

TILE = 8  # the Gram matrix is made this many rows at a time, and is padded to a multiple of it
LANES = 8 if "+avx512f" in codegen.get_host_cpu_features() else 4  # floats in a vector
BATCH_ROWS = 32  # multiplied at a time: as many as stay in the processor's first cache

_LINE_FLOATS = 8  # in a line of the cache


class RunningGram:
    """The Gram matrix of those rows of a contiguous `table` that were added so far.

    Attributes:
        lower: Holds it in its lower triangle, padded. `mirror` reads it.
    """

    def __init__(self, table: Floats) -> None:
        self._table = table
        size = -(-table.shape[1] // TILE) * TILE
        space = _aligned_zeros(size + BATCH_ROWS, size)
        self.lower = space[:size]
        self._batch = space[size:]

    def add(self, rows: Codes, count: int) -> None:
        """Adds the first `count` of `rows`, and starts to fetch those that follow."""
        _add_rows(self._table, rows, count, self._batch, self.lower)


@kernel
def mirror(lower: Floats, out: Floats) -> None:
    """Fills the symmetric matrix `out` from the lower triangle of a matrix at least as large."""
    for row in range(len(out)):
        for column in range(row + 1):
            out[row, column] = out[column, row] = lower[row, column]


def _aligned_zeros(rows: int, columns: int) -> Floats:
    """A matrix of zeros that starts a line of the cache."""
    spare = np.zeros(rows * columns + _LINE_FLOATS)
    start = -(spare.ctypes.data // spare.itemsize) % _LINE_FLOATS
    return spare[start : start + rows * columns].reshape(rows, columns)


@kernel
def _add_rows(table: Floats, rows: Codes, count: int, batch: Floats, out: Floats) -> None:
    """Adds the Gram matrix of some rows to the lower triangle of `out`, and some of it above.

    Args:
        table: A contiguous matrix.
        rows: Positions in it. The first `count` are used, and the next are fetched for later.
        count: How many rows to add.
        batch: Working space, `BATCH_ROWS` high and padded to whole tiles.
        out: A contiguous square, as wide as `batch`.
    """
    size = table.shape[1]
    lines_per_row = size // _LINE_FLOATS + 1
    tiles = len(out) * (len(out) + TILE) // (2 * TILE * LANES)
    lines_per_tile = BATCH_ROWS * lines_per_row // tiles + 1
    for start in range(0, count, BATCH_ROWS):
        filled = min(BATCH_ROWS, count - start)
        for place in range(filled):
            row = rows[start + place]
            for column in range(size):
                batch[place, column] = table[row, column]

        ahead = start + filled
        last_ahead = min(ahead + BATCH_ROWS, len(rows))
        line = 0
        for top in range(0, len(out), TILE):
            for left in range(0, top + TILE, LANES):
                for _ in range(lines_per_tile):
                    if ahead < last_ahead:
                        _fetch(table, rows[ahead] * size + line * _LINE_FLOATS)
                        line += 1
                        if line == lines_per_row:
                            ahead += 1
                            line = 0
                _add_tile(batch, filled, top, left, out)


@intrinsic
def _fetch(typing_context: Any, table: Any, position: Any) -> Any:
    """Asks the processor for `table.flat[position]` and does not wait. Any position is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(table)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        to_read, into_second_cache, as_data = map(cgutils.int32_t, (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [address, to_read, into_second_cache, as_data])

    return types.void(table, types.intp), generate


@intrinsic
def _add_tile(typing_context: Any, batch: Any, filled: Any, top: Any, left: Any, out: Any) -> Any:
    """With `down` = top:top + TILE and `across` = left:left + LANES, it computes

    out[down, across] += batch[:filled, down].T @ batch[:filled, across]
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
