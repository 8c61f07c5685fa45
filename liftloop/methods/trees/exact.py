"""The best tree on a grid, to depth 3, by dynamic programming.

One pass scores every box bounded by up to three cuts. Its tables do not depend on the penalty or on the depth, so
the best tree for each of those is then a few array operations.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from liftloop.methods.trees.grid import Cuts, Grid
from liftloop.methods.trees.kernels import INVALID, LANES, Floats, score_pair

MAX_EXACT_DEPTH = 3
_THREADS_FROM_PAIRS = 30  # a smaller search ends before threads would pay


class ExactSearch:
    def __init__(self, grid: Grid, depth: int) -> None:
        self.grid = grid
        self._last_cuts: dict[tuple[int, int], int] = {}
        pilot = grid.pilot
        self._root = float(pilot.cost(pilot.sums(np.zeros(len(pilot.arm), np.int64), 1))[0])
        if depth == 0 or grid.size == 0:
            return
        yes, no = grid.sides(np.arange(len(pilot.arm)))
        self._sides = np.column_stack([pilot.cost(yes), pilot.cost(no)]).ravel()
        if depth > 1:
            self._whole, self._halved = _score_boxes(grid, depth)

    def best(self, depth: int, penalty: float) -> Cuts:
        """The tree of at most `depth` levels with the lowest objective, where a split costs `penalty` units."""
        if depth == 0 or self.grid.size == 0:
            return {}
        # The small extra keeps a split that gains nothing but rounding error out of the tree.
        price = penalty * self.grid.pilot.penalty_unit + 1e-10 * min(self._root, 1e9)
        sides = self._sides
        if depth > 1:
            boxes = self._whole if depth == 2 else np.minimum(self._whole, self._halved + price)
            below = boxes[:, 0::2] + boxes[:, 1::2]
            sides = np.minimum(sides, below.min(axis=1) + price)
        totals = sides[0::2] + sides[1::2] + price
        cuts = {1: int(totals.argmin())}
        if totals[cuts[1]] >= min(self._root, INVALID):
            return {}
        for position in (2, 3):
            side = 2 * cuts[1] + position % 2
            if sides[side] < self._sides[side]:
                cuts[position] = int(below[side].argmin())
                for answer in (0, 1):
                    other = 2 * cuts[position] + answer
                    if boxes[side, other] < self._whole[side, other]:
                        cuts[2 * position + answer] = self._last_cut(side, other)
        return cuts

    def _last_cut(self, side: int, other: int) -> int:
        if (side, other) not in self._last_cuts:
            grid = self.grid
            inside = (grid.answers(side // 2) != side % 2) & (grid.answers(other // 2) != other % 2)
            yes, no = grid.sides(np.flatnonzero(inside))
            self._last_cuts[side, other] = int(
                (grid.pilot.cost(yes) + grid.pilot.cost(no)).argmin()
            )
        return self._last_cuts[side, other]


def _score_boxes(grid: Grid, depth: int) -> tuple[Floats, Floats]:
    """For every two sides of cuts, the cost of the box inside both: as one leaf, and as the best two."""
    blocks = [range(max(end - LANES + 1, 0), end) for end in range(grid.size, 0, 1 - LANES)]
    blocks = blocks if depth > 2 else blocks[:1]
    # Each set of three covariates is visited in sorted order, with the last of them in the lanes.
    jobs = [
        (block, first, second)
        for block in blocks
        for second in range(grid.column_of[block[-1]] + 1)
        for first in range(second + 1)
    ]
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    threads = max(min(cores, len(jobs) // _THREADS_FROM_PAIRS, 8), 1)
    if threads == 1:
        whole, halved = _run(grid, jobs)
    else:
        with ThreadPoolExecutor(threads) as pool:
            tables = list(pool.map(lambda start: _run(grid, jobs[start::threads]), range(threads)))
        whole, halved = (np.minimum.reduce(table) for table in zip(*tables, strict=True))
    return np.minimum(whole, whole.T), np.minimum(halved, halved.T)


def _run(grid: Grid, jobs: list[tuple[range, int, int]]) -> tuple[Floats, Floats]:
    pilot, box = grid.pilot, 8 * LANES
    whole, halved = np.full((2, 2 * grid.size, 2 * grid.size), INVALID)
    bins = _aligned(max(column.bins for column in grid.columns) ** 2 * box)
    sums = _aligned(max(map(len, grid.steps)) ** 2 * box)
    scratch = _aligned(6 * box).reshape(6, box)
    inside = np.ones((len(pilot.arm), LANES), np.uint8)
    for block in dict.fromkeys(job[0] for job in jobs):
        for lane, cut in enumerate(block):
            inside[:, lane] = grid.answers(cut)
        inside[:, len(block) :] = 1
        halved_lanes = np.full((2 * grid.size, 2 * LANES), INVALID)
        for _, first, second in (job for job in jobs if job[0] == block):
            binned = grid.columns[first].bins, grid.columns[second].bins, box
            stepped = len(grid.steps[first]), len(grid.steps[second]), box
            score_pair(
                grid.codes[first],
                grid.codes[second],
                grid.steps[first],
                grid.steps[second],
                grid.first_cut[first],
                grid.first_cut[second],
                inside,
                pilot.arm,
                pilot.values,
                pilot.objective,
                np.ndarray(binned, buffer=bins),
                np.ndarray(stepped, buffer=sums),
                scratch,
                whole,
                halved,
                halved_lanes,
            )
        for answer in (0, 1):
            target = halved[:, 2 * block.start + answer : 2 * block.stop : 2]
            np.minimum(
                target, halved_lanes[:, answer * LANES : answer * LANES + len(block)], out=target
            )
    return whole, halved


def _aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    space = np.zeros(size + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + size]
