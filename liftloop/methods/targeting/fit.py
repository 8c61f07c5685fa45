"""Learns every targeting rule, values each on held-out rows, and recommends one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import Better, require_count, require_one_of
from liftloop.methods.arrays import Floats
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.methods.targeting.held_out import HeldOutRows, advise_held_out
from liftloop.methods.targeting.model import MIN_BUYERS, StrataModel, read_purchase
from liftloop.methods.targeting.policy import Calibration, Policy, read_cost
from liftloop.methods.targeting.ranking import calibration_slope, uplift_curve
from liftloop.methods.targeting.recommend import recommend
from liftloop.methods.targeting.rules import BLANKET_RULES, RULES, FittedRules, TrainingRows
from liftloop.methods.targeting.shares import STRATA
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import CONTROL, Probability, Trial
from liftloop.schemas.statuses import Status

_MIN_FOLDS = 3  # rules are learned without two folds at a time


@dataclass(frozen=True, repr=False, eq=False)
class Targeting(Result):
    """A recommended rule and the evidence for it.

    Amounts are per unit, treated or not, and net of cost.

    Attributes:
        policy: The recommended rule, fitted on all rows. None if the rows allow no rule.
        rules: For each rule its held-out `value`, its `gain` over treating no one with a 95%
            interval, and its `targeting_gain` over the better blanket rule. Quote the row
            `recommended`: it repeats the choice without each fold, so the winner's luck is not in
            it.
        curve: The uplift (Qini) curve of the plug-in ranking, with a pointwise 95% band.
        rewards: Each stratum's (column) mean outcome when it is treated as each label (row) says.
        status: `ok`, or why there is no rule or its values cannot be trusted.
    """

    policy: Policy | None
    rules: pd.DataFrame
    curve: pd.DataFrame
    rewards: pd.DataFrame
    status: Status

    def to_pandas(self) -> pd.DataFrame:
        """Shows the result as a table.

        Returns:
            A copy of `rules`.
        """
        return self.rules.copy()


@single_threaded
def fit_targeting(
    covariates: pd.DataFrame,
    outcome: ArrayLike,
    treated: ArrayLike,
    *,
    purchase: ArrayLike | None = None,
    probability: Probability = None,
    unit_ids: Any = None,
    cost: ArrayLike = 0.0,
    rule: str | None = None,
    max_share: float | None = None,
    budget_per_unit: float | None = None,
    separable: Sequence[str] = (),
    separable_effect: Literal["by_stratum", "shared"] = "by_stratum",
    log_odds_ratio: float = 0.0,
    method: Literal["closed_form", "em"] = "closed_form",
    outcome_model: Literal["linear", "spline", "exponential"] = "spline",
    predictions: tuple[ArrayLike, ArrayLike] | None = None,
    folds: int = 5,
    seed: int = 0,
    better: Better = "higher",
) -> Targeting:
    """Recommends whom to treat.

    The recommendation is the best guess. Targeting is shown to help only if the `targeting_gain`
    of the row `recommended` is clearly above zero.

    Args:
        covariates: Columns measured before treatment; numeric or categorical, missing values
            allowed.
        outcome: The outcome (Y), in the same unit as `cost`.
        treated: The arm (Z).
        purchase: Whether each row bought (S). By default, whether its outcome is above zero.
        probability: Each row's chance of treatment. By default all share one; "estimate" fits a
            propensity model.
        unit_ids: Rows with one id stay in one fold and count as one unit in standard errors.
        cost: What treating a row costs over not treating it (c1 − c0): one number, or one for each
            row.
        rule: A rule to use whatever the evidence, in place of a recommendation.
        max_share: Treat at most this share of units. `treat_all` then means that many at random.
        budget_per_unit: Spend at most this much on contacts, per unit that could be contacted.
        separable: Covariates (A) that move the chance of buying, and whose effect on spending adds
            to the rest's.
        separable_effect: "shared" assumes that they move both of an arm's buying strata's spending
            alike.
        log_odds_ratio: How a unit's purchases with and without treatment go together (η); `inf` is
            monotonicity.
        method: Stratum chances from each arm's purchase model ("closed_form"), or a multinomial
            logit ("em").
        outcome_model: The form of each stratum's spending (L).
        predictions: Out-of-fold outcomes under control and under treatment, if you have them
            already.
        folds: The number of folds. The rules are learned once for each fold and each pair of folds.
        seed: Fixes the folds.
        better: With "lower", the rules seek to lower the outcome. Values and gains are then those
            of the outcome with its sign turned, so that more is still better.

    Returns:
        The recommended policy, every rule's held-out value, the uplift curve and a status.
    """
    trial = Trial.from_arguments(covariates, outcome, treated, probability, unit_ids)
    bought = read_purchase(purchase, trial)
    costs = read_cost(cost, trial.row_count)
    model = StrataModel.from_arguments(
        trial.covariates,
        separable=separable,
        separable_effect=separable_effect,
        method=method,
        outcome_model=outcome_model,
        log_odds_ratio=log_odds_ratio,
        better=better,
    )
    require_count("folds", folds, _MIN_FOLDS)
    if rule is not None:
        require_one_of("rule", rule, RULES)
    _check_limits(max_share, budget_per_unit, costs)

    status = trial.status()
    if status not in ("ok", "no_covariates"):  # blanket rules need no covariates
        return _without_rule(status)

    # Value every rule on rows that it was not learned on, and recommend one.
    fold_of_row = trial.draw_folds(folds, derive_seed(seed, "targeting"))
    outcomes = trial.robust_outcomes(fold_of_row, "linear", predictions)
    if outcomes.poor_overlap:
        status = "poor_overlap"
    elif status == "ok" and trial.units_in_smaller_arm(trial.outcome != 0) < MIN_BUYERS:
        status = "few_buyers"
    rows = TrainingRows(
        matrices=model.matrices(trial.covariates),
        outcome=trial.outcome,
        bought=bought,
        treated=trial.treated,
        cost=costs,
        weights=trial.weights,
    )
    advice = advise_held_out(
        model,
        rows,
        folds=fold_of_row,
        fold_count=folds,
        lots=hash_ids(np.arange(trial.row_count), derive_seed(seed, "ties")),
        budget_per_unit=budget_per_unit,
        max_share=max_share,
    )
    effect = model.sign * outcomes.effect
    held_out = HeldOutRows(
        trial=trial,
        folds=fold_of_row,
        baseline=model.sign * outcomes.robust[CONTROL],
        gain=effect - costs,
    )
    eligible = RULES if status == "ok" else BLANKET_RULES
    recommendation = recommend(held_out, advice, eligible, forced=rule)
    predicted_effect = held_out.cross_validated(advice.plug_in_effect)
    curve = uplift_curve(held_out, advice.ranks, predicted_effect - costs)

    # Learn the rules once more on all rows.
    rules = FittedRules.fit(model, rows)
    fitted_effect = rules.advise(model, rows.matrices, costs).plug_in_effect
    slope = 0.0
    if status == "ok":
        slope = calibration_slope(held_out, predicted_effect, effect)
    intercept = float(effect.mean() - slope * fitted_effect.mean())
    policy = Policy(
        rule=recommendation.rule,
        cost=float(costs[0]) if np.ptp(costs) == 0 else None,
        max_share=max_share,
        budget_per_unit=budget_per_unit,
        _model=model,
        _rules=rules,
        _calibration=Calibration(intercept=intercept, slope=slope),
    )
    return Targeting(
        policy=policy,
        rules=recommendation.table.assign(status=status),
        curve=curve.assign(status=status),
        rewards=_reward_table(rules.rewards),
        status=status,
    )


def _check_limits(max_share: float | None, budget_per_unit: float | None, costs: Floats) -> None:
    if max_share is not None and not 0 < max_share <= 1:
        raise ParameterError(f"max_share must be above 0 and at most 1, not {max_share!r}.")
    if budget_per_unit is not None and not (0 <= budget_per_unit < np.inf and costs.any()):
        raise ParameterError(
            "budget_per_unit must be at least 0 and needs a cost above 0; "
            f"it is {budget_per_unit!r}."
        )


def _without_rule(status: Status) -> Targeting:
    rules = pd.DataFrame(
        {"rule": ["recommended"], "chosen": False, "gain": np.nan, "status": status}
    )
    return Targeting(
        policy=None, rules=rules, curve=pd.DataFrame(), rewards=pd.DataFrame(), status=status
    )


def _reward_table(rewards: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        rewards, index=pd.Index(STRATA, name="label"), columns=pd.Index(STRATA, name="stratum")
    )
