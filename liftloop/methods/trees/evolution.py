"""The paper's evolutionary search (its appendix D.1), for trees too deep for the exact one.

Here a tree is an array that holds the cut at each position (see `grid.Cuts`), or `_NO_CUT` at a
leaf and below it. In each generation every tree has one child, which replaces it if it is no worse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.trees.grid import ROOT, Cuts, Grid
from liftloop.methods.trees.kernels import INVALID, Objective, leaf_cost
from liftloop.methods.trees.sums import MOMENTS, SUMS, Bytes, Integers

_POPULATION = 500  # as in the paper
_NO_CUT = -1

# Bounds on the time that one search takes.
_MAX_ROWS = 20_000
_MAX_GENERATIONS = 5_000
_MAX_ROW_VISITS = 1_000_000_000

# The search has converged once, for `_PATIENCE` generations, the best `_ELITE_SHARE` of the trees
# have been within `_TOLERANCE` of the best one, and that has gained no more than `_TOLERANCE`.
_ELITE_SHARE = 0.05
_TOLERANCE = 1e-3
_PATIENCE = 50

# The changes that make a child, all equally likely.
_SPLIT = 0  # cut a leaf
_PRUNE = 1  # remove a cut
_MINOR_MUTATION = 2  # move a cut to a nearby one of the same covariate
_MAJOR_MUTATION = 3  # replace a cut by any other
_CROSSOVER = 4  # replace a subtree by one of another tree
_CHANGES = 5

_DRAWS_PER_CHILD = 6
_MAX_MINOR_MOVE = 3  # in cuts
_TURN_BITS = 20  # taken from one draw, for a turn at each level; more than any tree has


class Generation(NamedTuple):
    """The best tree of one generation, and the objectives of all its trees."""

    best: Cuts
    objectives: Floats


def evolve(
    grid: Grid,
    depth: int,
    penalty: float,
    start: Cuts,
    rng: np.random.Generator,
    population: int = _POPULATION,
) -> Cuts:
    """Runs `generations` until they converge, and gives the best tree: never worse than `start`."""
    if grid.size == 0:
        return start
    visits_per_generation = population * min(len(grid.pilot), _MAX_ROWS)
    last_generation = min(_MAX_GENERATIONS, _MAX_ROW_VISITS // visits_per_generation)
    best = start
    record = np.inf
    stalled_for = 0
    search = generations(grid, depth, penalty, start, rng, population)
    for number, generation in enumerate(search, start=1):
        best = generation.best
        lowest = float(generation.objectives.min())
        elite_agree = np.quantile(generation.objectives, _ELITE_SHARE) <= lowest * (1 + _TOLERANCE)
        if elite_agree and lowest >= record * (1 - _TOLERANCE):
            stalled_for += 1
        else:
            stalled_for = 0
            record = lowest
        if stalled_for >= _PATIENCE or number >= last_generation:
            break
    return best if grid.objective(best, penalty) < grid.objective(start, penalty) else start


def generations(
    grid: Grid,
    depth: int,
    penalty: float,
    start: Cuts,
    rng: np.random.Generator,
    population: int = _POPULATION,
) -> Iterator[Generation]:
    """Yields one generation after another, without end. A large pilot is searched on a sample.

    Args:
        grid: The candidate cuts and the pilot.
        depth: The most levels of splits.
        penalty: The price of a split, in units of the unstratified variance.
        start: A tenth of the population starts as this tree, and the rest as one random cut each.
        rng: Draws the sample, the first trees and their changes.
        population: The number of trees.
    """
    pilot = grid.pilot
    rows = np.sort(rng.permutation(len(pilot))[:_MAX_ROWS])
    arm = pilot.arm[rows]
    moments = pilot.moments[rows]
    min_weight = pilot.objective.min_weight * len(rows) / len(pilot)
    objective = pilot.objective._replace(min_weight=min_weight)
    price = float(pilot.split_price(penalty))
    says_no = _says_no(grid, rows)

    children = np.full((population, 2 ** (depth + 1)), _NO_CUT, np.int64)
    children[:, ROOT] = rng.integers(grid.size, size=population)
    copies_of_start = population // 10 + 1
    for position, cut in start.items():
        children[:copies_of_start, position] = cut
    trees = children.copy()
    objectives = np.full(population, np.inf)
    while True:
        _select(trees, objectives, children, says_no, arm, moments, objective, price)
        best = trees[objectives.argmin()]
        cuts = {int(position): int(best[position]) for position in np.flatnonzero(best != _NO_CUT)}
        yield Generation(best=cuts, objectives=objectives)
        draws = rng.random((population, _DRAWS_PER_CHILD))
        _breed(trees, children, depth, draws, grid.covariate_of, grid.first_cut)


def _says_no(grid: Grid, rows: Integers) -> Bytes:
    """By row and cut, 1 for a no and 0 for a yes: what leads from position 2p to the child."""
    codes = grid.codes[:, rows]
    return np.column_stack([~grid.answers(cut, codes) for cut in range(grid.size)]).view(np.uint8)


@numba.njit(cache=True, nogil=True)
def _breed(
    trees: Integers,
    children: Integers,
    depth: int,
    draws: Floats,
    covariate_of: Integers,
    first_cut: Integers,
) -> None:
    """Gives each tree a child by one random change, decided by its row of uniform `draws`."""
    positions = trees.shape[1]
    for member in range(len(trees)):
        child = children[member]
        for position in range(positions):
            child[position] = trees[member, position]
        # What `choice` and `detail` decide depends on the change.
        change_draw, level_draw, turn_draw, choice, detail, donor_turn_draw = draws[member]
        change = int(_CHANGES * change_draw)
        goes_to_leaf = change in (_SPLIT, _PRUNE)
        steps = depth if goes_to_leaf else int(depth * level_draw)
        position = _random_walk(child, steps, turn_draw)
        random_cut = int(choice * len(covariate_of))

        if change == _SPLIT:
            if 2 * position < positions:
                child[position] = random_cut
        elif change == _CROSSOVER:
            donor = trees[int(choice * len(trees))]
            source = _random_walk(donor, int(depth * detail), donor_turn_draw)
            _copy_subtree(donor, source, child, position)
        else:
            if child[position] == _NO_CUT:  # these changes need a cut, so take the leaf's parent
                position = max(position // 2, ROOT)
            cut = child[position]
            if change == _PRUNE:
                child[position] = _NO_CUT
            elif change == _MAJOR_MUTATION or cut == _NO_CUT:
                child[position] = random_cut
            else:
                distance = 1 + int(_MAX_MINOR_MOVE * choice)
                moved = cut + distance if detail < 0.5 else cut - distance
                covariate = covariate_of[cut]
                last_cut = first_cut[covariate + 1] - 1
                child[position] = min(max(moved, first_cut[covariate]), last_cut)


@numba.njit(cache=True, nogil=True)
def _random_walk(tree: Integers, steps: int, draw: float) -> int:
    """The position reached from the root in at most `steps` steps, turning by a draw's bits."""
    turns = int(draw * 2**_TURN_BITS)
    position = ROOT
    for step in range(steps):
        if tree[position] == _NO_CUT:
            break
        turn = (turns >> step) & 1
        position = 2 * position + turn
    return position


@numba.njit(cache=True, nogil=True)
def _copy_subtree(donor: Integers, source: int, child: Integers, target: int) -> None:
    """Copies the donor's subtree at `source` to the child's `target`, as deep as there is room."""
    positions = len(child)
    width = 1  # of the level being copied. Under position p it starts at p * width.
    while 2 * target * width < positions:
        for offset in range(width):
            origin = source * width + offset
            child[target * width + offset] = donor[origin] if origin < positions else _NO_CUT
        width *= 2


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _select(
    trees: Integers,
    objectives: Floats,
    children: Integers,
    says_no: Bytes,
    arm: Integers,
    moments: Floats,
    objective: Objective,
    price: float,
) -> None:
    """Replaces each tree, and its objective, by its child's where that is no worse.

    A child's splits that leave a leaf too small are undone first.
    """
    positions = trees.shape[1]
    sums = np.empty((positions, SUMS))
    costs = np.empty(positions)
    for member in range(len(trees)):
        child = children[member]
        _clear_below_leaves(child)
        _sum_leaves(child, says_no, arm, moments, sums)

        # From the bottom up, the cost of the subtree at each position.
        for position in range(positions - 1, 0, -1):
            box = sums[position]
            if child[position] != _NO_CUT:
                yes = 2 * position
                no = 2 * position + 1
                for k in range(SUMS):
                    box[k] = sums[yes, k] + sums[no, k]
                costs[position] = costs[yes] + costs[no] + price
                if costs[position] < INVALID:
                    continue
                child[position] = _NO_CUT
            leaf_sums = (box[0], box[1], box[2], box[3], box[4], box[5], box[6], box[7])
            costs[position] = leaf_cost(leaf_sums, objective)

        if costs[ROOT] <= objectives[member]:
            objectives[member] = costs[ROOT]
            _clear_below_leaves(child)
            for position in range(ROOT, positions):
                trees[member, position] = child[position]


@numba.njit(cache=True, nogil=True)
def _clear_below_leaves(tree: Integers) -> None:
    """Removes the cuts that no row can reach."""
    for position in range(ROOT + 1, len(tree)):
        if tree[position // 2] == _NO_CUT:
            tree[position] = _NO_CUT


@numba.njit(cache=True, nogil=True)
def _sum_leaves(
    tree: Integers, says_no: Bytes, arm: Integers, moments: Floats, sums: Floats
) -> None:
    """Fills `sums` with the eight sums of each leaf, and with zeros at the other positions."""
    for position in range(len(tree)):
        for k in range(SUMS):
            sums[position, k] = 0.0
    for row in range(len(arm)):
        position = ROOT
        while tree[position] >= 0:  # as `!= _NO_CUT`, but spares numba a test for a negative index
            position = 2 * position + says_no[row, tree[position]]
        for moment in range(MOMENTS):
            sums[position, MOMENTS * arm[row] + moment] += moments[row, moment]
