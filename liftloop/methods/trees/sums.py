"""The layout of the sums from which every search scores a set of pilot rows.

A row has four moments: its count, weight, weighted outcome and weighted squared outcome. A set of
rows is summarised by eight sums: the holdout's four moments, then those of the treated.
"""

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Floats

Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]

HOLDOUT = 0
TREATED = 1

COUNT = 0
WEIGHT = 1
OUTCOME = 2
SQUARE = 3

MOMENTS = 4
SUMS = 2 * MOMENTS

TINY_WEIGHT = 1e-9  # stands in for the weight of no rows, so that nothing is divided by zero
TINY_VARIANCE = 1e-12  # likewise for the variance of equal outcomes


def by_arm(sums: Floats, moment: int) -> Floats:
    """One moment of each set's sums, as a column for the holdout and one for the treated."""
    return sums[:, moment::MOMENTS]


def total_weight(sums: Floats) -> Floats:
    """The weight of each set, over both arms."""
    weight = by_arm(sums, WEIGHT)
    return weight[:, HOLDOUT] + weight[:, TREATED]


def arm_means(sums: Floats) -> Floats:
    """Each set's mean outcome, as a column for the holdout and one for the treated."""
    return by_arm(sums, OUTCOME) / np.maximum(by_arm(sums, WEIGHT), TINY_WEIGHT)
