"""How noisy a test of each campaign would be: its unit variance v, so that n units give an estimate of variance v/n."""

from dataclasses import dataclass

import numpy as np

from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Evidence

_SPREAD, _SPREAD_TESTS = (
    0.5,
    2.0,
)  # the prior guess at the error of a predicted log v, and its weight in tests
_KURTOSIS = 10.0  # n units measure log v with a variance of about this over n
_NOISIER = (
    4.0  # than the logs: the guess at a test's variance when no test and no sample size says more
)


@dataclass(frozen=True, eq=False)
class Variances:
    """A log-normal belief about each campaign's unit variance."""

    expected: Floats
    spread: Floats  # the standard deviation of its logarithm
    units: Floats  # tested so far; 0 if untested


def unit_variances(evidence: Evidence, units_per_test: float) -> Variances:
    """Predict v from the observational variance by a line fitted to the tests, and refine it by a campaign's own.

    An experiment of unknown size is taken to have had `units_per_test` units.
    """
    tested, observed, paired = evidence.tested, evidence.observed, evidence.paired
    units = np.where(tested, np.nan_to_num(evidence.experiment_units, nan=units_per_test), 0.0)
    measured = np.log(np.where(tested, evidence.experiment_variance * units, 1.0))
    sized = ~np.isnan(evidence.observational_units)
    usual_size = (
        np.median(evidence.observational_units[sized]) if sized.any() else _NOISIER * units_per_test
    )
    from_logs = np.log(
        evidence.observational_variance * np.where(sized, evidence.observational_units, usual_size)
    )

    known = (
        measured[tested] if tested.any() else from_logs[observed] if observed.any() else np.zeros(1)
    )
    centre = np.full(len(units), known.mean())
    variance = np.full(len(units), _pooled(known - known.mean()))
    if paired.any():
        x, y = (
            from_logs[paired] - from_logs[paired].mean(),
            measured[paired] - measured[paired].mean(),
        )
        slope = np.clip((x @ y + 1) / (x @ x + 1), 0, 1.5)  # shrunk toward proportional
        centre[observed] = measured[paired].mean() + slope * (
            from_logs[observed] - from_logs[paired].mean()
        )
        variance[observed] = _pooled(y - slope * x)
    else:
        centre[observed], variance[observed] = from_logs[observed], _SPREAD**2
    own = variance * units / (variance * units + _KURTOSIS)
    return Variances(
        np.exp(centre + own * (measured - centre)), np.sqrt(variance * (1 - own)), units
    )


def _pooled(residual: Floats) -> float:
    return float(
        (residual @ residual + _SPREAD_TESTS * _SPREAD**2) / (len(residual) - 1 + _SPREAD_TESTS)
    )
