"""How well the plug-in model orders held-out rows: its uplift curve and its calibration."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.targeting.held_out import HeldOutMean, HeldOutRows
from liftloop.methods.trial import with_interval

CURVE_POINTS = 20

_CALIBRATION_Z = 2  # a slope counts only if it is more standard errors above zero than this
_ROUNDING_VARIANCE = 1e-18  # predictions whose relative variance is smaller are all the same


class _CurveRow(NamedTuple):
    """A row of `Targeting.curve`. The fields' names are its columns."""

    treated_share: float
    gain: float
    se: float
    targeting_gain: float
    targeting_se: float


def uplift_curve(held_out: HeldOutRows, ranks: Floats, predicted_gain: Floats) -> pd.DataFrame:
    """Values treating the top of the ranking, at evenly spaced shares of the rows.

    Args:
        held_out: The outcomes to value it on.
        ranks: Each row's place in the ranking, from 0 to 1, as a nested array.
        predicted_gain: Each row's cross-validated prediction, net of cost.

    Returns:
        For each `treated_share`, the `gain` per unit and its lead over treating as many at random
        (`targeting_gain`).
    """
    rows = [_CurveRow(treated_share=0.0, gain=0.0, se=0.0, targeting_gain=0.0, targeting_se=0.0)]
    shares = np.arange(1, CURVE_POINTS + 1) / CURVE_POINTS
    gains_at_cutoff = np.quantile(predicted_gain, 1 - shares)
    for share, gain_at_cutoff in zip(shares, gains_at_cutoff, strict=True):
        nested_treat = np.where(ranks > 1 - share, 1.0, 0.0)
        treat = held_out.cross_validated(nested_treat)
        # The cut-off is a sample quantile: a row that enters pushes out one at the cut-off.
        influence = treat * (held_out.gain - gain_at_cutoff)
        gain = held_out.mean(nested_treat * held_out.gain, influence)
        if share < 1:
            lead = held_out.mean(
                (nested_treat - treat.mean()) * held_out.gain, influence - share * held_out.gain
            )
        else:
            lead = HeldOutMean(estimate=0.0, se=0.0)
        rows.append(
            _CurveRow(
                treated_share=share,
                gain=gain.estimate,
                se=gain.se,
                targeting_gain=lead.estimate,
                targeting_se=lead.se,
            )
        )
    return with_interval(pd.DataFrame(rows), "gain")


def calibration_slope(held_out: HeldOutRows, predicted: Floats, effect: Floats) -> float:
    """The slope of held-out effects on predicted ones within folds, shrunk to between 0 and 1.

    Args:
        held_out: The rows and their folds.
        predicted: Each row's cross-validated predicted effect.
        effect: Each row's doubly robust effect.
    """
    folds = held_out.folds
    fold_means = np.bincount(folds, predicted) / np.maximum(np.bincount(folds), 1)
    centred = predicted - fold_means[folds]
    predicted_variance = centred @ centred / len(centred)
    if predicted_variance <= _ROUNDING_VARIANCE * np.mean(predicted**2):
        return 0.0

    slope = centred @ effect / len(centred) / predicted_variance
    if not slope > 0:
        return 0.0
    residuals = effect - effect.mean() - slope * centred
    slope_variance = held_out.trial.variance(centred * residuals / predicted_variance)
    shrunk = slope - _CALIBRATION_Z**2 * slope_variance / slope
    return float(np.clip(shrunk, 0, 1))
