"""Effects in the principal strata of a binary response that treatment never stops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.heterogeneity.repeats import Repeat, RepeatEstimates
from liftloop.methods.trial import CONTROL, TREATED, Trial

RESPONDER_STRATA = ("moved_responders", "always_responders", "never_responders")

# A stratum's effect is divided by its share, so it has no useful interval unless that share is
# this large, and this many standard errors above zero.
_MIN_SHARE = 1e-4
_MIN_SHARE_Z = 3

# Monotonicity is refuted when at least this many rows are predicted to respond less if treated,
# and their response does fall by more than this many standard errors.
_MIN_LOWERED_ROWS = 100
_REFUTING_Z = 2.5


class _PrincipalScore(NamedTuple):
    """Each row's chance of being in a stratum, and the correction for that chance's error."""

    chance: Floats
    correction: Floats


def responder_effects(trial: Trial, repeat: Repeat, response: Floats) -> RepeatEstimates:
    """Estimates the effect in each of `RESPONDER_STRATA`; unknown where the stratum is rare.

    That effect is E[p(X) τ(X)] / E[p(X)], where p is the stratum's principal score under
    monotonicity and τ the effect given the covariates.
    """
    predicted = repeat.predicted_response
    residuals = _weighted_residuals(repeat, response)
    moved = _PrincipalScore(
        chance=predicted[TREATED] - predicted[CONTROL],
        correction=residuals[TREATED] - residuals[CONTROL],
    )
    always = _PrincipalScore(chance=predicted[CONTROL], correction=residuals[CONTROL])
    never = _PrincipalScore(chance=1 - predicted[TREATED], correction=-residuals[TREATED])

    outcomes = repeat.outcomes
    predicted_effect = outcomes.predicted[TREATED] - outcomes.predicted[CONTROL]
    estimates = RepeatEstimates.unknown(len(RESPONDER_STRATA))
    for index, stratum in enumerate((moved, always, never)):
        membership = stratum.chance + stratum.correction
        share = membership.mean()
        share_se = np.sqrt(trial.variance(membership - share))
        if share > max(_MIN_SHARE_Z * share_se, _MIN_SHARE):
            numerator = stratum.chance * outcomes.effect + predicted_effect * stratum.correction
            effect = numerator.mean() / share
            estimates.values[index] = effect
            estimates.variances[index] = trial.variance((numerator - effect * membership) / share)
    return estimates


def refutes_monotonicity(trial: Trial, repeats: Sequence[Repeat], response: Floats) -> bool:
    """Whether treatment clearly lowers the response of some rows, in the median repeat."""
    z_scores = [_monotonicity_z(trial, repeat, response) for repeat in repeats]
    return bool(np.median(z_scores) < -_REFUTING_Z)


def _monotonicity_z(trial: Trial, repeat: Repeat, response: Floats) -> float:
    """The z-score of the effect on the response where that is predicted to be negative."""
    predicted = repeat.predicted_response
    lowered = predicted[TREATED] < predicted[CONTROL]
    if np.count_nonzero(lowered) < _MIN_LOWERED_ROWS:
        return 0.0
    residuals = _weighted_residuals(repeat, response)
    effect = predicted[TREATED] + residuals[TREATED] - predicted[CONTROL] - residuals[CONTROL]
    effect_if_lowered = np.where(lowered, effect, 0.0)
    mean = effect_if_lowered.mean()
    se = np.sqrt(trial.variance(effect_if_lowered - mean))
    return float(mean / se) if se else 0.0


def _weighted_residuals(repeat: Repeat, response: Floats) -> Floats:
    """The response's residuals over the chance of the row's arm, by arm and row."""
    return repeat.outcomes.inverse_chance * (response - repeat.predicted_response)
