"""Solves many small ridge systems, for which LAPACK's overhead is most of its time."""

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.nuisance.kernels import kernel
from liftloop.methods.nuisance.ridge import penalised_slopes
from liftloop.methods.nuisance.tiles import LANES, TILE, add_tile, aligned_zeros, whole_tiles


def cholesky_slopes(xx: Floats, xy: Floats, penalty: Floats) -> Floats:
    """As `penalised_slopes`, which takes over if rounding has spoiled a system.

    Args:
        xx: Shape (campaigns, folds, width, width).
        xy: Shape (campaigns, folds, width).
        penalty: Shape (campaigns, folds), above zero.
    """
    size = whole_tiles(xy.shape[-1] + 1)
    work = aligned_zeros(size, size)
    xy = np.ascontiguousarray(xy)  # so that the kernel compiles once
    slopes = np.empty(xy.shape)
    for index in np.ndindex(penalty.shape):
        if not _solve(xx[index], xy[index], float(penalty[index]), work, slopes[index]):
            slopes[index] = penalised_slopes(xx[index], xy[index], penalty[index])
    return slopes


@kernel
def _solve(xx: Floats, xy: Floats, penalty: float, work: Floats, slopes: Floats) -> bool:
    """Factors the system as U'U, solves it, and says whether every pivot was sound.

    A row of `work` starts as minus that of the system, with `xy` as one more column, and ends as
    that of U.
    """
    width = len(xy)
    for top in range(0, width, TILE):
        bottom = min(top + TILE, width)
        work[bottom : top + TILE] = 0  # padding, which would otherwise grow from system to system
        for row in range(top, bottom):
            source, target = xx[row, top:], work[row, top:]
            for column in range(len(source)):
                target[column] = -source[column]
            work[row, row] -= penalty
            work[row, width] = -xy[row]
        for left in range(top, len(work), LANES):
            add_tile(work, top, top, left, work)
        for row in range(top, bottom):
            target = work[row, top:]
            for earlier in range(top, row):
                source = work[earlier, top:]
                factor = work[earlier, row]
                for column in range(len(target)):
                    target[column] += factor * source[column]
            pivot = -work[row, row]
            if pivot < penalty / 2:  # without rounding, none is below the penalty
                return False
            scale = -1 / np.sqrt(pivot)
            for column in range(len(target)):
                target[column] *= scale

    for row in range(width - 1, -1, -1):
        factors, known = work[row, row + 1 :], slopes[row + 1 :]
        rest = work[row, width]
        for column in range(len(known)):
            rest -= factors[column] * known[column]
        slopes[row] = rest / work[row, row]
    return True
