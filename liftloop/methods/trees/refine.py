"""Further strata inside leaves (the paper's remark 3.1).

They keep their leaf's treated share, and such a split never raises the variance, so overfitting costs nothing here:
the paper splits at random, and this splits where the pilot suggests the largest gain.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from liftloop.methods.trees.grid import Grid
from liftloop.methods.trees.kernels import Integers
from liftloop.methods.trees.nodes import Split
from liftloop.methods.trees.pilot import balanced_mean

_PRIOR_ROWS = 10.0  # per arm; a difference seen in fewer rows counts for less than half
_BALANCE = 0.01  # the gain credited to any even split, which settles the choice where the pilot shows nothing


@dataclass
class Growing:
    """A node while the tree is built: a stratum until it is given a split and children."""

    rows: Integers
    treated_share: float = 0.5
    leaf: int = 0
    subgroup: str = "all"
    split: Split | None = None
    children: tuple["Growing", "Growing"] | None = None

    def divide(self, grid: Grid, cut: int) -> tuple["Growing", "Growing"]:
        """Split by a cut of the grid, and return the children on the cut's yes side and no side."""
        column = grid.columns[grid.column_of[cut]]
        self.split, same_way = column.split(grid.yes[cut, : column.bins])
        inside = grid.yes[cut, column.codes[self.rows]]
        yes, no = (
            Growing(self.rows[side], self.treated_share, self.leaf, self.subgroup)
            for side in (inside, ~inside)
        )
        self.children = (yes, no) if same_way else (no, yes)
        return yes, no


def refine(grid: Grid, leaves: list[Growing], strata: int, min_arm_fraction: float) -> None:
    """Split leaves, best gain first, until there are `strata` of them or none can be split.

    Each arm of a new stratum is expected to hold at least `min_arm_fraction` of the test's units.
    """
    if grid.size == 0:
        return
    queue: list[tuple[float, int, int, Growing]] = []
    fresh = leaves
    for _ in range(strata - len(leaves)):
        for node in fresh:
            gain, cut = _best_cut(grid, node, min_arm_fraction)
            if gain > 0:
                heapq.heappush(queue, (-gain, int(node.rows[0]), cut, node))
        if not queue:
            return
        *_, cut, node = heapq.heappop(queue)
        fresh = list(node.divide(grid, cut))


def _best_cut(grid: Grid, node: Growing, min_arm_fraction: float) -> tuple[float, int]:
    yes, no = grid.sides(node.rows)
    share = node.treated_share
    sizes = yes[:, 1] + yes[:, 5], no[:, 1] + no[:, 5]
    smallest = max(min_arm_fraction / min(share, 1 - share) * len(grid.pilot.arm), 1e-6)
    # Each side's means are shrunk toward the node's, so that a few extreme rows do not take the split.
    whole = yes[:1] + no[:1]
    prior = (
        _PRIOR_ROWS
        * grid.pilot.sparsity
        * whole
        / np.maximum(whole[:, [1, 1, 1, 1, 5, 5, 5, 5]], 1e-9)
    )
    gap = balanced_mean(yes + prior, share) - balanced_mean(no + prior, share)
    gain = (
        sizes[0]
        * sizes[1]
        / np.maximum(sizes[0] + sizes[1], 1e-9)
        * (gap**2 + _BALANCE / grid.pilot.sparsity)
    )
    gain[np.minimum(*sizes) < smallest] = 0.0
    return float(gain.max()), int(gain.argmax())
