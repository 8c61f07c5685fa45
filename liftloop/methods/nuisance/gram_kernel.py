"""Gram matrices of scattered rows, in double precision.

numpy must copy such rows out before BLAS copies them again, and waits on memory for both. Here the
next rows are fetched while the present ones are multiplied.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.kernels import kernel
from liftloop.methods.nuisance.tiles import (
    LANES,
    LINE_FLOATS,
    TILE,
    add_tile,
    aligned_zeros,
    fetch,
    whole_tiles,
)

Positions = NDArray[np.integer]

MAX_ARMS = 8  # so that a cell's number fits in a byte
BATCH_ROWS = 32  # multiplied at a time: as many as stay in the processor's first cache


def write_grams(table: Floats, arms: Sequence[Positions], outs: Sequence[Floats]) -> None:
    """Writes the Gram matrix of each set of rows to its own of `outs`, and reads no row twice.

    The sets divide the rows into cells. Those are added to one running sum in the order of a Gray
    code, so that between two cells one set is entered or left. A set's matrix is what the sum gains
    while inside it.

    Args:
        table: A contiguous matrix.
        arms: At most `MAX_ARMS` sets of positions in it.
        outs: A contiguous square for each set.
    """
    if len(arms) == 1:
        order = arms[0].astype(np.intp)
        ends = np.array([0, len(order)])
    else:
        place = np.zeros(len(table), np.uint8)  # of the row's cell in the code
        for bit, rows in enumerate(arms):
            marks = np.zeros_like(place)
            marks[rows] = (2 << bit) - 1
            place ^= marks
        order = np.argsort(place, kind="stable")
        ends = np.bincount(place, minlength=2 ** len(arms)).cumsum()
    size = whole_tiles(table.shape[1])
    gains = np.zeros((len(arms), size, size))
    batch = aligned_zeros(BATCH_ROWS, size)
    _add_cells(table, order, ends, batch, aligned_zeros(size, size), gains)
    for gain, out in zip(gains, outs, strict=True):
        _mirror(gain, out)


@kernel
def _add_cells(
    table: Floats, order: Codes, ends: Codes, batch: Floats, running: Floats, gains: Floats
) -> None:
    """Walks through the cells, whose rows are in `order` up to their `ends`. See `write_grams`."""
    for cell in range(1, len(ends) + 1):  # the first cell is in no set; the last step leaves all
        bit = 0  # the lowest that is set, which is the one that the code flips
        while not (cell >> bit) & 1 and bit < len(gains) - 1:
            bit += 1
        enters = (cell >> bit) & 3 == 1
        sign = -1.0 if enters else 1.0
        for row in range(len(running)):
            gain, total = gains[bit, row], running[row]
            for column in range(row + 1):
                gain[column] += sign * total[column]
        if cell < len(ends):
            _add_rows(table, order[ends[cell - 1] :], ends[cell] - ends[cell - 1], batch, running)


@kernel
def _mirror(lower: Floats, out: Floats) -> None:
    """Fills the symmetric matrix `out` from the lower triangle of a matrix at least as large."""
    for row in range(len(out)):
        for column in range(row + 1):
            out[row, column] = out[column, row] = lower[row, column]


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
    lines_per_row = size // LINE_FLOATS + 1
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
                        fetch(table, rows[ahead] * size + line * LINE_FLOATS)
                        line += 1
                        if line == lines_per_row:
                            ahead += 1
                            line = 0
                add_tile(batch, filled, top, left, out)
