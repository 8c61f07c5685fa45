"""Reads pooled observational evidence: estimates, intervals, statuses, and sensitivity to hidden confounding."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from liftloop.methods.nuisance.kernels import Floats
from liftloop.methods.nuisance.ridge import ratio
from liftloop.methods.observational.rounds import AVERAGES
from liftloop.methods.pooling import Pool

MIN_UNITS = 20
MIN_BUYERS = 10

CONFOUNDING = (
    "strength_to_erase",
    "strength_to_doubt",
    "covariates_outcome_share",
    "covariates_exposure_share",
    "bias_scale",
)


def read_pool(
    pool: Pool, reasons: pd.DataFrame, max_unmatched: float, level: float = 0.95
) -> pd.DataFrame:
    """A row for each campaign in the pool or in `reasons`, whose `status` says why a campaign has no estimate."""
    summary, baseline = pool.summary(0), pool.summary(1)
    if summary.empty:
        names = ["weight", "rows", "exposed_units", "buyers0", "buyers1", "unconverged", *AVERAGES]
        summary = summary.reindex(
            columns=list({*summary, *names, "effective_exposed", "effective_unexposed"})
        )
    found = {
        name: summary[name].to_numpy(float)
        for name in summary
        if name not in ("campaign_id", "last_round")
    }
    found |= {name: found[name] / found["weight"] for name in AVERAGES}

    constant = found["variance"] <= 0
    estimate, variance = (
        np.where(constant, np.nan, found[name]) for name in ("estimate", "variance")
    )
    se = np.sqrt(variance)
    margin = se * special.stdtrit(found["df"], (1 + level) / 2)
    rare_buyers = 2 * (found["buyers0"] + found["buyers1"]) < found["rows"]
    troubles = {
        "no_variation": constant,
        "small_group": np.minimum(found["exposed_units"], found["rows"] - found["exposed_units"])
        < MIN_UNITS,
        "poor_overlap": _poor_overlap(found, found["rows"], max_unmatched),
        "few_buyers": rare_buyers & (np.minimum(found["buyers0"], found["buyers1"]) < MIN_BUYERS),
        "propensity_not_converged": found["unconverged"] > 0,
    }
    scale = np.sqrt(found["residual_variance"] * found["representer"])
    table = pd.DataFrame(
        {
            "campaign_id": summary["campaign_id"],
            "estimate": estimate,
            "se": se,
            "ci_low": estimate - margin,
            "ci_high": estimate + margin,
            "status": np.select(list(troubles.values()), list(troubles), "ok"),
            "variance": variance,
            "df": found["df"],
            "baseline": baseline["estimate"],
            "baseline_variance": baseline["variance"],
            "units": found["rows"],
            "exposed_units": found["exposed_units"],
            "rounds": found["rounds"],
            "last_round": summary["last_round"],
            "strength_to_erase": robustness_value(np.abs(estimate), scale),
            "strength_to_doubt": robustness_value(np.maximum(np.abs(estimate) - margin, 0), scale),
            "covariates_outcome_share": np.maximum(
                1 - ratio(found["residual_variance"], found["outcome_variance"]), 0
            ),
            "covariates_exposure_share": np.maximum(
                1 - found["plain_representer"] / found["representer"], 0
            ),
            "bias_scale": scale,
        }
    )
    absent = reasons.loc[
        ~reasons["campaign_id"].isin(table["campaign_id"]), ["campaign_id", "status"]
    ]
    if len(absent):
        table = pd.concat(
            [table, absent.assign(units=0, exposed_units=0, rounds=0)], ignore_index=True
        )
    counts = dict.fromkeys(("units", "exposed_units", "rounds"), "int64")
    return table.astype({**counts, "status": "str"}).sort_values("campaign_id", ignore_index=True)


def mark_overlap(quality: pd.DataFrame, max_unmatched: float) -> pd.DataFrame:
    """A round's fit quality, with the status `poor_overlap` where that round alone would earn it."""
    poor = _poor_overlap(quality, quality["units"], max_unmatched)
    return quality.assign(status=quality["status"].mask(poor, "poor_overlap"))


def _poor_overlap(
    found: dict[str, Floats] | pd.DataFrame, units: Floats, max_unmatched: float
) -> NDArray[np.bool_]:
    """Whether many units have no counterpart in the other group, or a handful of units carry a group's weight."""
    few = [
        (found[f"effective_{group}"] < MIN_UNITS) & (2 * found[f"effective_{group}"] < count)
        for group, count in (
            ("exposed", found["exposed_units"]),
            ("unexposed", units - found["exposed_units"]),
        )
    ]
    return np.asarray((found["unmatched_share"] > max_unmatched) | few[0] | few[1])


def robustness_value(bias: Floats, scale: Floats) -> Floats:
    """The strength s, on both outcome and exposure, at which the bound `scale * s / sqrt(1 - s)` reaches `bias`."""
    return np.where(bias == 0, 0.0, ratio(2 * bias, bias + np.sqrt(bias**2 + 4 * scale**2)))
