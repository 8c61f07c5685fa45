"""One part's Gram matrices, of all rows and of each campaign's exposed rows.

Campaigns that reach many units share the work. A few of them divide the rows into cells, by which
of them a row saw. Each cell is multiplied once, and a campaign's matrix is a sum of cells.
"""

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.rows import Fold, Rows
from liftloop.methods.nuisance.survey import Survey

GATHER_ROWS = 1024  # copied out of the design at a time
MAX_SHARING = 8  # campaigns to one set of cells, so that a cell's number fits in a byte
CELL_PRODUCTS = 1_000_000  # an average cell is at least this much work, to be worth its overhead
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
            of_fold[index] = _gram(fold, fold.withheld_rows(campaign))
    return grams


def _write_exposed_grams(fold: Fold, campaigns: Codes, of_everyone: Floats, out: Floats) -> None:
    """Fills the first matrices of `out`, which are zero. It reads each campaign's smaller arm."""
    exposed = np.diff(fold.exposures.indptr)[campaigns]
    mostly_exposed = 2 * exposed > len(fold)
    smaller_sizes = np.minimum(exposed, len(fold) - exposed)

    def smaller_arm(index: int) -> NDArray[np.integer]:
        rows = fold.exposed_rows(campaigns[index])
        return np.delete(np.arange(len(fold)), rows) if mostly_exposed[index] else rows

    cell_rows = max(CELL_PRODUCTS // of_everyone.size, MIN_CELL_ROWS)
    sharing = min((len(fold) // cell_rows).bit_length() - 1, MAX_SHARING)
    shares = (smaller_sizes >= MIN_SHARED_REACH * len(fold)) & (sharing > 1)
    for index in np.flatnonzero(~shares):
        out[index] = _gram(fold, smaller_arm(index))
    shared = np.flatnonzero(shares)
    for start in range(0, len(shared), max(sharing, 1)):
        group = shared[start : start + sharing]
        _add_by_cells(fold, [smaller_arm(index) for index in group], [out[i] for i in group])
    for index in np.flatnonzero(mostly_exposed):
        np.subtract(of_everyone, out[index], out=out[index])


def _add_by_cells(fold: Fold, arms: list[NDArray[np.integer]], outs: list[Floats]) -> None:
    """Adds the Gram matrix of each of `arms` to its own of `outs`, and reads no row twice."""
    cell = np.zeros(len(fold), np.uint8)  # a bit for each arm that the row is in
    for bit, rows in enumerate(arms):
        cell[rows] |= 1 << bit
    order = np.argsort(cell, kind="stable")
    bounds = [0, *np.bincount(cell, minlength=2 ** len(arms)).cumsum().tolist()]

    def sum_cells(first: int, bits: int) -> Floats:
        """The sum of 2**bits cells from `first` on. Their upper half is in one more arm."""
        if bits == 0:
            return _gram(fold, order[bounds[first] : bounds[first + 1]])
        bit = bits - 1
        total = sum_cells(first + (1 << bit), bit)
        outs[bit] += total
        total += sum_cells(first, bit)
        return total

    for bit, out in enumerate(outs):  # cell 0 is in no arm, and is never read
        out += sum_cells(1 << bit, bit)


def _gram(fold: Fold, rows: NDArray[np.integer]) -> Floats:
    gathered = fold.design_and_outcome.take(rows[:GATHER_ROWS], axis=0)
    gram = gathered.T @ gathered
    for start in range(GATHER_ROWS, len(rows), GATHER_ROWS):
        gathered = fold.design_and_outcome.take(rows[start : start + GATHER_ROWS], axis=0)
        gram += gathered.T @ gathered
    return gram
