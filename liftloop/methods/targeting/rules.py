"""The rules that decide whom to treat, all learned from one set of training rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from liftloop.methods.arms import fit_arms
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.targeting.direct import direct_rule_treats, fit_direct_rule
from liftloop.methods.targeting.model import CovariateMatrices, StrataModel
from liftloop.methods.targeting.shares import TINY
from liftloop.methods.trial import ARMS, CONTROL, TREATED

LEARNED_RULES = ("plug_in", "uplift", "pseudo_strata", "direct_linear", "posterior_mode")
"""In order of preference, when held-out rows cannot tell them apart."""
BLANKET_RULES = ("treat_all", "treat_none")
RULES = (*LEARNED_RULES, *BLANKET_RULES)

_TIE_TOLERANCE = 1e-9  # as a share of the largest reward


@dataclass(frozen=True)
class TrainingRows:
    """The rows that rules are learned from.

    Attributes:
        matrices: Their covariates.
        outcome: Each row's outcome.
        bought: Whether it bought.
        treated: Its arm.
        cost: What treating it costs.
        weights: Its weight, or None if all count alike.
    """

    matrices: CovariateMatrices
    outcome: Floats
    bought: Flags
    treated: Flags
    cost: Floats
    weights: Floats | None

    def take(self, wanted: Flags) -> "TrainingRows":
        """Some of the rows."""
        rows = np.flatnonzero(wanted)
        return TrainingRows(
            matrices=self.matrices.take(rows),
            outcome=self.outcome[rows],
            bought=self.bought[rows],
            treated=self.treated[rows],
            cost=self.cost[rows],
            weights=None if self.weights is None else self.weights[rows],
        )


@dataclass(frozen=True)
class Advice:
    """What the rules say about each of some rows. Effects are in the good direction.

    Attributes:
        treat: Each rule's decisions.
        pseudo_stratum: The label with the highest expected reward.
        likeliest_stratum: The stratum with the highest chance.
        plug_in_effect: The effect, averaged over the strata that the row may be in.
        uplift_effect: The effect by a ridge regression of the outcome.
    """

    treat: dict[str, Flags]
    pseudo_stratum: Codes
    likeliest_stratum: Codes
    plug_in_effect: Floats
    uplift_effect: Floats

    def effect(self, rule: str) -> Floats:
        """The predicted effect by which `rule` ranks its units."""
        return self.uplift_effect if rule == "uplift" else self.plug_in_effect


@dataclass(frozen=True)
class FittedRules:
    """The fitted coefficients of every rule. The fields' names are keys of a stored `Policy`.

    Attributes:
        purchases: Of the purchase model, by arm.
        spending: Of the spending model, by arm and buying stratum.
        rewards: The paper's R(label | stratum), by label and stratum.
        direct: Of the linear boundary.
        uplift: Of the effect in a ridge regression of the outcome.
    """

    purchases: Floats
    spending: Floats
    rewards: Floats
    direct: Floats
    uplift: Floats

    @classmethod
    def fit(cls, model: StrataModel, rows: TrainingRows) -> Self:
        """Learns every rule from the same rows."""
        matrices = rows.matrices
        purchases = model.fit_purchases(matrices, rows.bought, rows.treated, rows.weights)
        chances = model.chances(purchases.coefficients, matrices)
        spending = np.stack([_fit_spending(model, rows, chances, arm) for arm in ARMS])

        means = model.sign * model.mean_outcomes(spending, matrices)
        stratum_gains = means[TREATED] - means[CONTROL] - rows.cost
        expected_gain = (chances * stratum_gains).sum(axis=0)
        outcomes = fit_arms(matrices.spline, rows.outcome, rows.treated, rows.weights, binary=False)
        return cls(
            purchases=purchases.coefficients,
            spending=spending,
            rewards=reward_matrix(chances, means, rows.cost),
            direct=fit_direct_rule(matrices.linear, expected_gain, rows.cost),
            uplift=model.sign * (outcomes.coefficients[TREATED] - outcomes.coefficients[CONTROL]),
        )

    def advise(self, model: StrataModel, matrices: CovariateMatrices, cost: Floats) -> Advice:
        """Applies every rule to some rows, given their covariates and what treating each costs."""
        chances = model.chances(self.purchases, matrices)
        means = model.sign * model.mean_outcomes(self.spending, matrices)
        stratum_effects = means[TREATED] - means[CONTROL]
        plug_in_effect = (chances * stratum_effects).sum(axis=0)
        uplift_effect = matrices.spline @ self.uplift
        pseudo_stratum = pseudo_strata(self.rewards, chances)
        likeliest_stratum = chances.argmax(axis=0)

        rows = np.arange(len(cost))
        treat = {
            "plug_in": plug_in_effect > cost,
            "uplift": uplift_effect > cost,
            "pseudo_strata": stratum_effects[pseudo_stratum, rows] >= cost,
            "direct_linear": direct_rule_treats(self.direct, matrices.linear, cost),
            "posterior_mode": stratum_effects[likeliest_stratum, rows] >= cost,
            "treat_all": np.ones(len(cost), bool),
            "treat_none": np.zeros(len(cost), bool),
        }
        return Advice(
            treat=treat,
            pseudo_stratum=pseudo_stratum,
            likeliest_stratum=likeliest_stratum,
            plug_in_effect=plug_in_effect,
            uplift_effect=uplift_effect,
        )


def reward_matrix(chances: Floats, means: Floats, cost: Floats) -> Floats:
    """Computes each stratum's mean outcome, net of cost, when it is treated as each label says.

    Args:
        chances: By stratum and row.
        means: The mean outcome by arm, stratum and row.
        cost: What treating each row costs.

    Returns:
        The rewards by label and stratum.
    """
    gains = means[TREATED] - means[CONTROL] - cost
    label_treats = (gains >= 0).astype(np.float64)
    untreated_totals = (chances * means[CONTROL]).sum(axis=1)
    totals = untreated_totals + label_treats @ (chances * gains).T
    return np.asarray(totals / np.maximum(chances.sum(axis=1), TINY))


def pseudo_strata(rewards: Floats, chances: Floats) -> Codes:
    """Gives each row the label with the highest expected reward.

    Labels that imply the same action tie, and the likelier one wins.
    """
    expected = rewards @ chances
    is_best = expected >= expected.max(axis=0) - _TIE_TOLERANCE * np.abs(rewards).max()
    return np.asarray(np.where(is_best, chances, -1).argmax(axis=0))


def _fit_spending(model: StrataModel, rows: TrainingRows, chances: Floats, arm: int) -> Floats:
    is_buyer = rows.bought & (rows.treated == arm)
    buyers = rows.take(is_buyer)
    return model.fit_spending(
        arm,
        buyers.matrices,
        buyers.outcome,
        always_share=model.always_share(chances[:, is_buyer], arm),
        weights=np.ones(len(buyers.outcome)) if buyers.weights is None else buyers.weights,
        shrink=True,
    )
