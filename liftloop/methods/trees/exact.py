"""The best tree on a grid, to depth 3, by dynamic programming.

Cut c has the sides 2c (yes) and 2c + 1 (no), and a box is the set of rows inside some sides. One
pass scores every box bounded by up to three cuts. Its tables depend neither on the penalty nor on
the depth, so the best tree for each of those is then a few array operations.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import NamedTuple

import numba
import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.trees.grid import ROOT, Cuts, Grid
from liftloop.methods.trees.kernels import BOX_SIZE, INVALID, LANES, SCRATCH_ROWS, score_pair

MAX_EXACT_DEPTH = 3

_YES = 0
_NO = 1
_CUTS_PER_BLOCK = LANES - 1  # one lane holds the uncut box
_JOBS_PER_THREAD = 30  # a smaller search ends before threads would pay
_MAX_THREADS = 8
_CACHE_LINE_BYTES = 64
_FLOAT_BYTES = 8

# A split must also gain this share of the root's cost, which keeps one that gains nothing but
# rounding error out of the tree. The cap applies where the root's cost is `INVALID`.
_ROUNDING_SHARE = 1e-10
_ROOT_COST_CAP = 1e9


class _BoxCosts(NamedTuple):
    """For every two sides, the cost of the box inside both: as one leaf, and as the best two."""

    one_leaf: Floats
    two_leaves: Floats


class _Job(NamedTuple):
    """One call of `score_pair`: two covariates, and a block of third cuts for the lanes."""

    block: range
    covariate_a: int
    covariate_b: int


class ExactSearch:
    """The best trees of at most `depth` levels on a grid. Making one runs the costly pass."""

    def __init__(self, grid: Grid, depth: int) -> None:
        self.grid = grid
        self._third_cuts: dict[tuple[int, int], int] = {}
        pilot = grid.pilot
        root_sums = pilot.sums(np.zeros(len(pilot), np.int64), groups=1)
        self._root_cost = float(pilot.cost(root_sums)[0])
        if depth == 0 or grid.size == 0:
            return
        yes, no = grid.side_sums(np.arange(len(pilot)))
        self._side_costs = np.column_stack([pilot.cost(yes), pilot.cost(no)]).ravel()
        if depth > 1:
            self._boxes = _score_boxes(grid, depth)

    def best(self, depth: int, penalty: float) -> Cuts:
        """The tree of at most `depth` levels with the lowest objective at this penalty."""
        if depth == 0 or self.grid.size == 0:
            return {}
        price = self.grid.pilot.split_price(penalty)
        price += _ROUNDING_SHARE * min(self._root_cost, _ROOT_COST_CAP)
        if depth == 1:
            return self._best_root(self._side_costs, price)

        # From the bottom up: the lowest cost of each box, then of each side, then of the root.
        box_costs = self._boxes.one_leaf
        if depth > 2:
            box_costs = np.minimum(box_costs, self._boxes.two_leaves + price)
        second_cut_costs = _add_sides(box_costs)
        side_costs = np.minimum(self._side_costs, second_cut_costs.min(axis=1) + price)
        cuts = self._best_root(side_costs, price)
        if not cuts:
            return cuts

        # From the top down: cut wherever that came out cheaper than a leaf.
        for first_answer in (_YES, _NO):
            position = 2 * ROOT + first_answer
            side = 2 * cuts[ROOT] + first_answer
            if side_costs[side] < self._side_costs[side]:
                cuts[position] = int(second_cut_costs[side].argmin())
                for second_answer in (_YES, _NO):
                    second_side = 2 * cuts[position] + second_answer
                    if box_costs[side, second_side] < self._boxes.one_leaf[side, second_side]:
                        cuts[2 * position + second_answer] = self._third_cut(side, second_side)
        return cuts

    def _best_root(self, side_costs: Floats, price: float) -> Cuts:
        """The tree of the one cut whose sides cost least, or of none if a leaf is no worse."""
        costs = _add_sides(side_costs) + price
        cut = int(costs.argmin())
        if costs[cut] >= min(self._root_cost, INVALID):
            return {}
        return {ROOT: cut}

    def _third_cut(self, side: int, second_side: int) -> int:
        """Finds the best cut of the box inside two sides. The pass keeps only its cost."""
        box = (side, second_side)
        if box not in self._third_cuts:
            rows = np.flatnonzero(self._inside(side) & self._inside(second_side))
            self._third_cuts[box] = int(self.grid.cut_costs(rows).argmin())
        return self._third_cuts[box]

    def _inside(self, side: int) -> Flags:
        cut, answer = divmod(side, 2)
        says_yes = self.grid.answers(cut)
        return says_yes if answer == _YES else ~says_yes


def _add_sides(costs: Floats) -> Floats:
    """Turns costs by side, along the last axis, into costs by cut."""
    return costs[..., _YES::2] + costs[..., _NO::2]


def _score_boxes(grid: Grid, depth: int) -> _BoxCosts:
    """Scores the box inside every two sides, on several threads if the grid is large."""
    jobs = _jobs(grid, depth)
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    threads = min(cores, len(jobs) // _JOBS_PER_THREAD, _MAX_THREADS)
    if threads <= 1:
        one_leaf, two_leaves = _run_jobs(grid, jobs)
    else:
        dealt = [jobs[thread::threads] for thread in range(threads)]
        with ThreadPoolExecutor(threads) as pool:
            tables = list(pool.map(lambda own_jobs: _run_jobs(grid, own_jobs), dealt))
        one_leaf = np.minimum.reduce([table.one_leaf for table in tables])
        two_leaves = np.minimum.reduce([table.two_leaves for table in tables])
    # A box was scored under either order of its two sides.
    return _BoxCosts(
        one_leaf=np.minimum(one_leaf, one_leaf.T), two_leaves=np.minimum(two_leaves, two_leaves.T)
    )


def _jobs(grid: Grid, depth: int) -> list[_Job]:
    """Lists each set of three covariates in sorted order, with the last of them in the lanes."""
    block_ends = range(grid.size, 0, -_CUTS_PER_BLOCK)
    blocks = [range(max(end - _CUTS_PER_BLOCK, 0), end) for end in block_ends]
    if depth <= 2:
        # No third cut is needed, and the block with the last covariate visits every pair.
        blocks = [blocks[0]]
    jobs = []
    for block in blocks:
        last_covariate = grid.covariate_of[block[-1]]
        for b in range(last_covariate + 1):
            jobs += [_Job(block=block, covariate_a=a, covariate_b=b) for a in range(b + 1)]
    return jobs


def _run_jobs(grid: Grid, jobs: list[_Job]) -> _BoxCosts:
    """Scores the boxes of these jobs, which come block by block. Other boxes stay `INVALID`."""
    pilot = grid.pilot
    sides = 2 * grid.size
    one_leaf = np.full((sides, sides), INVALID)
    two_leaves = np.full((sides, sides), INVALID)
    most_bins = max(covariate.bins for covariate in grid.covariates)
    most_steps = max(len(steps) for steps in grid.steps)
    bin_space = _aligned_zeros(most_bins**2 * BOX_SIZE)
    step_space = _aligned_zeros(most_steps**2 * BOX_SIZE)
    scratch = _aligned_zeros(SCRATCH_ROWS * BOX_SIZE).reshape(SCRATCH_ROWS, BOX_SIZE)
    lane_answers = np.ones((len(pilot), LANES), np.uint8)

    for block, block_jobs in groupby(jobs, key=lambda job: job.block):
        for lane, cut in enumerate(block):
            lane_answers[:, lane] = grid.answers(cut)
        lane_answers[:, len(block) :] = 1  # the remaining lanes hold the uncut box
        lane_two_leaves = np.full((sides, 2 * LANES), INVALID)
        for job in block_jobs:
            a = job.covariate_a
            b = job.covariate_b
            bin_shape = (grid.covariates[a].bins, grid.covariates[b].bins, BOX_SIZE)
            step_shape = (len(grid.steps[a]), len(grid.steps[b]), BOX_SIZE)
            score_pair(
                codes_a=grid.codes[a],
                codes_b=grid.codes[b],
                steps_a=grid.steps[a],
                steps_b=grid.steps[b],
                first_cut_a=grid.first_cut[a],
                first_cut_b=grid.first_cut[b],
                lane_answers=lane_answers,
                arm=pilot.arm,
                moments=pilot.moments,
                objective=pilot.objective,
                bin_sums=np.ndarray(bin_shape, buffer=bin_space),
                step_sums=np.ndarray(step_shape, buffer=step_space),
                scratch=scratch,
                one_leaf=one_leaf,
                two_leaves=two_leaves,
                lane_two_leaves=lane_two_leaves,
            )
        _merge_lanes(two_leaves, lane_two_leaves, block)
    return _BoxCosts(one_leaf=one_leaf, two_leaves=two_leaves)


def _merge_lanes(two_leaves: Floats, lane_two_leaves: Floats, block: range) -> None:
    """Lowers `two_leaves`, in the columns of a block's sides, to the costs found by lane."""
    by_cut = two_leaves.reshape(len(two_leaves), -1, 2)  # by side, cut and answer
    by_lane = lane_two_leaves.reshape(len(two_leaves), 2, LANES)  # by side, answer and lane
    for answer in (_YES, _NO):
        target = by_cut[:, block.start : block.stop, answer]
        np.minimum(target, by_lane[:, answer, : len(block)], out=target)


def _aligned_zeros(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    space = np.zeros(size + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -space.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _FLOAT_BYTES
    return space[start : start + size]
