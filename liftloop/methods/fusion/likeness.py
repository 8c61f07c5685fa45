"""Whether each test describes the same people, period and scale as its campaign's logs."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd


class _Tolerance(NamedTuple):
    """A ratio of means must be beyond `large`, and beyond `certain` by more than chance."""

    large: float
    certain: float


_ONE_TEST = _Tolerance(large=math.log(1.25), certain=math.log(1.1))
_ALL_TESTS = _Tolerance(large=math.log(1.1), certain=math.log(1.03))
_CHANCE_Z = 3.0
_CLEAR_Z = 5.0  # the logs' mean is divided by only if it is this many standard errors above zero
_SMALLEST_RATIO = 0.01
_UNLIKE_SHARE = 0.25  # of a test's weight, in rounds whose people differed


class Likeness(NamedTuple):
    """What comparing found, for each campaign.

    Attributes:
        status: `different_people`, `different_period`, `different_scale`, or null.
        ratio: The mean outcome that the test implies for the logs, over the one they have.
        only_together: Whether it took all tests together to show that the ratio is not 1.
        of_the_exposed: Whether the test's people are like the logs' exposed, and not like all.
    """

    status: pd.Series
    ratio: pd.Series
    only_together: pd.Series
    of_the_exposed: pd.Series


def compare(tests: pd.DataFrame, logs: pd.DataFrame, same_weeks: pd.Series) -> Likeness:
    """Compares the tests' people and mean outcomes with the logs'.

    A test may resemble all units of the logs, or only those that the campaign reaches.

    Args:
        tests: `estimate`, `baseline` and `control_mean`, each with its variance, and `reach`. A
            test that is not to be compared has NaN.
        logs: The columns of the output `test_logs`, row for row.
        same_weeks: Whether those logs are of the test's own weeks.
    """
    holds_the_exposed = logs["holdout_mean"].notna()
    unlike_all = logs["unlike_all"] > _UNLIKE_SHARE
    unlike_exposed = (logs["unlike_exposed"] > _UNLIKE_SHARE) & ~holds_the_exposed
    other_people = unlike_all & unlike_exposed & tests["estimate"].notna()

    to_all = _against_all(tests, logs)
    to_exposed = _against_exposed(tests, logs)
    is_closer = to_exposed["log"].abs() < to_all["log"].abs()
    use_exposed = ~unlike_exposed & (unlike_all | is_closer | holds_the_exposed)
    gaps = to_all.mask(use_exposed, to_exposed, axis=0)

    alone = _differs(gaps)
    together = _differ_together(gaps.mask(other_people, axis=0))
    other_mean = alone | together
    status = pd.Series(np.nan, tests.index, dtype="str")
    status = status.mask(other_mean, "different_period")
    status = status.mask(other_mean & same_weeks, "different_scale")
    return Likeness(
        status=status.mask(other_people, "different_people"),
        ratio=np.exp(gaps["log"]),
        only_together=together & ~alone,
        of_the_exposed=use_exposed & (holds_the_exposed | unlike_all | _differs(to_all)),
    )


def _against_all(tests: pd.DataFrame, logs: pd.DataFrame) -> pd.DataFrame:
    """The logs' mean is the control mean, plus the effect on those of them who were exposed."""
    share = logs["exposed_share"]
    logged = logs["all.baseline"] + share * logs["exposed.estimate"]
    least = tests["control_mean"] + share * tests["estimate"]
    # If the reach is unknown, the estimate may be diluted by as much as the logs' mean is.
    most = (tests["control_mean"] + tests["estimate"]).where(tests["reach"].isna(), least)
    implied = logged.clip(np.minimum(least, most), np.maximum(least, most)).where(least.notna())
    variance = tests["control_mean_variance"] + share**2 * tests["variance"]
    return _log_ratio(implied, variance, logged, logs["all.baseline_variance"])


def _against_exposed(tests: pd.DataFrame, logs: pd.DataFrame) -> pd.DataFrame:
    """Compares the means of the exposed, or the holdouts' own if the logs can tell them apart."""
    of_exposed = _log_ratio(
        tests["baseline"] + tests["estimate"],
        tests["baseline_variance"] + tests["variance"],
        logs["exposed.baseline"] + logs["exposed.estimate"],
        logs["exposed.variance"],
    )
    variance = tests["control_mean_variance"]
    of_holdouts = _log_ratio(tests["control_mean"], variance, logs["holdout_mean"], variance)
    return of_exposed.mask(logs["holdout_mean"].notna(), of_holdouts, axis=0)


def _log_ratio(
    tested: pd.Series, tested_variance: pd.Series, logged: pd.Series, logged_variance: pd.Series
) -> pd.DataFrame:
    """The `log` of the test's mean over the logs', and the standard error that each adds."""
    logged = logged.where(logged > _CLEAR_Z * np.sqrt(logged_variance))
    ratio = (tested / logged).clip(lower=_SMALLEST_RATIO)
    columns = {
        "log": np.log(ratio),
        "test_se": np.sqrt(tested_variance) / (ratio * logged),
        "logs_se": np.sqrt(logged_variance) / logged,
    }
    return pd.DataFrame(columns)


def _differs(gaps: pd.DataFrame) -> pd.Series:
    chance = _CHANCE_Z * np.hypot(gaps["test_se"], gaps["logs_se"])
    return gaps["log"].abs() > np.maximum(_ONE_TEST.large, _ONE_TEST.certain + chance)


def _differ_together(gaps: pd.DataFrame) -> pd.Series:
    """Marks the tests that may share a gap which most tests show, though none need show it alone.

    Tests of the same weeks share the logs' error, so that does not average out.
    """
    known = gaps.dropna()
    typical = known["log"].median()
    along = np.sign(typical) * gaps["log"]
    if len(known) > 1 and abs(typical) > _ALL_TESTS.large:
        variance = (known["test_se"] ** 2).median() * np.pi / 2 / len(known)  # of a median
        chance = _CHANCE_Z * math.sqrt(variance + known["logs_se"].median() ** 2)
        agreeing = along + 2 * gaps["test_se"] > abs(typical) / 2
        if abs(typical) > _ALL_TESTS.certain + chance:
            return agreeing
    return pd.Series(False, gaps.index)
