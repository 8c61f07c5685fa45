"""Learns every targeting rule, values each on held-out rows, and recommends one."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.methods.targeting.budget import limit
from liftloop.methods.targeting.model import MIN_BUYERS, Form, fewest_units, purchases_of
from liftloop.methods.targeting.policy import Policy, check_cost
from liftloop.methods.targeting.rules import BLANKET, LEARNED, Rules
from liftloop.methods.targeting.shares import STRATA
from liftloop.methods.targeting.value import HeldOut
from liftloop.methods.threads import single_threaded
from liftloop.methods.trial import Flags, Floats, Probability, Trial, at_least, one_of


@dataclass(frozen=True, repr=False, eq=False)
class Targeting(Result):
    """A recommended rule and the evidence for it. Amounts are per unit, treated or not, and net of cost.

    Attributes:
        policy: the recommended rule, fitted on all rows. None if the rows allow no rule.
        rules: for each rule its held-out `value`, its `gain` over treating no one with a 95% interval, and its
            `targeting_gain` over the better blanket rule. Quote the row `recommended`: it repeats the choice without
            each fold, so the winner's luck is not in it.
        curve: the uplift (Qini) curve of the plug-in ranking, with a pointwise 95% band.
        rewards: each stratum's (column) mean outcome when it is treated as each label (row) says.
        status: `ok`, or why there is no rule or its values cannot be trusted.
    """

    policy: Policy | None
    rules: pd.DataFrame
    curve: pd.DataFrame
    rewards: pd.DataFrame
    status: str

    def to_pandas(self) -> pd.DataFrame:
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
) -> Targeting:
    """Recommend whom to treat. A learned rule is recommended only on evidence that it beats treating all or none.

    Args:
        covariates: columns measured before treatment; numeric or categorical, missing values allowed.
        outcome: the outcome (Y), in the same unit as `cost`.
        treated: the arm (Z).
        purchase: whether each row bought (S). By default, whether its outcome is above zero.
        probability: each row's chance of treatment. By default all share one; "estimate" fits a propensity model.
        unit_ids: rows with one id stay in one fold and count as one unit in standard errors.
        cost: what treating a row costs over not treating it (c1 − c0): one number, or one for each row.
        rule: a rule to use whatever the evidence, in place of a recommendation.
        max_share: treat at most this share of units. `treat_all` then means that many at random.
        budget_per_unit: spend at most this much on contacts, per unit that could be contacted.
        separable: covariates (A) that move the chance of buying, and whose effect on spending adds to the rest's.
        separable_effect: "shared" assumes that they move both of an arm's buying strata's spending alike.
        log_odds_ratio: how a unit's purchases with and without treatment go together (η); `inf` is monotonicity.
        method: stratum chances from each arm's purchase model ("closed_form"), or a multinomial logit ("em").
        outcome_model: the form of each stratum's spending (L).
        predictions: out-of-fold outcomes under control and under treatment, if you have them already.
        folds: the number of folds. The rules are learned once for each fold and each pair of folds.
        seed: fixes the folds.
    """
    trial = Trial.of(covariates, outcome, treated, probability, unit_ids)
    rows = len(covariates)
    bought, costs = purchases_of(trial, purchase), check_cost(cost, rows)
    form = Form.of(
        trial.covariates, separable, separable_effect, method, outcome_model, log_odds_ratio
    )
    at_least("folds", folds, 3)
    if rule is not None:
        one_of("rule", rule, LEARNED + BLANKET)
    if max_share is not None and not 0 < max_share <= 1:
        raise ParameterError(f"max_share must be above 0 and at most 1, not {max_share!r}.")
    if budget_per_unit is not None and not (0 <= budget_per_unit < np.inf and costs.any()):
        raise ParameterError(
            f"budget_per_unit must be at least 0 and needs a cost above 0; it is {budget_per_unit!r}."
        )
    if (status := trial.shortfall() or "ok") not in ("ok", "no_covariates"):
        table = pd.DataFrame(
            {"rule": ["recommended"], "chosen": False, "gain": np.nan, "status": status}
        )
        return Targeting(None, table, pd.DataFrame(), pd.DataFrame(), status)

    fold = trial.folds(folds, derive_seed(seed, "targeting"))
    scores = trial.scores(fold, "linear", predictions)
    design, weights = form.design(trial.covariates), trial.weights
    lots = hash_ids(np.arange(rows), derive_seed(seed, "ties"))

    def learn(train: Flags) -> Rules:
        outcomes, own = trial.outcome[train], None if weights is None else weights[train]
        return Rules.fit(
            form, design[train], outcomes, bought[train], trial.treated[train], costs[train], own
        )

    decisions: dict[str, Floats] = {name: np.zeros((folds, rows)) for name in LEARNED + BLANKET}
    ranks, predicted = np.zeros((2, folds, rows))
    for pair in combinations_with_replacement(range(folds), 2):
        rules = learn((fold != pair[0]) & (fold != pair[1]))
        for own, other in {pair, pair[::-1]}:
            held = np.flatnonzero(fold == own)
            advice = rules.advise(form, design[held], costs[held])
            limits = [
                None if most is None else most * len(held) for most in (budget_per_unit, max_share)
            ]
            for name in LEARNED:
                gain = advice.effect(name) - costs[held]
                decisions[name][other, held] = limit(
                    advice.treat[name], gain, costs[held], lots[held], *limits
                )
            predicted[other, held] = advice.plug_in
            order = np.lexsort((lots[held], advice.plug_in - costs[held]))
            ranks[other, held[order]] = (np.arange(len(held)) + 0.5) / len(held)
    decisions["treat_all"][:] = min(
        max_share or 1, 1 if budget_per_unit is None else budget_per_unit / costs.mean()
    )

    if scores.poor_overlap:
        status = "poor_overlap"
    elif status == "ok" and fewest_units(trial, trial.outcome != 0) < MIN_BUYERS:
        status = "few_buyers"
    held_out = HeldOut(trial, fold, scores.robust[0], scores.effect - costs, ranks)
    chosen, table = held_out.compare(
        decisions, list(LEARNED + BLANKET if status == "ok" else BLANKET), rule
    )
    curve = held_out.curve(held_out.own(predicted) - costs)

    rules = learn(np.ones(rows, bool))
    slope = held_out.calibration(held_out.own(predicted), scores.effect) if status == "ok" else 0.0
    level = float(scores.effect.mean() - slope * rules.advise(form, design, costs).plug_in.mean())
    shared_cost = None if np.ptp(costs) else float(costs[0])
    policy = Policy(chosen, shared_cost, max_share, budget_per_unit, form, rules, (level, slope))
    rewards = pd.DataFrame(
        rules.rewards, pd.Index(STRATA, name="label"), pd.Index(STRATA, name="stratum")
    )
    return Targeting(
        policy, table.assign(status=status), curve.assign(status=status), rewards, status
    )
