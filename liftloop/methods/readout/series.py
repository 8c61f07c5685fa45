"""Measures, in one round, the series from which each estimand is worked out.

| estimand         | series                                                                   |
|------------------|--------------------------------------------------------------------------|
| mean, winsorized | effect and baseline of the outcome                                       |
| ratio            | the same for the numerator, then for the denominator                     |
| exposed          | effects on the outcome, on exposure, and on the outcome of the unexposed |

The shared series of `shared_spread` follows these, and for `adjusted` then its gap in spread. Both
are of the outcome, or for a ratio of the numerator less what the denominator leads one to expect.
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
from liftloop.methods.readout.shared_spread import (
    Term,
    is_skewed,
    moment_totals,
    shared_series,
    spread_gap,
)

Estimand = Literal["mean", "winsorized", "ratio", "exposed"]
Method = Literal["difference", "adjusted"]
Predictor = Callable[[Floats], Predicted | None]  # predicts the given values, if it can


class Measurement(NamedTuple):
    """What one round adds.

    Attributes:
        contrasts: The estimand's series.
        following: Those of `shared_spread`.
        totals: The counts that add up over rounds, under their stored names.
    """

    contrasts: Contrasts
    following: list[Contrasts]
    totals: dict[str, float]


def measure(
    design: ReadoutDesign,
    estimand: Estimand,
    outcome: Floats,
    *,
    method: Method,
    other: Floats | None,
    predict: Predictor | None,
    winsorize: float | None,
    ratio_surprise: float,
    only_round: bool = False,
) -> Measurement:
    """Measures one round of one experiment.

    Args:
        design: A design whose status is "ok".
        estimand: What the series are for.
        outcome: A value for each usable row.
        method: The method that they are for.
        other: For each usable row, the denominator of a ratio, or 1 if it was exposed.
        predict: The model that takes out noise, if there is one.
        winsorize: Cap the outcome at this quantile of its positive values.
        ratio_surprise: What the function of that name gives for the round.
        only_round: Whether no other round will join it. The gap in spread is then measured only if
            it will be read.
    """
    buyers = _count_buyers(design, outcome)
    capped = 0
    if winsorize is not None:
        outcome, capped = _winsorized(outcome, winsorize)

    predicted = _predictions(outcome, predict)
    contrasts = contrast(design, outcome, predicted)
    influence = contrasts.influence[EFFECT]
    terms = [Term(1.0, outcome, predicted)]
    exposed = design.units_where(design.treated)
    if other is not None and estimand == "ratio":
        predicted = _predictions(other, predict)
        denominator = contrast(design, other, predicted)
        contrasts = joined([contrasts, denominator], series=[EFFECT, BASELINE])
        overall_ratio = design.of_all_units(outcome).sum() / (
            design.of_all_units(other).sum() or np.inf
        )
        influence = influence - overall_ratio * denominator.influence[EFFECT]
        terms.append(Term(-overall_ratio, other, predicted))
    elif other is not None:
        exposure = contrast(design, other)
        unexposed_outcome = contrast(design, outcome * (1 - other))
        contrasts = joined([contrasts, exposure, unexposed_outcome], series=[EFFECT])
        exposed = int(np.count_nonzero(other[design.treated]))

    shared = shared_series(design, influence)
    moments = moment_totals(shared)
    following = [shared]
    if method == "adjusted" and (not only_round or is_skewed(moments, design.units)):
        following.append(spread_gap(design, terms))

    control_squares, treated_squares = design.weights.arm_squares
    totals = {
        "exposed": exposed,
        "buyers": buyers,
        "control_squares": design.units**2 * control_squares,
        "treated_squares": design.units**2 * treated_squares,
        "capped": capped,
        "left_out": design.left_out,
        "ratio_surprise": ratio_surprise,
        **moments,
    }
    return Measurement(contrasts=contrasts, following=following, totals=totals)


def _count_buyers(design: ReadoutDesign, outcome: Floats) -> int:
    """The number of units that the outcome's variation rests on."""
    nonzero = design.units_where(outcome)
    if 2 * nonzero > design.units:  # a 0/1 outcome that is nearly always 1 rests on as few units
        return design.units_where(outcome != 1)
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


def _predictions(values: Floats, predict: Predictor | None) -> Predicted | None:
    return predict(values) if predict is not None and np.ptp(values) > 0 else None
