"""One part's Gram matrices, of all rows and of each campaign's exposed rows.

Campaigns that reach many units share the work. A few of them divide the rows into cells, by which
of them a row saw. Each cell is multiplied once, and a campaign's matrix is a sum of cells.
"""

import numpy as np

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.gram_kernel import MAX_ARMS, Positions, write_grams
from liftloop.methods.nuisance.rows import Fold, Rows
from liftloop.methods.nuisance.survey import Survey

CELL_PRODUCTS = 500_000  # an average cell is at least this much work, to be worth its overhead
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
        table = fold.design_and_outcome
        write_grams(table, [np.arange(len(fold))], [of_fold[-1]])
        _write_exposed_grams(fold, campaigns, of_fold[-1], out=of_fold)
        for index, campaign in enumerate(tested, len(campaigns)):
            write_grams(table, [fold.withheld_rows(campaign)], [of_fold[index]])
    return grams


def _write_exposed_grams(fold: Fold, campaigns: Codes, of_everyone: Floats, out: Floats) -> None:
    """Fills the first matrices of `out`. It reads each campaign's smaller arm."""
    table = fold.design_and_outcome
    exposed = np.diff(fold.exposures.indptr)[campaigns]
    mostly_exposed = 2 * exposed > len(fold)
    smaller_sizes = np.minimum(exposed, len(fold) - exposed)

    def smaller_arm(index: np.integer) -> Positions:
        rows = fold.exposed_rows(campaigns[index])
        return np.delete(np.arange(len(fold)), rows) if mostly_exposed[index] else rows

    cell_rows = max(CELL_PRODUCTS // of_everyone.size, MIN_CELL_ROWS)
    sharing = min((len(fold) // cell_rows).bit_length() - 1, MAX_ARMS)
    shares = (smaller_sizes >= MIN_SHARED_REACH * len(fold)) & (sharing > 1)
    for index in np.flatnonzero(~shares):
        write_grams(table, [smaller_arm(index)], [out[index]])
    by_size = np.argsort(smaller_sizes, kind="stable")  # small arms together leave most rows unread
    shared = by_size[shares[by_size]]
    for start in range(0, len(shared), max(sharing, 1)):
        group = shared[start : start + sharing]
        write_grams(table, [smaller_arm(index) for index in group], [out[i] for i in group])
    for index in np.flatnonzero(mostly_exposed):
        np.subtract(of_everyone, out[index], out=out[index])
