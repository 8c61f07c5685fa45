"""Compiled inner loops of the basis and the batched fits. Each runs on one thread and releases the interpreter lock."""

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@kernel
def _decay(size: float) -> float:
    """exp(-size) to 12 digits, floored at exp(-40). Unlike a library call, a polynomial can be vectorised."""
    x = min(size, 40.0) * (-1 / 128)
    tail = 1 / 720 + x * (
        1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800 + x * (1 / 39916800))))
    )
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * tail)))))
    for _ in range(7):
        value *= value
    return value


@kernel
def to_probabilities(log_odds: Floats) -> Floats:
    """Overwrites log-odds with probabilities, and returns each row's sum of log(1 + exp(log-odds)).

    Logs are taken of products, whose factors are at most 2: so there may be at most 1,000 columns.
    """
    totals = np.empty(len(log_odds))
    for model in range(len(log_odds)):
        values = log_odds[model]
        positive, product = 0.0, 1.0
        for row in range(len(values)):
            value = values[row]
            decay = _decay(abs(value))
            positive += max(value, 0.0)
            product *= 1 + decay
            values[row] = (1.0 if value > 0 else decay) / (1 + decay)
        totals[model] = positive + np.log(product)
    return totals


@kernel
def add_listed_rows(
    design: Floats,
    rows: NDArray[np.int32],
    bounds: NDArray[np.int32],
    campaigns: NDArray[np.intp],
    first: int,
    coefficients: Floats,
    sums: Floats,
) -> None:
    """Adds to `sums` the logistic gradient and loss terms of each campaign's exposed rows, from row `first` on."""
    width = coefficients.shape[2]
    for campaign in range(len(campaigns)):
        for position in range(bounds[campaigns[campaign]], bounds[campaigns[campaign] + 1]):
            if rows[position] < first:
                continue
            features = design[rows[position]]
            for model in range(coefficients.shape[1]):
                weights, out = coefficients[campaign, model], sums[campaign, model]
                value = 0.0
                for column in range(width):
                    value += weights[column] * features[column]
                decay = _decay(abs(value))
                chance = (1.0 if value > 0 else decay) / (1 + decay)
                for column in range(width):
                    out[column] += chance * features[column]
                out[width] += max(value, 0.0) + np.log(1 + decay)


@kernel
def write_spline(
    position: Floats, shift: float, knots: Floats, mixing: Floats, out: Floats, first: int
) -> None:
    """Writes mixtures of a covariate's terms to the rows of `out`, from row `first` on.

    The terms are a constant, the position, its log if `shift` is positive, and the bends of a natural cubic spline.
    """
    rows, trends = len(position), 3 if shift > 0 else 2
    terms = np.empty((mixing.shape[1], rows))
    for row in range(rows):
        terms[0, row], terms[1, row] = 1.0, position[row]
    if shift > 0:
        for row in range(rows):
            terms[2, row] = np.log(position[row] + shift)
    for bend in range(len(terms) - trends):
        knot, penultimate, last = knots[bend], knots[-2], knots[-1]
        own, final = 1 / (last - knot), 1 / (last - penultimate)
        scale, term = terms[trends - 1], terms[trends + bend]
        for row in range(rows):
            a, b, c = (
                max(scale[row] - knot, 0.0),
                max(scale[row] - penultimate, 0.0),
                max(scale[row] - last, 0.0),
            )
            term[row] = (a * a * a - c * c * c) * own - (b * b * b - c * c * c) * final
    for index in range(len(mixing)):
        column = out[first + index]
        for row in range(rows):
            column[row] = mixing[index, 0]
        for source in range(1, len(terms)):
            weight, term = mixing[index, source], terms[source]
            if weight != 0:
                for row in range(rows):
                    column[row] += weight * term[row]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def to_positions(values: Floats, low: float, high: float, fill: float) -> Floats:
    """Values on a scale from 0 at `low` to 1 at `high`, and flat outside. Those that are not finite count as `fill`."""
    position = np.empty(len(values))
    for row in range(len(values)):
        value = values[row] if abs(values[row]) < np.inf else fill
        position[row] = (min(max(value, low), high) - low) / (high - low)
    return position
