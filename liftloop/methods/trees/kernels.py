"""The compiled loops of the exact search.

A box is summarised by eight sums: (count, weight, weighted outcome, weighted square) for the holdout, then for the
treated. Outcomes are centred within each arm, so the overall effect is zero and drops out of the objective.
"""

from typing import Any, NamedTuple

import numba
import numba.extending
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

INVALID = (
    1e30  # the cost of a leaf that is too small; finite, because fast-math assumes no infinities
)
LANES = 32  # third-level cuts scored side by side; the last lane holds the uncut box


class Objective(NamedTuple):
    """What a leaf's cost depends on besides its sums. Every field is a float."""

    min_count: float
    min_weight: float
    prior_weight: float
    prior_squares0: float
    prior_squares1: float
    low_odds: float
    high_odds: float


@numba.extending.register_jitable(fastmath=True, error_model="numpy", forceinline=True)
def leaf_cost(
    n0: Any, w0: Any, y0: Any, q0: Any, n1: Any, w1: Any, y1: Any, q1: Any, objective: Objective
) -> Any:
    """`n_k [(τ_k − τ)² + σ0²/(1 − π) + σ1²/π]` at the clipped Neyman share, for numbers or arrays."""
    invalid = (np.minimum(n0, n1) < objective.min_count) | (w0 + w1 < objective.min_weight)
    w0, w1 = np.maximum(w0, 1e-9), np.maximum(w1, 1e-9)
    shrunk0, shrunk1 = w0 + objective.prior_weight, w1 + objective.prior_weight
    inverse = 1.0 / (w0 * w1 * shrunk0 * shrunk1)  # one division serves all four denominators
    per_weight, per_shrunk = inverse * shrunk0 * shrunk1, inverse * w0 * w1
    mean0, mean1 = y0 * w1 * per_weight, y1 * w0 * per_weight
    variance0 = np.maximum(
        (q0 - y0 * mean0 + objective.prior_squares0) * shrunk1 * per_shrunk, 1e-12
    )
    variance1 = np.maximum(
        (q1 - y1 * mean1 + objective.prior_squares1) * shrunk0 * per_shrunk, 1e-12
    )
    scale = 1.0 / np.sqrt(variance0 * variance1)
    odds = np.minimum(np.maximum(variance1 * scale, objective.low_odds), objective.high_odds)
    against = np.minimum(
        np.maximum(variance0 * scale, 1.0 / objective.high_odds), 1.0 / objective.low_odds
    )
    cost = (w0 + w1) * (
        (mean1 - mean0) * (mean1 - mean0) + variance0 * (1.0 + odds) + variance1 * (1.0 + against)
    )
    return np.maximum(cost, invalid * INVALID)


@numba.njit(cache=True, nogil=True)
def histogram(
    codes: NDArray[np.uint8], first_bin: Integers, arm: Integers, values: Floats, sums: Floats
) -> None:
    """Add each row's four values to its arm's half of `sums`, in its bin of every covariate."""
    for column in range(codes.shape[0]):
        for row in range(codes.shape[1]):
            for moment in range(4):
                sums[first_bin[column] + codes[column, row], 4 * arm[row] + moment] += values[
                    row, moment
                ]


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
def score_pair(
    first: NDArray[np.uint8],
    second: NDArray[np.uint8],
    first_steps: Integers,
    second_steps: Integers,
    first_cut: int,
    second_cut: int,
    inside: NDArray[np.uint8],
    arm: Integers,
    values: Floats,
    objective: Objective,
    bins: Floats,
    sums: Floats,
    scratch: Floats,
    whole: Floats,
    halved: Floats,
    halved_lanes: Floats,
) -> None:
    """Score every box bounded by a cut of `first`, a cut of `second` and one of the cuts in the lanes of `inside`.

    Cut c has sides 2c and 2c + 1. For the box inside sides i and j, `whole[i, j]` receives its cost as a leaf and
    `halved[i, j]` its lowest cost as two leaves. `halved_lanes[i]` is the same for side i with the left sides of the
    lanes, then the right ones. A box's cost does not depend on the order of its three cuts, so it is computed once
    and serves all three orders. `bins` and `sums` are working space, indexed by the two covariates' steps.
    """
    # `_nrt=False` turns off reference counting, which the many slices would pay for, and forbids allocating.
    lanes = inside.shape[1]  # not the constant, which LLVM would unroll instead of vectorising
    size = bins.shape[2]
    last_a, last_b = len(first_steps) - 1, len(second_steps) - 1
    for a in range(bins.shape[0]):
        for b in range(bins.shape[1]):
            for k in range(size):
                bins[a, b, k] = 0.0
    for row in range(len(arm)):
        cell = bins[first[row], second[row], 4 * LANES * arm[row] :]
        count, weight, total, square = (
            values[row, 0],
            values[row, 1],
            values[row, 2],
            values[row, 3],
        )
        for k in range(lanes):
            held = np.float64(inside[row, k])
            cell[k] += held * count
            cell[LANES + k] += held * weight
            cell[2 * LANES + k] += held * total
            cell[3 * LANES + k] += held * square

    # A step adds one bin to an earlier step's set; the last step of a covariate holds all its bins.
    for a in range(last_a + 1):
        for b in range(last_b + 1):
            target, added = sums[a, b], bins[first_steps[a, 1], second_steps[b, 1]]
            earlier = sums[a, second_steps[b, 0]] if second_steps[b, 0] >= 0 else scratch[5]
            for k in range(size):
                target[k] = earlier[k] + added[k]
        if first_steps[a, 0] >= 0:
            for b in range(last_b + 1):
                target, earlier = sums[a, b], sums[first_steps[a, 0], b]
                for k in range(size):
                    target[k] += earlier[k]

    costs = scratch[4]
    for a in range(last_a):
        for b in range(a if first_cut == second_cut else 0, last_b):
            both, only_a, only_b, everything = (
                sums[a, b],
                sums[a, last_b],
                sums[last_a, b],
                sums[last_a, last_b],
            )
            for k in range(size):
                scratch[1, k] = only_a[k] - both[k]
            for k in range(size):
                scratch[2, k] = only_b[k] - both[k]
            for k in range(size):
                scratch[3, k] = everything[k] - only_a[k] - scratch[2, k]
            i, j = 2 * (first_cut + a), 2 * (second_cut + b)
            for corner in range(4):
                box = scratch[corner] if corner else both
                cost = costs[2 * LANES * corner :]
                n0, w0, y0, q0 = (
                    box[LANES - 1],
                    box[2 * LANES - 1],
                    box[3 * LANES - 1],
                    box[4 * LANES - 1],
                )
                n1, w1, y1, q1 = (
                    box[5 * LANES - 1],
                    box[6 * LANES - 1],
                    box[7 * LANES - 1],
                    box[8 * LANES - 1],
                )
                if min(n0, n1) < objective.min_count or w0 + w1 < objective.min_weight:
                    for k in range(2 * lanes):
                        cost[k] = INVALID
                    continue
                for k in range(lanes):
                    a0, b0, c0, d0 = box[k], box[LANES + k], box[2 * LANES + k], box[3 * LANES + k]
                    a1, b1, c1, d1 = (
                        box[4 * LANES + k],
                        box[5 * LANES + k],
                        box[6 * LANES + k],
                        box[7 * LANES + k],
                    )
                    cost[k] = leaf_cost(a0, b0, c0, d0, a1, b1, c1, d1, objective)
                    cost[LANES + k] = leaf_cost(
                        n0 - a0,
                        w0 - b0,
                        y0 - c0,
                        q0 - d0,
                        n1 - a1,
                        w1 - b1,
                        y1 - c1,
                        q1 - d1,
                        objective,
                    )
                side_a, side_b = i + corner // 2, j + corner % 2
                whole[side_a, side_b] = cost[LANES - 1]
                best = halved[side_a, side_b]
                for k in range(lanes):
                    best = min(best, cost[k] + cost[LANES + k])
                halved[side_a, side_b] = best
            for side in range(4):
                # Sides of cut a are halved by cut b (corners 0 + 1 and 2 + 3), and sides of b by a (0 + 2 and 1 + 3).
                one, other = (2 * side, 2 * side + 1) if side < 2 else (side - 2, side)
                target = halved_lanes[i + side if side < 2 else j + side - 2]
                cost, paired = costs[2 * LANES * one :], costs[2 * LANES * other :]
                for k in range(2 * lanes):
                    target[k] = min(target[k], cost[k] + paired[k])
