"""The cost of a leaf, and the compiled loops of the exact search.

A box is the set of rows inside the sides of some cuts, and is summarised by the eight sums of
`sums.py`. Outcomes are centred within each arm, so the overall effect is zero and drops out of the
objective. A name that ends in 0 belongs to the holdout, and one that ends in 1 to the treated.

The search scores many third cuts side by side, one in each lane of the processor's vectors. A box
in lanes is a flat array of its eight sums, each repeated for `LANES` lanes: the entry
`LANES * s + lane` is sum s over those of its rows that answer yes to that lane's cut.
"""

from typing import Any, NamedTuple

import numba
import numba.extending
import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.trees.sums import (
    COUNT,
    MOMENTS,
    OUTCOME,
    SQUARE,
    SUMS,
    TINY_VARIANCE,
    TINY_WEIGHT,
    WEIGHT,
    Bytes,
    Integers,
)

# The cost of a leaf that is too small. It is finite, because fast-math assumes no infinities.
INVALID = 1e30

LANES = 32
UNCUT_LANE = LANES - 1  # every row answers yes in this lane, so it holds the uncut box
BOX_SIZE = SUMS * LANES

# The scratch space has a row of `BOX_SIZE` for each of these. Rows 1 to 3 hold those corners.
_COSTS_ROW = 4
_ZEROS_ROW = 5
SCRATCH_ROWS = 6
_COSTS_PER_CORNER = 2 * LANES  # for the yes side of each lane, then for the no side


class Objective(NamedTuple):
    """What a leaf's cost depends on besides its sums. All floats, so that numba compiles once.

    Attributes:
        min_count: The smallest count in each arm.
        min_weight: The smallest weight over both arms.
        prior_weight: The weight of the pseudo-observations that each arm's variance gets.
        prior_squares0: Their sum of squares in the holdout.
        prior_squares1: Their sum of squares among the treated.
        low_odds: The lowest odds of treatment.
        high_odds: The highest odds of treatment.
    """

    min_count: float
    min_weight: float
    prior_weight: float
    prior_squares0: float
    prior_squares1: float
    low_odds: float
    high_odds: float


@numba.extending.register_jitable(fastmath=True, error_model="numpy", forceinline=True)
def leaf_cost(sums: Any, objective: Objective) -> Any:
    """What a leaf adds to the objective: `n [(τ_k − τ)² + σ0²/(1 − π) + σ1²/π]`.

    Here n is the leaf's weight, τ_k its effect and τ the overall effect. σ0² and σ1² are the arms'
    variances, and π is the clipped Neyman share. A leaf that is too small costs `INVALID`.

    Args:
        sums: A tuple of the leaf's eight sums: numbers, or arrays with an entry for each leaf.
        objective: The limits and the prior.
    """
    count0, weight0, outcome0, square0, count1, weight1, outcome1, square1 = sums
    too_few = np.minimum(count0, count1) < objective.min_count
    too_light = weight0 + weight1 < objective.min_weight
    weight0 = np.maximum(weight0, TINY_WEIGHT)
    weight1 = np.maximum(weight1, TINY_WEIGHT)
    shrunk0 = weight0 + objective.prior_weight
    shrunk1 = weight1 + objective.prior_weight

    # Division is slow, so one serves all four denominators.
    inverse = 1.0 / (weight0 * weight1 * shrunk0 * shrunk1)
    over_weights = inverse * shrunk0 * shrunk1  # 1 / (weight0 * weight1)
    over_shrunk = inverse * weight0 * weight1  # 1 / (shrunk0 * shrunk1)
    mean0 = outcome0 * weight1 * over_weights
    mean1 = outcome1 * weight0 * over_weights
    variance0 = (square0 - outcome0 * mean0 + objective.prior_squares0) * shrunk1 * over_shrunk
    variance0 = np.maximum(variance0, TINY_VARIANCE)
    variance1 = (square1 - outcome1 * mean1 + objective.prior_squares1) * shrunk0 * over_shrunk
    variance1 = np.maximum(variance1, TINY_VARIANCE)

    # Neyman's odds are σ1/σ0. Then 1/(1 − π) is 1 + odds, and 1/π is 1 + the odds against.
    over_deviations = 1.0 / np.sqrt(variance0 * variance1)
    odds = np.maximum(variance1 * over_deviations, objective.low_odds)
    odds = np.minimum(odds, objective.high_odds)
    odds_against = np.maximum(variance0 * over_deviations, 1.0 / objective.high_odds)
    odds_against = np.minimum(odds_against, 1.0 / objective.low_odds)
    effect = mean1 - mean0
    cost = (weight0 + weight1) * (
        effect * effect + variance0 * (1.0 + odds) + variance1 * (1.0 + odds_against)
    )
    # A product and not a branch, so that it serves arrays and vector lanes alike.
    return np.maximum(cost, (too_few | too_light) * INVALID)


@numba.njit(cache=True, nogil=True)
def histogram(
    codes: Bytes, first_bin: Integers, arm: Integers, moments: Floats, sums: Floats
) -> None:
    """Adds each row's four moments to its arm's half of `sums`, in its bin of every covariate."""
    for covariate in range(codes.shape[0]):
        for row in range(codes.shape[1]):
            place = first_bin[covariate] + codes[covariate, row]
            for moment in range(MOMENTS):
                sums[place, MOMENTS * arm[row] + moment] += moments[row, moment]


# The steps of `score_pair` are compiled into it. `_nrt=False` turns off reference counting, which
# the many slices would pay for, and forbids allocating.
_FAST: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "_nrt": False}
_inlined = numba.extending.register_jitable(forceinline=True, **_FAST)


@numba.njit(cache=True, nogil=True, **_FAST)
def score_pair(
    codes_a: Bytes,
    codes_b: Bytes,
    steps_a: Integers,
    steps_b: Integers,
    first_cut_a: int,
    first_cut_b: int,
    lane_answers: Bytes,
    arm: Integers,
    moments: Floats,
    objective: Objective,
    bin_sums: Floats,
    step_sums: Floats,
    scratch: Floats,
    one_leaf: Floats,
    two_leaves: Floats,
    lane_two_leaves: Floats,
) -> None:
    """Scores every box bounded by a cut of covariate a, a cut of covariate b and a lane's cut.

    Cut c has the sides 2c (yes) and 2c + 1 (no). A box's cost does not depend on the order of its
    three cuts, so it is computed once and serves all three orders.

    Args:
        codes_a: Each row's bin of a.
        codes_b: Each row's bin of b.
        steps_a: The steps of a. See `steps.py`.
        steps_b: The steps of b.
        first_cut_a: The number of a's first cut.
        first_cut_b: The number of b's first cut.
        lane_answers: By row and lane, 1 for a yes to the lane's cut and 0 for a no.
        arm: Each row's arm.
        moments: Each row's four moments.
        objective: The limits and the prior.
        bin_sums: Working space: a box in lanes for each bin of a and bin of b.
        step_sums: Working space: a box in lanes for each step of a and step of b.
        scratch: Working space of `SCRATCH_ROWS` rows, which starts as zeros.
        one_leaf: Entry [i, j] receives the cost, as a leaf, of the box inside sides i and j.
        two_leaves: Entry [i, j] is lowered to that box's lowest cost as two leaves.
        lane_two_leaves: Row i is lowered likewise, for the boxes inside side i and the yes side of
            each lane, and then the no side of each lane.
    """
    # Not the constants, which LLVM would unroll instead of vectorising.
    lanes = lane_answers.shape[1]
    box_size = bin_sums.shape[2]

    _sum_bins(codes_a, codes_b, lane_answers, arm, moments, bin_sums)
    _sum_steps(steps_a, steps_b, bin_sums, scratch[_ZEROS_ROW], step_sums)

    # The last step of a covariate holds all its bins.
    all_a = len(steps_a) - 1
    all_b = len(steps_b) - 1
    costs = scratch[_COSTS_ROW]
    for a in range(all_a):
        # Two cuts of the same covariate are needed in one order only.
        for b in range(a if first_cut_a == first_cut_b else 0, all_b):
            # Two cuts make four corners: 0 is yes to both, 1 is yes to a alone, 2 is yes to b
            # alone, and 3 is yes to neither.
            yes_both = step_sums[a, b]
            yes_a = step_sums[a, all_b]
            yes_b = step_sums[all_a, b]
            everyone = step_sums[all_a, all_b]
            for k in range(box_size):
                scratch[1, k] = yes_a[k] - yes_both[k]
            for k in range(box_size):
                scratch[2, k] = yes_b[k] - yes_both[k]
            for k in range(box_size):
                scratch[3, k] = everyone[k] - yes_a[k] - scratch[2, k]

            yes_side_a = 2 * (first_cut_a + a)
            yes_side_b = 2 * (first_cut_b + b)
            for corner in range(4):
                box = yes_both if corner == 0 else scratch[corner]
                cost = costs[_COSTS_PER_CORNER * corner :]
                if not _score_lanes(box, lanes, objective, cost):
                    continue
                side_a = yes_side_a + corner // 2
                side_b = yes_side_b + corner % 2
                one_leaf[side_a, side_b] = cost[UNCUT_LANE]
                lowest = two_leaves[side_a, side_b]
                for lane in range(lanes):
                    lowest = min(lowest, cost[lane] + cost[LANES + lane])
                two_leaves[side_a, side_b] = lowest

            # Each side of cut a is halved by cut b, and each side of b by a.
            _lower_to_halves(lane_two_leaves[yes_side_a], costs, 0, 1, lanes)
            _lower_to_halves(lane_two_leaves[yes_side_a + 1], costs, 2, 3, lanes)
            _lower_to_halves(lane_two_leaves[yes_side_b], costs, 0, 2, lanes)
            _lower_to_halves(lane_two_leaves[yes_side_b + 1], costs, 1, 3, lanes)


@_inlined
def _sum_bins(
    codes_a: Bytes,
    codes_b: Bytes,
    lane_answers: Bytes,
    arm: Integers,
    moments: Floats,
    bin_sums: Floats,
) -> None:
    """Fills `bin_sums` with the box in lanes of each bin of a and bin of b."""
    for a in range(bin_sums.shape[0]):
        for b in range(bin_sums.shape[1]):
            for k in range(bin_sums.shape[2]):
                bin_sums[a, b, k] = 0.0
    for row in range(len(arm)):
        arm_sums = bin_sums[codes_a[row], codes_b[row], MOMENTS * LANES * arm[row] :]
        count = moments[row, COUNT]
        weight = moments[row, WEIGHT]
        outcome = moments[row, OUTCOME]
        square = moments[row, SQUARE]
        for lane in range(lane_answers.shape[1]):
            inside = np.float64(lane_answers[row, lane])
            arm_sums[COUNT * LANES + lane] += inside * count
            arm_sums[WEIGHT * LANES + lane] += inside * weight
            arm_sums[OUTCOME * LANES + lane] += inside * outcome
            arm_sums[SQUARE * LANES + lane] += inside * square


@_inlined
def _sum_steps(
    steps_a: Integers, steps_b: Integers, bin_sums: Floats, zeros: Floats, step_sums: Floats
) -> None:
    """Fills `step_sums` with the box in lanes of each step of a and step of b."""
    box_size = bin_sums.shape[2]
    for a in range(len(steps_a)):
        earlier_a = steps_a[a, 0]
        bin_a = steps_a[a, 1]
        # Follow b's steps within the one bin that a's step adds, then add a's earlier step.
        for b in range(len(steps_b)):
            earlier_b = steps_b[b, 0]
            bin_b = steps_b[b, 1]
            target = step_sums[a, b]
            added = bin_sums[bin_a, bin_b]
            earlier = step_sums[a, earlier_b] if earlier_b >= 0 else zeros
            for k in range(box_size):
                target[k] = earlier[k] + added[k]
        if earlier_a >= 0:
            for b in range(len(steps_b)):
                target = step_sums[a, b]
                earlier = step_sums[earlier_a, b]
                for k in range(box_size):
                    target[k] += earlier[k]


@_inlined
def _score_lanes(box: Floats, lanes: int, objective: Objective, cost: Floats) -> bool:
    """Fills `cost` with the box's cost on the yes side of each lane, and then on the no side.

    Returns whether the box is large enough for a leaf. If it is not, nor is any part of it.
    """
    uncut = _lane_sums(box, UNCUT_LANE)
    count = min(uncut[COUNT], uncut[MOMENTS + COUNT])
    weight = uncut[WEIGHT] + uncut[MOMENTS + WEIGHT]
    if count < objective.min_count or weight < objective.min_weight:
        for k in range(2 * lanes):
            cost[k] = INVALID
        return False
    for lane in range(lanes):
        yes = _lane_sums(box, lane)
        cost[lane] = leaf_cost(yes, objective)
        cost[LANES + lane] = leaf_cost(_subtract(uncut, yes), objective)
    return True


@_inlined
def _lower_to_halves(
    lowest: Floats, costs: Floats, corner: int, other_corner: int, lanes: int
) -> None:
    """Lowers `lowest`, on both sides of each lane, to the cost of two corners as two leaves."""
    cost = costs[_COSTS_PER_CORNER * corner :]
    other_cost = costs[_COSTS_PER_CORNER * other_corner :]
    for k in range(2 * lanes):
        lowest[k] = min(lowest[k], cost[k] + other_cost[k])


@_inlined
def _lane_sums(box: Floats, lane: int) -> tuple[float, ...]:
    """The eight sums in one lane of a box. Unlike an array, a tuple stays in registers."""
    return (
        box[lane],
        box[LANES + lane],
        box[2 * LANES + lane],
        box[3 * LANES + lane],
        box[4 * LANES + lane],
        box[5 * LANES + lane],
        box[6 * LANES + lane],
        box[7 * LANES + lane],
    )


@_inlined
def _subtract(total: tuple[float, ...], part: tuple[float, ...]) -> tuple[float, ...]:
    """The eight sums of the rows that are in `total` but not in `part`."""
    return (
        total[0] - part[0],
        total[1] - part[1],
        total[2] - part[2],
        total[3] - part[3],
        total[4] - part[4],
        total[5] - part[5],
        total[6] - part[6],
        total[7] - part[7],
    )
