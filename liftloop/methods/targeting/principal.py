"""Stratum shares and principal effects, with bootstrap intervals, at one odds ratio or over a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from liftloop.errors import ParameterError
from liftloop.methods.arms import ArmFit
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng
from liftloop.methods.targeting.identification import MIN_STRENGTH, Identification
from liftloop.methods.targeting.model import (
    MIN_BUYERS,
    OTHER_BUYERS,
    Design,
    Form,
    fewest_units,
    purchases_of,
)
from liftloop.methods.targeting.shares import (
    ALWAYS,
    DISCOURAGED,
    PERSUADABLE,
    STRATA,
    TINY,
    check_log_odds_ratio,
)
from liftloop.methods.targeting.spending import second_step_weights
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import Flags, Floats, Probability, Trial, at_least

BUYERS_PER_COEFFICIENT = 5
MIN_SHARE = 1e-4
WEIGHTING_STEPS = 2
QUANTITIES = [
    *((stratum, "share", ()) for stratum in range(4)),
    (PERSUADABLE, "treated_mean", (1,)),
    (PERSUADABLE, "effect", (1,)),
    (DISCOURAGED, "control_mean", (0,)),
    (DISCOURAGED, "effect", (0,)),
    (ALWAYS, "treated_mean", (1,)),
    (ALWAYS, "control_mean", (0,)),
    (ALWAYS, "effect", (0, 1)),
]
"""What is reported: the stratum, the quantity, and the arms whose spending models it rests on."""


@dataclass(frozen=True, repr=False, eq=False)
class BuyerStrata(Result):
    """The shares of never, persuadable, discouraged and always buyers, and what each spends.

    Attributes:
        table: for each `log_odds_ratio` and `stratum`, the `quantity` (`share`, `treated_mean`, `control_mean` or
            `effect`) with its `estimate`, `se`, 95% interval and `status`. `strength` is the signal-to-noise ratio of
            what tells the strata apart; under 10 the status is `weak_identification`, and under 1 there is no estimate.
    """

    table: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        return self.table.copy()


@single_threaded
def estimate_strata(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    purchase: ArrayLike | None = None,
    probability: Probability = None,
    unit_ids: Any = None,
    separable: Sequence[str] = (),
    separable_effect: Literal["by_stratum", "shared"] = "by_stratum",
    log_odds_ratio: float | Sequence[float] = 0.0,
    method: Literal["closed_form", "em"] = "closed_form",
    outcome_model: Literal["linear", "spline", "exponential"] = "spline",
    draws: int = 200,
    seed: int = 0,
) -> BuyerStrata:
    """Estimate how many units each stratum holds, and the campaign's effect in each.

    The arguments are those of `fit_targeting`, and:

    Args:
        log_odds_ratio: one value, or several for a sensitivity sweep. The data cannot tell which is right.
        draws: bootstrap draws over units. A sweep uses the same draws at every odds ratio.
    """
    trial = Trial.of(covariates, outcome, treated, probability, unit_ids)
    bought = purchases_of(trial, purchase)
    at_least("draws", draws, 10)
    sweep = np.ravel(log_odds_ratio).tolist()
    if not sweep:
        raise ParameterError("log_odds_ratio is an empty list. Give at least one value.")
    for value in sweep:
        check_log_odds_ratio(value)
    form = Form.of(trial.covariates, separable, separable_effect, method, outcome_model, sweep[0])
    forms = [replace(form, log_odds_ratio=float(value)) for value in sweep]
    if (status := trial.shortfall()) not in (None, "no_covariates"):
        missing = np.full((2, len(QUANTITIES)), np.nan)
        tables = [
            _table(each, missing, [np.nan] * 2, [str(status)] * len(QUANTITIES)) for each in forms
        ]
    else:
        design, tables = form.design(trial.covariates), []
        for each in forms:
            if method == "em" or not tables:
                purchases = each.fit_purchases(design, bought, trial.treated, trial.weights)
            tables.append(
                _bootstrap(
                    trial, bought, each, design, purchases, draws, derive_rng(seed, "strata")
                )
            )
    return BuyerStrata(pd.concat(tables, ignore_index=True))


def _bootstrap(
    trial: Trial,
    bought: Flags,
    form: Form,
    design: Design,
    purchases: ArmFit,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    rows = [np.flatnonzero(bought & (trial.treated == arm)) for arm in (0, 1)]
    buyers = [design[own] for own in rows]
    design_weights = np.ones(len(bought)) if trial.weights is None else trial.weights
    weights = design_weights.copy()
    width = len(form.spending(design).freedom(1))
    needed = max(MIN_BUYERS, 2 * width * BUYERS_PER_COEFFICIENT)
    fitted = [arm for arm in (0, 1) if len(np.unique(trial.unit[rows[arm]])) >= needed]

    def spend(model: Form, chances: Floats, counts: Floats, start: Floats | None) -> Floats:
        pairs = np.zeros((2, 2, width))
        for arm in fitted:
            own, always = rows[arm], form.always_share(chances[:, rows[arm]], arm)
            near = None if start is None else start[arm]
            pairs[arm] = model.fit_spending(
                arm,
                buyers[arm],
                trial.outcome[own],
                always,
                weights[own] * counts[own],
                shrink=False,
                start=near,
            )
        return pairs

    def summarise(chances: Floats, pairs: Floats, counts: Floats) -> list[float]:
        totals = chances @ counts
        means = np.einsum("agi,gi->ag", form.means(pairs, design), chances * counts) / np.maximum(
            totals, TINY
        )
        found = {"share": totals / counts.sum(), "control_mean": means[0], "treated_mean": means[1]}
        found["effect"] = means[1] - means[0]
        return [found[quantity][stratum] for stratum, quantity, _ in QUANTITIES]

    chances, ones = form.chances(purchases.coefficients, design), np.ones(len(bought))
    for step in range(WEIGHTING_STEPS + 1):
        # The exponential model has several optima. The shared fit is a good start, and a second point to check at.
        shared = spend(replace(form, separable_effect="shared"), chances, ones, None)
        pairs = spend(form, chances, ones, shared)
        for arm in fitted if step < WEIGHTING_STEPS else ():
            own, means = rows[arm], form.spending(buyers[arm]).predict(pairs[arm])
            always = form.always_share(chances[:, own], arm)
            weights[own] = design_weights[own] * second_step_weights(
                means, always, trial.outcome[own]
            )
    checks = {
        arm: Identification(form, arm, buyers[arm], purchases.coefficients)
        for arm in fitted
        if form.is_mixed(arm) and np.ptp(trial.outcome[rows[arm]]) > 0
    }
    results = [summarise(chances, pairs, ones)]
    for _ in range(draws):
        counts = trial.resample(rng)
        drawn = purchases.redraw(form.purchase_design(design), counts)
        redrawn = form.chances(drawn, design)
        results.append(summarise(redrawn, spend(form, redrawn, counts, pairs), counts))
        for check in checks.values():
            check.add(drawn)
    strength = [np.nan, np.nan]
    for arm, check in checks.items():
        strength[arm] = check.strength(
            [pairs[arm], shared[arm]], trial.outcome[rows[arm]], design, chances
        )

    values, statuses = np.array(results), []
    stray = np.abs(trial.outcome[~bought]).sum() > 0.01 * np.abs(trial.outcome).sum()
    few_buyers = fewest_units(trial, bought) < MIN_BUYERS
    for column, (stratum, _, arms) in enumerate(QUANTITIES):
        if not arms:
            status = "few_buyers" if few_buyers else "ok"
        elif values[0, stratum] < MIN_SHARE or (stratum == DISCOURAGED and not form.is_mixed(0)):
            status, values[:, column] = "rare_stratum", np.nan
        elif not set(arms) <= set(fitted):
            status, values[:, column] = "few_buyers", np.nan
        # Where an arm's other stratum is absent, its buyers are always buyers and there is nothing to tell apart.
        elif any(
            strength[arm] < MIN_STRENGTH and values[0, OTHER_BUYERS[arm]] >= MIN_SHARE
            for arm in arms
        ):
            status = "weak_identification"
            if any(strength[arm] < 1 for arm in arms):
                values[:, column] = np.nan
        else:
            status = "outcome_without_purchase" if stray else "ok"
        statuses.append(status)
    return _table(form, values, strength, statuses)


def _table(form: Form, values: Floats, strength: list[float], statuses: list[str]) -> pd.DataFrame:
    """The rows of one odds ratio. `values` holds the estimates, and then each draw's."""
    point, drawn = values[0], values[1:]
    error = drawn.std(0, ddof=1) if len(drawn) > 1 else drawn[0]
    reach = stdtrit(max(len(drawn) - 1, 1), 0.975) * error
    share = np.array([quantity == "share" for _, quantity, _ in QUANTITIES])
    return pd.DataFrame(
        {
            "log_odds_ratio": form.log_odds_ratio,
            "stratum": [STRATA[stratum] for stratum, _, _ in QUANTITIES],
            "quantity": [quantity for _, quantity, _ in QUANTITIES],
            "estimate": point,
            "se": error,
            "ci_low": np.where(share, np.maximum(point - reach, 0), point - reach),
            "ci_high": np.where(share, np.minimum(point + reach, 1), point + reach),
            "strength": [
                np.fmin.reduce([np.nan, *(strength[arm] for arm in arms)])
                for _, _, arms in QUANTITIES
            ],
            "status": statuses,
        }
    )
