"""How noisy a test of each campaign would be.

That is its *unit variance* v: a test of n units gives an estimate of variance v / n.
"""

from dataclasses import dataclass

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.evidence import Evidence

_PRIOR_LOG_SD = 0.5  # the prior guess at the error of a predicted log v
_PRIOR_TESTS = 2.0  # the weight of that guess, in tests
_KURTOSIS = 10.0  # n units measure log v with a variance of about this over n
_MAX_SLOPE = 1.5  # of log v in the tests against log v in the logs
# A test is guessed to have this multiple of the logs' variance, if no test or sample size says.
_TEST_OVER_LOGS = 4.0


@dataclass(frozen=True, eq=False)
class Variances:
    """A log-normal belief about each campaign's unit variance.

    Attributes:
        expected: The best guess.
        log_sd: The standard deviation of its logarithm.
        tested_units: The units in the campaign's tests so far; 0 if it is untested.
    """

    expected: Floats
    log_sd: Floats
    tested_units: Floats


def unit_variances(evidence: Evidence, units_per_test: float) -> Variances:
    """Predicts v from the logs by a line fitted to the tests, and refines it by a campaign's own.

    An experiment of unknown size is taken to have had `units_per_test` units.
    """
    tested = evidence.tested
    observed = evidence.observed
    paired = evidence.paired
    units = np.where(tested, np.nan_to_num(evidence.experiment_units, nan=units_per_test), 0.0)
    # Everything below is log v.
    from_tests = np.log(np.where(tested, evidence.experiment_variance * units, 1.0))
    from_logs = np.log(evidence.observational_variance * _logged_units(evidence, units_per_test))

    # A campaign without logs is predicted by the mean of the others.
    if tested.any():
        known = from_tests[tested]
    elif observed.any():
        known = from_logs[observed]
    else:
        known = np.zeros(1)
    predicted = np.full(len(units), known.mean())
    error_variance = np.full(len(units), _residual_variance(known - known.mean()))

    if paired.any():
        logs_mean = from_logs[paired].mean()
        tests_mean = from_tests[paired].mean()
        logs = from_logs[paired] - logs_mean
        tests = from_tests[paired] - tests_mean
        # The added ones shrink the slope toward 1, at which the two variances are in proportion.
        slope = np.clip((logs @ tests + 1) / (logs @ logs + 1), 0, _MAX_SLOPE)
        predicted[observed] = tests_mean + slope * (from_logs[observed] - logs_mean)
        error_variance[observed] = _residual_variance(tests - slope * logs)
    else:
        predicted[observed] = from_logs[observed]
        error_variance[observed] = _PRIOR_LOG_SD**2

    own_share = error_variance * units / (error_variance * units + _KURTOSIS)
    return Variances(
        expected=np.exp(predicted + own_share * (from_tests - predicted)),
        log_sd=np.sqrt(error_variance * (1 - own_share)),
        tested_units=units,
    )


def _logged_units(evidence: Evidence, units_per_test: float) -> Floats:
    """The units behind each observational estimate, or a usual number where that is unknown."""
    units = evidence.observational_units
    known = ~np.isnan(units)
    usual = np.median(units[known]) if known.any() else _TEST_OVER_LOGS * units_per_test
    return np.where(known, units, usual)


def _residual_variance(residual: Floats) -> float:
    """The variance of centred residuals, pooled with the prior guess."""
    sum_of_squares = residual @ residual + _PRIOR_TESTS * _PRIOR_LOG_SD**2
    return float(sum_of_squares / (len(residual) - 1 + _PRIOR_TESTS))
