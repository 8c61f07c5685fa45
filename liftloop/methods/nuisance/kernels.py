"""Compiled inner loops of the basis and the batched fits.

Each runs on one thread and releases the interpreter lock.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Floats

kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

_MAX_DECAY = 40.0  # exp(-40) is lost when it is added to 1
_SQUARINGS = 7


@kernel
def _decay(size: float) -> float:
    """exp(-size) to 12 digits, floored at exp(-40).

    This is the Taylor polynomial of degree 11 at -size / 2**7, squared seven times. Unlike a
    library call, a polynomial can be vectorised.
    """
    x = min(size, _MAX_DECAY) * (-1 / 2**_SQUARINGS)
    tail = 1 / 720 + x * (
        1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800 + x * (1 / 39916800))))
    )
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * tail)))))
    for _ in range(_SQUARINGS):
        value *= value
    return value


@kernel
def to_probabilities(log_odds: Floats) -> Floats:
    """Overwrites log-odds with probabilities.

    Args:
        log_odds: Shape (models, rows). There may be at most 1,000 rows, because one log is taken
            of a product that has a factor of up to 2 for each.

    Returns:
        Each model's sum of log(1 + exp(log-odds)).
    """
    totals = np.empty(len(log_odds))
    for model in range(len(log_odds)):
        values = log_odds[model]
        # log(1 + exp(v)) = max(v, 0) + log(1 + exp(-|v|))
        positive_parts = 0.0
        product = 1.0
        for row in range(len(values)):
            value = values[row]
            decay = _decay(abs(value))
            positive_parts += max(value, 0.0)
            product *= 1 + decay
            values[row] = (1.0 if value > 0 else decay) / (1 + decay)
        totals[model] = positive_parts + np.log(product)
    return totals


@kernel
def add_exposed_rows(
    design: Floats,
    exposed_rows: NDArray[np.int32],
    bounds: NDArray[np.int32],
    campaigns: Codes,
    first_row: int,
    coefficients: Floats,
    sums: Floats,
) -> None:
    """Adds the logistic gradient and loss terms of each campaign's exposed rows to `sums`.

    Args:
        design: The design matrix. Columns beyond `width` are ignored.
        exposed_rows: The `indices` of the exposures, as a matrix of compressed columns.
        bounds: That matrix's `indptr`.
        campaigns: The columns of that matrix to use.
        first_row: Earlier rows are skipped.
        coefficients: Shape (campaigns, models, width).
        sums: Shape (campaigns, models, width + 1): the sum of probability times design row, and
            last that of log(1 + odds).
    """
    width = coefficients.shape[2]
    for index in range(len(campaigns)):
        campaign = campaigns[index]
        for entry in range(bounds[campaign], bounds[campaign + 1]):
            if exposed_rows[entry] < first_row:
                continue
            features = design[exposed_rows[entry]]
            for model in range(coefficients.shape[1]):
                weights = coefficients[index, model]
                out = sums[index, model]
                log_odds = 0.0
                for column in range(width):
                    log_odds += weights[column] * features[column]
                decay = _decay(abs(log_odds))
                chance = (1.0 if log_odds > 0 else decay) / (1 + decay)
                for column in range(width):
                    out[column] += chance * features[column]
                out[width] += max(log_odds, 0.0) + np.log(1 + decay)


@kernel
def write_spline(
    position: Floats, shift: float, knots: Floats, mixing: Floats, out: Floats, first: int
) -> None:
    """Writes mixtures of a covariate's terms to the rows of `out`, from row `first` on.

    The terms are a constant, the position, log(position + shift) if `shift` is positive, and the
    bends of a natural cubic spline in the last of those. `mixing` has a row of weights on the terms
    for each mixture.
    """
    rows = len(position)
    first_bend = 3 if shift > 0 else 2
    terms = np.empty((mixing.shape[1], rows))
    for row in range(rows):
        terms[0, row] = 1.0
        terms[1, row] = position[row]
    if shift > 0:
        for row in range(rows):
            terms[2, row] = np.log(position[row] + shift)

    # A bend is its knot's truncated cubic less the penultimate knot's, and so ends in a line.
    for bend in range(len(terms) - first_bend):
        knot = knots[bend]
        penultimate = knots[-2]
        last = knots[-1]
        knot_scale = 1 / (last - knot)
        penultimate_scale = 1 / (last - penultimate)
        axis = terms[first_bend - 1]
        term = terms[first_bend + bend]
        for row in range(rows):
            past_knot = max(axis[row] - knot, 0.0)
            past_penultimate = max(axis[row] - penultimate, 0.0)
            past_last = max(axis[row] - last, 0.0)
            knot_cube = past_knot * past_knot * past_knot
            last_cube = past_last * past_last * past_last
            knot_cubic = (knot_cube - last_cube) * knot_scale
            penultimate_cube = past_penultimate * past_penultimate * past_penultimate
            term[row] = knot_cubic - (penultimate_cube - last_cube) * penultimate_scale

    for mixture in range(len(mixing)):
        column = out[first + mixture]
        for row in range(rows):
            column[row] = mixing[mixture, 0]
        for index in range(1, len(terms)):
            weight = mixing[mixture, index]
            term = terms[index]
            if weight != 0:
                for row in range(rows):
                    column[row] += weight * term[row]


# Compiled without `fastmath`, which assumes that every value is finite.
@numba.njit(cache=True, nogil=True, error_model="numpy")
def to_positions(values: Floats, low: float, high: float, fill: float) -> Floats:
    """Puts values on a scale from 0 at `low` to 1 at `high`, which is flat outside.

    Values that are not finite count as `fill`.
    """
    position = np.empty(len(values))
    for row in range(len(values)):
        value = values[row] if abs(values[row]) < np.inf else fill
        position[row] = (min(max(value, low), high) - low) / (high - low)
    return position
