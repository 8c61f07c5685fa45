"""Measures, in one round, the series from which each estimand is worked out.

| estimand         | series                                                                   |
|------------------|--------------------------------------------------------------------------|
| mean, winsorized | effect and baseline of the outcome                                       |
| ratio            | the same for the numerator, then for the denominator                     |
| exposed          | effects on the outcome, on exposure, and on the outcome of the unexposed |
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.readout.contrasts import (
    BASELINE,
    EFFECT,
    Contrasts,
    Predicted,
    contrast,
    joined,
)
from liftloop.methods.readout.design import ReadoutDesign

Estimand = Literal["mean", "winsorized", "ratio", "exposed"]
Predictor = Callable[[Floats], Predicted | None]  # predicts the given values, if it can


class Measurement(NamedTuple):
    """One round's series, and the counts that add up over rounds, under their stored names."""

    contrasts: Contrasts
    totals: dict[str, float]


def measure(
    design: ReadoutDesign,
    estimand: Estimand,
    outcome: Floats,
    *,
    other: Floats | None,
    predict: Predictor | None,
    winsorize: float | None,
    ratio_surprise: float,
) -> Measurement:
    """Measures one round of one experiment.

    Args:
        design: A design whose status is "ok".
        estimand: What the series are for.
        outcome: A value for each usable row.
        other: For each usable row, the denominator of a ratio, or 1 if it was exposed.
        predict: The model that takes out noise, or None for the plain difference.
        winsorize: Cap the outcome at this quantile of its positive values.
        ratio_surprise: What the function of that name gives for the round.
    """
    buyers = _count_buyers(outcome)
    capped = 0
    if winsorize is not None:
        outcome, capped = _winsorized(outcome, winsorize)

    contrasts = _assisted_contrast(design, outcome, predict)
    exposed = int(np.count_nonzero(design.treated))
    if other is not None and estimand == "ratio":
        denominator = _assisted_contrast(design, other, predict)
        contrasts = joined([contrasts, denominator], series=[EFFECT, BASELINE])
    elif other is not None:
        exposure = contrast(design, other)
        unexposed_outcome = contrast(design, outcome * (1 - other))
        contrasts = joined([contrasts, exposure, unexposed_outcome], series=[EFFECT])
        exposed = int(np.count_nonzero(other[design.treated]))

    control_squares, treated_squares = design.weights.arm_squares
    totals = {
        "exposed": exposed,
        "buyers": buyers,
        "control_squares": design.units**2 * control_squares,
        "treated_squares": design.units**2 * treated_squares,
        "capped": capped,
        "left_out": design.left_out,
        "ratio_surprise": ratio_surprise,
    }
    return Measurement(contrasts=contrasts, totals=totals)


def _count_buyers(outcome: Floats) -> int:
    """The number of units that the outcome's variation rests on."""
    nonzero = int(np.count_nonzero(outcome))
    if 2 * nonzero > len(outcome):  # a 0/1 outcome that is nearly always 1 rests on as few units
        return int(np.count_nonzero(outcome != 1))
    return nonzero


def _winsorized(outcome: Floats, quantile: float) -> tuple[Floats, int]:
    """The capped outcome, and the number of units capped.

    The quantile is of positive outcomes only: where under 1% buy, the 99th percentile of all units
    is zero.
    """
    positive = outcome[outcome > 0]
    if not positive.size:
        return outcome, 0
    cap = np.quantile(positive, quantile)
    return np.minimum(outcome, cap), int(np.count_nonzero(positive > cap))


def _assisted_contrast(
    design: ReadoutDesign, values: Floats, predict: Predictor | None
) -> Contrasts:
    if predict is not None and np.ptp(values) > 0:
        return contrast(design, values, predict(values))
    return contrast(design, values)
