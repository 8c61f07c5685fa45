"""One part's Gram matrices, of all rows and of each campaign's exposed rows.

Campaigns that reach many units share the work. A few of them divide the rows into cells, by which
of them a row saw. Each cell is multiplied once, and a campaign's matrix is a sum of cells.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.gram_kernel import RunningGram, mirror
from liftloop.methods.nuisance.rows import Fold, Rows
from liftloop.methods.nuisance.survey import Survey

Positions = NDArray[np.integer]

MAX_SHARING = 8  # campaigns to one set of cells, so that a cell's number fits in a byte
CELL_PRODUCTS = 700_000  # an average cell is at least this much work, to be worth its overhead
MIN_CELL_ROWS = 64  # and has this many rows, to be worth adding up
MIN_SHARED_REACH = 0.1  # a smaller arm is read alone: such arms hardly overlap


def sum_grams(survey: Survey, campaigns: Codes, tested: Codes, rows: Rows) -> Floats:
    """One part's Gram matrices by fold.

    They are those of each campaign's exposed rows, then of the withheld rows of each of `tested`,
    and last of all rows.
    """
    size = survey.basis.width + 1
    grams = np.zeros((len(campaigns) + len(tested) + 1, survey.folds, size, size))
    for fold, of_fold in zip(survey.split(rows), grams.swapaxes(0, 1), strict=True):
        of_fold[-1] = fold.design_and_outcome.T @ fold.design_and_outcome
        _write_exposed_grams(fold, campaigns, of_fold[-1], out=of_fold)
        for index, campaign in enumerate(tested, len(campaigns)):
            _write_gram(fold, fold.withheld_rows(campaign), of_fold[index])
    return grams


def _write_exposed_grams(fold: Fold, campaigns: Codes, of_everyone: Floats, out: Floats) -> None:
    """Fills the first matrices of `out`. It reads each campaign's smaller arm."""
    exposed = np.diff(fold.exposures.indptr)[campaigns]
    mostly_exposed = 2 * exposed > len(fold)
    smaller_sizes = np.minimum(exposed, len(fold) - exposed)

    def smaller_arm(index: int) -> Positions:
        rows = fold.exposed_rows(campaigns[index])
        return np.delete(np.arange(len(fold)), rows) if mostly_exposed[index] else rows

    cell_rows = max(CELL_PRODUCTS // of_everyone.size, MIN_CELL_ROWS)
    sharing = min((len(fold) // cell_rows).bit_length() - 1, MAX_SHARING)
    shares = (smaller_sizes >= MIN_SHARED_REACH * len(fold)) & (sharing > 1)
    for index in np.flatnonzero(~shares):
        _write_gram(fold, smaller_arm(index), out[index])
    by_size = np.argsort(smaller_sizes, kind="stable")  # small arms together leave most rows unread
    shared = by_size[shares[by_size]]
    for start in range(0, len(shared), max(sharing, 1)):
        group = shared[start : start + sharing]
        _write_by_cells(fold, [smaller_arm(index) for index in group], [out[i] for i in group])
    for index in np.flatnonzero(mostly_exposed):
        np.subtract(of_everyone, out[index], out=out[index])


def _write_by_cells(fold: Fold, arms: list[Positions], outs: list[Floats]) -> None:
    """Writes the Gram matrix of each of `arms` to its own of `outs`, and reads no row twice.

    Cells are added to one running sum in the order of a Gray code, so that between two cells one
    arm is entered or left. An arm's matrix is what the sum gains while inside it.
    """
    place = np.zeros(len(fold), np.uint8)  # of the row's cell in that order
    for bit, rows in enumerate(arms):
        place[rows] ^= (2 << bit) - 1
    order = np.argsort(place, kind="stable")
    bounds = np.bincount(place, minlength=2 ** len(arms)).cumsum().tolist()

    running = RunningGram(fold.design_and_outcome)
    gains = np.zeros((len(arms), *running.lower.shape))
    inside = [False] * len(arms)
    for number, (start, stop) in enumerate(pairwise(bounds), 1):  # the first cell is in no arm
        bit = (number & -number).bit_length() - 1  # the lowest that is set
        if inside[bit]:
            gains[bit] += running.lower
        else:
            gains[bit] -= running.lower
        inside[bit] = not inside[bit]
        running.add(order[start:], stop - start)
    gains[-1] += running.lower  # the last cell is in the last arm alone
    for gain, out in zip(gains, outs, strict=True):
        mirror(gain, out)


def _write_gram(fold: Fold, rows: Positions, out: Floats) -> None:
    running = RunningGram(fold.design_and_outcome)
    running.add(rows.astype(np.intp), len(rows))
    mirror(running.lower, out)
