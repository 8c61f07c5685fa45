"""The rows of `BuyerStrata.table` at one odds ratio, each with its interval and status."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.intervals import t_quantile
from liftloop.methods.targeting.bootstrap import StrataDraws, StratumSummary
from liftloop.methods.targeting.model import MIN_BUYERS, StrataModel
from liftloop.methods.targeting.shares import (
    ALWAYS,
    DISCOURAGED,
    NEVER,
    OTHER_BUYERS,
    PERSUADABLE,
    STRATA,
)
from liftloop.methods.trial import CONTROL, TREATED, Trial
from liftloop.schemas.statuses import Status

MIN_STRENGTH = 10.0
"""Under this ratio of signal to noise, the status is `weak_identification`."""
MIN_STRENGTH_TO_REPORT = 1.0
"""Under this one, the estimate is withheld too."""
MIN_SHARE = 1e-4
"""A stratum with a smaller share counts as absent."""
_MAX_OUTCOME_WITHOUT_PURCHASE = 0.01
"""The share of all outcomes that may come from rows that did not buy. The model has none."""


class _Quantity(NamedTuple):
    """What a row reports. `arms` are those whose models of spending it rests on."""

    stratum: int
    name: Literal["share", "control_mean", "treated_mean", "effect"]
    arms: tuple[int, ...]

    def value_in(self, summary: StratumSummary) -> float:
        control_mean, treated_mean = summary.means[:, self.stratum]
        values = {
            "share": summary.shares[self.stratum],
            "control_mean": control_mean,
            "treated_mean": treated_mean,
            "effect": treated_mean - control_mean,
        }
        return float(values[self.name])


_QUANTITIES = (
    _Quantity(stratum=NEVER, name="share", arms=()),
    _Quantity(stratum=PERSUADABLE, name="share", arms=()),
    _Quantity(stratum=DISCOURAGED, name="share", arms=()),
    _Quantity(stratum=ALWAYS, name="share", arms=()),
    _Quantity(stratum=PERSUADABLE, name="treated_mean", arms=(TREATED,)),
    _Quantity(stratum=PERSUADABLE, name="effect", arms=(TREATED,)),
    _Quantity(stratum=DISCOURAGED, name="control_mean", arms=(CONTROL,)),
    _Quantity(stratum=DISCOURAGED, name="effect", arms=(CONTROL,)),
    _Quantity(stratum=ALWAYS, name="treated_mean", arms=(TREATED,)),
    _Quantity(stratum=ALWAYS, name="control_mean", arms=(CONTROL,)),
    _Quantity(stratum=ALWAYS, name="effect", arms=(CONTROL, TREATED)),
)


class _Trust(NamedTuple):
    status: Status
    withheld: bool


def strata_table(
    model: StrataModel, trial: Trial, bought: Flags, found: StrataDraws
) -> pd.DataFrame:
    """Reports what the bootstrap `found`, and withholds what the rows cannot support."""
    share_status: Status = "few_buyers" if trial.units_in_smaller_arm(bought) < MIN_BUYERS else "ok"
    spending_status = _spending_status(trial, bought)
    trust = [
        _Trust(status=share_status, withheld=False)
        if quantity.name == "share"
        else _trust_in_spending(quantity, model, found, otherwise=spending_status)
        for quantity in _QUANTITIES
    ]

    estimates = _values(found.estimate)
    draws = np.array([_values(draw) for draw in found.draws])
    withheld = np.array([row.withheld for row in trust])
    estimates[withheld] = np.nan
    draws[:, withheld] = np.nan
    errors = draws.std(axis=0, ddof=1)

    reach = t_quantile(0.95, len(draws) - 1) * errors
    low = estimates - reach
    high = estimates + reach
    is_share = np.array([quantity.name == "share" for quantity in _QUANTITIES])
    return _labels(model.log_odds_ratio).assign(
        estimate=estimates,
        se=errors,
        ci_low=np.where(is_share, np.maximum(low, 0), low),
        ci_high=np.where(is_share, np.minimum(high, 1), high),
        strength=[_weakest_strength(quantity, found) for quantity in _QUANTITIES],
        status=[row.status for row in trust],
    )


def strata_table_without_estimates(log_odds_ratio: float, status: Status) -> pd.DataFrame:
    """The same rows, when there is only a `status` to report."""
    return _labels(log_odds_ratio).assign(
        estimate=np.nan, se=np.nan, ci_low=np.nan, ci_high=np.nan, strength=np.nan, status=status
    )


def _labels(log_odds_ratio: float) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "log_odds_ratio": log_odds_ratio,
            "stratum": [STRATA[quantity.stratum] for quantity in _QUANTITIES],
            "quantity": [quantity.name for quantity in _QUANTITIES],
        }
    )


def _values(summary: StratumSummary) -> Floats:
    return np.array([quantity.value_in(summary) for quantity in _QUANTITIES])


def _spending_status(trial: Trial, bought: Flags) -> Status:
    size = np.abs(trial.outcome)
    if size[~bought].sum() > _MAX_OUTCOME_WITHOUT_PURCHASE * size.sum():
        return "outcome_without_purchase"
    return "ok"


def _trust_in_spending(
    quantity: _Quantity, model: StrataModel, found: StrataDraws, otherwise: Status
) -> _Trust:
    """Judges a mean or an effect. If nothing is wrong with it, its status is `otherwise`."""
    shares = found.estimate.shares
    assumed_absent = quantity.stratum == DISCOURAGED and not model.has_two_buying_strata(CONTROL)
    if assumed_absent or shares[quantity.stratum] < MIN_SHARE:
        return _Trust(status="rare_stratum", withheld=True)
    if not found.modelled_arms.issuperset(quantity.arms):
        return _Trust(status="few_buyers", withheld=True)

    # Where an arm's other stratum is absent, its buyers are always buyers and there is nothing to
    # tell apart.
    mixed_arms = [arm for arm in quantity.arms if shares[OTHER_BUYERS[arm]] >= MIN_SHARE]
    if any(found.strength[arm] < MIN_STRENGTH for arm in mixed_arms):
        withheld = _weakest_strength(quantity, found) < MIN_STRENGTH_TO_REPORT
        return _Trust(status="weak_identification", withheld=withheld)
    return _Trust(status=otherwise, withheld=False)


def _weakest_strength(quantity: _Quantity, found: StrataDraws) -> float:
    """The lowest strength of the arms that a quantity rests on; NaN if none was measured."""
    measured = [found.strength[arm] for arm in quantity.arms if not np.isnan(found.strength[arm])]
    return min(measured, default=np.nan)
