"""Reads the pooled logs: estimates, intervals, statuses, and sensitivity to hidden confounding."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Floats, ratio
from liftloop.methods.intervals import t_quantile
from liftloop.methods.observational.rounds import AVERAGES, COUNTS, first_status
from liftloop.methods.observational.scores import BASELINE, EFFECT
from liftloop.methods.pooling import Pool

# The least that each group needs for a normal interval to hold.
MIN_UNITS = 20
MIN_BUYERS = 10  # units whose outcome is not zero, where those are the minority

# The measures of the table `confounding`.
CONFOUNDING = (
    "strength_to_erase",
    "strength_to_doubt",
    "covariates_outcome_share",
    "covariates_exposure_share",
    "bias_scale",
)

# Columns of the pool's summary by name, with a value for each campaign.
_Pooled = dict[str, Floats]


def read_pool(
    pool: Pool, reasons: pd.DataFrame, max_unmatched: float, level: float = 0.95
) -> pd.DataFrame:
    """Reads each campaign's estimate out of the pool.

    Args:
        pool: Rounds that were added as `round_estimates` gives them.
        reasons: `campaign_id` and `status`, which says why a campaign is not in the pool.
        max_unmatched: The largest share of units without a counterpart that is still "ok".
        level: The confidence level.

    Returns:
        A row for each campaign in the pool or in `reasons`, in order of `campaign_id`: the effect
        with its interval and status, the baseline, counts, and the columns of `CONFOUNDING`.
    """
    summary = pool.summary(EFFECT)
    baseline = pool.summary(BASELINE)
    pooled = _pooled_numbers(summary)
    no_variation = pooled["variance"] <= 0
    estimate = np.where(no_variation, np.nan, pooled["estimate"])
    variance = np.where(no_variation, np.nan, pooled["variance"])
    se = np.sqrt(variance)
    margin = se * t_quantile(level, pooled["df"])
    table = pd.DataFrame(
        {
            "campaign_id": summary["campaign_id"],
            "estimate": estimate,
            "se": se,
            "ci_low": estimate - margin,
            "ci_high": estimate + margin,
            "status": _statuses(pooled, no_variation, max_unmatched),
            "variance": variance,
            "df": pooled["df"],
            "baseline": baseline["estimate"],
            "baseline_variance": baseline["variance"],
            "units": pooled["rows"],
            "exposed_units": pooled["exposed_units"],
            "rounds": pooled["rounds"],
            "last_round": summary["last_round"],
            **_confounding(pooled, estimate, margin),
        }
    )
    absent = reasons.loc[~reasons["campaign_id"].isin(table["campaign_id"])]
    if len(absent):
        absent = absent[["campaign_id", "status"]].assign(units=0, exposed_units=0, rounds=0)
        table = pd.concat([table, absent], ignore_index=True)
    dtypes = {"units": "int64", "exposed_units": "int64", "rounds": "int64", "status": "str"}
    return table.astype(dtypes).sort_values("campaign_id", ignore_index=True)


def mark_overlap(quality: pd.DataFrame, max_unmatched: float) -> pd.DataFrame:
    """A round's fit quality, with the status `poor_overlap` where that round alone earns it."""
    poor = _has_poor_overlap(quality, quality["units"], max_unmatched)
    return quality.assign(status=quality["status"].mask(poor, "poor_overlap"))


def _pooled_numbers(summary: pd.DataFrame) -> _Pooled:
    """The summary's numbers as arrays, with weighted totals turned back into averages."""
    names = ["estimate", "variance", "df", "rounds", "weight", *COUNTS, *AVERAGES]
    if summary.empty:  # an empty pool does not know the names of its totals
        return {name: np.empty(0) for name in names}
    pooled = {name: summary[name].to_numpy(float) for name in names}
    for name in AVERAGES:
        pooled[name] = pooled[name] / pooled["weight"]
    return pooled


def _statuses(pooled: _Pooled, no_variation: Flags, max_unmatched: float) -> NDArray[np.str_]:
    units = pooled["rows"]
    smaller_group = np.minimum(pooled["exposed_units"], units - pooled["exposed_units"])
    buyers_are_minority = 2 * (pooled["buyers0"] + pooled["buyers1"]) < units
    fewer_buyers = np.minimum(pooled["buyers0"], pooled["buyers1"])
    return first_status(
        {
            "no_variation": no_variation,
            "small_group": smaller_group < MIN_UNITS,
            "poor_overlap": _has_poor_overlap(pooled, units, max_unmatched),
            "few_buyers": buyers_are_minority & (fewer_buyers < MIN_BUYERS),
            "propensity_not_converged": pooled["unconverged"] > 0,
        }
    )


def _has_poor_overlap(fits: _Pooled | pd.DataFrame, units: Floats, max_unmatched: float) -> Flags:
    """Whether many units have no counterpart in the other group, or a few outweigh their group."""
    exposed_units = fits["exposed_units"]
    return np.asarray(
        (fits["unmatched_share"] > max_unmatched)
        | _rests_on_few_units(fits["effective_exposed"], exposed_units)
        | _rests_on_few_units(fits["effective_unexposed"], units - exposed_units)
    )


def _rests_on_few_units(effective_units: Floats, units: Floats) -> Flags:
    """Whether uneven weights leave a group worth a handful of units, and under half its size."""
    return (effective_units < MIN_UNITS) & (2 * effective_units < units)


def _confounding(pooled: _Pooled, estimate: Floats, margin: Floats) -> dict[str, Floats]:
    """How strong a hidden confounder would have to be, and how strong the covariates are."""
    bias_scale = np.sqrt(pooled["residual_variance"] * pooled["representer"])
    interval_to_zero = np.maximum(np.abs(estimate) - margin, 0)
    outcome_share = 1 - ratio(pooled["residual_variance"], pooled["outcome_variance"])
    exposure_share = 1 - pooled["plain_representer"] / pooled["representer"]
    return {
        "strength_to_erase": _robustness_value(np.abs(estimate), bias_scale),
        "strength_to_doubt": _robustness_value(interval_to_zero, bias_scale),
        "covariates_outcome_share": np.maximum(outcome_share, 0),
        "covariates_exposure_share": np.maximum(exposure_share, 0),
        "bias_scale": bias_scale,
    }


def _robustness_value(bias: Floats, scale: Floats) -> Floats:
    """The strength of a confounder, on both outcome and exposure, that could cause `bias`.

    It is the s at which the bound `scale * s / sqrt(1 - s)` reaches `bias`.
    """
    return np.where(bias == 0, 0.0, ratio(2 * bias, bias + np.sqrt(bias**2 + 4 * scale**2)))
