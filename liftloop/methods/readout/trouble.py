"""When not to trust a readout, judged from counts that add up over rounds.

`totals` holds `units`, `rounds` and the counts of `series.measure`, as numbers for one campaign or
as arrays for many.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from liftloop.methods.balance import FALSE_ALARM_RATE, counted_sample_ratio, sample_ratio
from liftloop.schemas.statuses import Status

MOST_SURPRISE = 1e200  # stands for a p-value of zero, and still adds up without overflow

_MAX_LEFT_OUT = 0.05  # as a share of all rows
_MIN_BUYERS = 10  # expected in each of two equal arms
_LOPSIDED_BUYERS = 40  # needed besides, when one arm is far smaller than the other
_COMMON_RATE = 0.5  # an outcome that is nonzero this often does not rest on a few buyers
# Welch's 95% interval misses on one side with about 2.5% + 8.5% times the error's skewness.
_MAX_WELCH_SKEWNESS = 0.25


def ratio_surprise(treated: Any, probability: Any, cluster: Any, count: Any = None) -> float:
    """One over the p-value of the arms' sizes under the planned probabilities; 1 without a plan."""
    if probability is None:
        return 1.0
    if count is None:
        p_value = sample_ratio(treated, probability, cluster=cluster).p_value
    else:
        p_value = counted_sample_ratio(treated, probability, count).p_value
    return 1 / max(p_value, 1 / MOST_SURPRISE)


def design_trouble(totals: Mapping[str, Any]) -> dict[Status, Any]:
    """Tells whether each status applies that concerns the design, and so every method.

    The arms' sizes are judged by the harmonic mean of the rounds' p-values. It stays valid when a
    kept holdout repeats one imbalance, and does not alarm more as rounds add up.
    """
    harmonic_mean_p = totals["rounds"] / totals["ratio_surprise"]
    all_rows = totals["left_out"] + totals["units"]
    return {
        "sample_ratio_mismatch": harmonic_mean_p < FALSE_ALARM_RATE,
        "strata_left_out": totals["left_out"] > _MAX_LEFT_OUT * all_rows,
    }


def too_skewed_for_welch(skewness: Any) -> Any:
    """Tells whether a tail of Welch's 95% interval would miss clearly more than 4% of the time.

    The error's skewness is that of both arms together, so it does not depend on which of them the
    big spenders fell in.
    """
    return np.abs(skewness) > _MAX_WELCH_SKEWNESS


def few_buyers(totals: Mapping[str, Any]) -> Any:
    """Tells whether the smaller arm would hold few buyers if there were no effect.

    Its real count would flag just the high results. An arm's size is its effective one (Kish),
    which a large round or stratum with a handful of controls pulls down. Between equal arms the
    skew of spend cancels. Unequal arms need more buyers, as the square of their imbalance.
    """
    rate = totals["buyers"] / totals["units"]
    control = totals["control_squares"]
    treated = totals["treated_squares"]
    imbalance = (control - treated) / (control + treated)
    needed = _MIN_BUYERS + _LOPSIDED_BUYERS * imbalance**2
    expected = rate * totals["units"] ** 2.0 / np.maximum(control, treated)
    return (expected < needed) & (rate < _COMMON_RATE)
