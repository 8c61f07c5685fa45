"""Further strata inside leaves (the paper's remark 3.1).

They keep their leaf's treated share, and such a split never raises the variance, so overfitting
costs nothing here: the paper splits at random, and this splits where the pilot suggests the
largest gain.
"""

import heapq
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.trees.grid import Grid
from liftloop.methods.trees.growing import GrowingNode
from liftloop.methods.trees.sums import (
    HOLDOUT,
    MOMENTS,
    TINY_WEIGHT,
    TREATED,
    WEIGHT,
    arm_means,
    by_arm,
    total_weight,
)

_PRIOR_BUYERS = 10.0  # per arm; a difference seen in fewer counts for less than half
_EVEN_SPLIT_CREDIT = 0.01  # the gain of any even split; it decides where the pilot shows nothing
_EMPTY_SIDE_WEIGHT = 1e-6  # a side with less holds nothing but rounding error


class _Candidate(NamedTuple):
    """A stratum's best cut. Candidates sort by largest gain, and ties by the stratum's rows."""

    negative_gain: float
    first_row: int
    cut: int
    node: GrowingNode


def refine(grid: Grid, leaves: list[GrowingNode], strata: int, min_arm_fraction: float) -> None:
    """Splits leaves in place, best gain first, until there are `strata` or none can be split.

    Each arm of a new stratum is expected to hold at least `min_arm_fraction` of the test's units.
    """
    if grid.size == 0:
        return
    queue: list[_Candidate] = []
    unscored = leaves
    for _ in range(strata - len(leaves)):
        for node in unscored:
            gains = _gains(grid, node, min_arm_fraction)
            if gains.max() > 0:
                candidate = _Candidate(
                    negative_gain=-float(gains.max()),
                    first_row=int(node.rows[0]),
                    cut=int(gains.argmax()),
                    node=node,
                )
                heapq.heappush(queue, candidate)
        if not queue:
            return
        best = heapq.heappop(queue)
        unscored = list(best.node.divide_by_cut(grid, best.cut))


def _gains(grid: Grid, node: GrowingNode, min_arm_fraction: float) -> Floats:
    """How much variance each cut of a stratum would remove; zero where a side is too small."""
    pilot = grid.pilot
    share = node.treated_share
    yes, no = grid.side_sums(node.rows)

    # Each side's means are shrunk toward the node's, so that a few extreme rows do not take the
    # split.
    node_sums = np.atleast_2d(yes[0] + no[0])  # the two sides of any cut hold the whole node
    arm_weight = np.repeat(by_arm(node_sums, WEIGHT), MOMENTS, axis=1)
    prior = _PRIOR_BUYERS * pilot.rows_per_buyer * node_sums / np.maximum(arm_weight, TINY_WEIGHT)
    gap = _balanced_mean(yes + prior, share) - _balanced_mean(no + prior, share)

    yes_weight = total_weight(yes)
    no_weight = total_weight(no)
    evenness = yes_weight * no_weight / np.maximum(yes_weight + no_weight, TINY_WEIGHT)
    gains = evenness * (gap**2 + _EVEN_SPLIT_CREDIT / pilot.rows_per_buyer)
    min_weight = max(min_arm_fraction / min(share, 1 - share) * len(pilot), _EMPTY_SIDE_WEIGHT)
    gains[np.minimum(yes_weight, no_weight) < min_weight] = 0.0
    return gains


def _balanced_mean(sums: Floats, treated_share: float) -> Floats:
    """The blend of the arms' means whose spread between strata is what stratifying removes."""
    means = arm_means(sums)
    root_odds = np.sqrt(treated_share / (1 - treated_share))
    return np.asarray(means[:, HOLDOUT] * root_odds + means[:, TREATED] / root_odds)
