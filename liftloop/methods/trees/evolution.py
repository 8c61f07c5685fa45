"""The paper's evolutionary search (its appendix D.1), for trees too deep for the exact one.

A tree is an array that holds the cut at each position, or -1 at a leaf and below it.
"""

from collections.abc import Iterator

import numba
import numpy as np
from numpy.typing import NDArray

from liftloop.methods.trees.grid import Cuts, Grid
from liftloop.methods.trees.kernels import INVALID, Floats, Integers, Objective, leaf_cost

_MAX_ROWS = 20_000
_MAX_GENERATIONS = 5_000
_MAX_ROW_VISITS = 1_000_000_000
_ELITE, _TOLERANCE, _PATIENCE = 0.05, 1e-3, 50


def evolve(
    grid: Grid,
    depth: int,
    penalty: float,
    start: Cuts,
    rng: np.random.Generator,
    population: int = 500,
) -> Cuts:
    """The best tree found from a population that includes `start`. It is never worse than `start`."""
    if grid.size == 0:
        return start
    limit = min(
        _MAX_GENERATIONS, _MAX_ROW_VISITS // (population * min(len(grid.pilot.arm), _MAX_ROWS))
    )
    best, record, settled = start, np.inf, 0
    for generation, (cuts, scores) in enumerate(
        generations(grid, depth, penalty, start, rng, population), 1
    ):
        lowest = float(scores.min())
        close = np.quantile(scores, _ELITE) <= lowest * (1 + _TOLERANCE)
        settled = settled + 1 if close and lowest >= record * (1 - _TOLERANCE) else 0
        best, record = cuts, record if settled else lowest
        if settled >= _PATIENCE or generation >= limit:
            break
    return best if grid.objective(best, penalty) < grid.objective(start, penalty) else start


def generations(
    grid: Grid,
    depth: int,
    penalty: float,
    start: Cuts,
    rng: np.random.Generator,
    population: int = 500,
) -> Iterator[tuple[Cuts, Floats]]:
    """Without end, each generation's best tree and all its objectives. A large pilot is searched on a sample."""
    pilot = grid.pilot
    rows = np.sort(rng.permutation(len(pilot.arm))[:_MAX_ROWS])
    objective = pilot.objective._replace(
        min_weight=pilot.objective.min_weight * len(rows) / len(pilot.arm)
    )
    says_no = np.column_stack(
        [~grid.answers(cut, grid.codes[:, rows]) for cut in range(grid.size)]
    ).view(np.uint8)
    data = (
        says_no,
        pilot.arm[rows],
        pilot.values[rows],
        objective,
        float(penalty * pilot.penalty_unit),
    )
    children = np.full((population, 2 ** (depth + 1)), -1, np.int64)
    children[:, 1] = rng.integers(grid.size, size=population)
    for position, cut in start.items():
        children[: population // 10 + 1, position] = cut
    trees, scores = children.copy(), np.full(population, np.inf)
    while True:
        _select(trees, scores, children, *data)
        best = trees[scores.argmin()]
        yield {int(position): int(best[position]) for position in np.flatnonzero(best >= 0)}, scores
        _vary(trees, children, rng.random((population, 6)), grid.column_of, grid.first_cut)


@numba.njit(cache=True, nogil=True)
def _walk(tree: Integers, steps: int, draw: float) -> int:
    """The position reached by a random walk down from the root, of at most `steps` steps."""
    position, turns = 1, int(draw * 2**20)
    for step in range(steps):
        if tree[position] < 0:
            break
        position = 2 * position + (turns >> step & 1)
    return position


@numba.njit(cache=True, nogil=True)
def _vary(
    trees: Integers, children: Integers, draws: Floats, column_of: Integers, first_cut: Integers
) -> None:
    """Give each tree a child by one of five changes: split, prune, minor mutation, major mutation or crossover."""
    size = trees.shape[1]
    depth = int(np.log2(size) + 0.5) - 1
    for member in range(len(trees)):
        child, draw = children[member], draws[member]
        for position in range(size):
            child[position] = trees[member, position]
        change = int(5 * draw[0])
        position = _walk(child, depth if change < 2 else int(depth * draw[1]), draw[2])
        if change == 0:
            if 2 * position < size:
                child[position] = int(draw[3] * len(column_of))
        elif change == 4:
            donor = trees[int(draw[3] * len(trees))]
            source, width = _walk(donor, int(depth * draw[4]), draw[5]), 1
            while 2 * position * width < size:
                for offset in range(width):
                    at = source * width + offset
                    child[position * width + offset] = donor[at] if at < size else -1
                width *= 2
        else:
            if child[position] < 0:
                position = max(position // 2, 1)
            cut = child[position]
            if change == 1:
                child[position] = -1
            elif change == 3 or cut < 0:
                child[position] = int(draw[3] * len(column_of))
            else:
                moved = cut + (1 + int(3 * draw[3])) * (1 if draw[4] < 0.5 else -1)
                child[position] = min(
                    max(moved, first_cut[column_of[cut]]), first_cut[column_of[cut] + 1] - 1
                )


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _select(
    trees: Integers,
    scores: Floats,
    children: Integers,
    says_no: NDArray[np.uint8],
    arm: Integers,
    values: Floats,
    objective: Objective,
    price: float,
) -> None:
    """Replace each tree by its child where that is no worse. Splits that leave a leaf too small are undone first."""
    size = trees.shape[1]
    sums, costs = np.empty((size, 8)), np.empty(size)
    for member in range(len(trees)):
        child = children[member]
        for position in range(size):
            if position > 1 and child[position // 2] < 0:
                child[position] = -1
            for moment in range(8):
                sums[position, moment] = 0.0
        for row in range(len(arm)):
            position = 1
            while child[position] >= 0:
                position = 2 * position + says_no[row, child[position]]
            for moment in range(4):
                sums[position, 4 * arm[row] + moment] += values[row, moment]
        for position in range(size - 1, 0, -1):
            box = sums[position]
            if child[position] >= 0:
                for moment in range(8):
                    box[moment] = sums[2 * position, moment] + sums[2 * position + 1, moment]
                costs[position] = costs[2 * position] + costs[2 * position + 1] + price
                if costs[position] < INVALID:
                    continue
                child[position] = -1
            costs[position] = leaf_cost(
                box[0], box[1], box[2], box[3], box[4], box[5], box[6], box[7], objective
            )
        if costs[1] <= scores[member]:
            scores[member] = costs[1]
            for position in range(1, size):
                if position > 1 and child[position // 2] < 0:
                    child[position] = -1
                trees[member, position] = child[position]
