"""The rules that decide whom to treat, all learned from one set of training rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from liftloop.methods.arms import fit_arms
from liftloop.methods.nuisance.basis import spread_rows
from liftloop.methods.targeting.model import Design, Form
from liftloop.methods.targeting.shares import TINY
from liftloop.methods.trial import Flags, Floats

LEARNED = ("plug_in", "uplift", "pseudo_strata", "direct_linear", "posterior_mode")
"""In order of preference, when held-out rows cannot tell them apart."""
BLANKET = ("treat_all", "treat_none")
DIRECT_ROWS = 5_000


@dataclass(frozen=True)
class Advice:
    """What the rules say about some rows: each rule's decisions, both labellings, and both models' effects."""

    treat: dict[str, Flags]
    pseudo_stratum: NDArray[np.intp]
    likeliest_stratum: NDArray[np.intp]
    plug_in: Floats
    uplift: Floats

    def effect(self, rule: str) -> Floats:
        """The predicted effect by which `rule` ranks its units."""
        return self.uplift if rule == "uplift" else self.plug_in


@dataclass(frozen=True)
class Rules:
    """The fitted coefficients of every rule. `rewards[label, stratum]` is the paper's R(label | stratum)."""

    purchases: Floats
    spending: Floats
    rewards: Floats
    direct: Floats
    uplift: Floats

    @classmethod
    def fit(
        cls,
        form: Form,
        design: Design,
        outcome: Floats,
        bought: Flags,
        treated: Flags,
        cost: Floats,
        weights: Floats | None,
    ) -> "Rules":
        purchases = form.fit_purchases(design, bought, treated, weights).coefficients
        chances = form.chances(purchases, design)
        arms = []
        for arm in (0, 1):
            rows = bought & (treated == arm)
            own = np.ones(rows.sum()) if weights is None else weights[rows]
            always = form.always_share(chances[:, rows], arm)
            arms.append(
                form.fit_spending(arm, design[rows], outcome[rows], always, own, shrink=True)
            )
        means = form.means(np.stack(arms), design)
        gains = means[1] - means[0] - cost
        direct = fit_direct(design.linear, (chances * gains).sum(0), cost)
        control, treatment = fit_arms(
            design.spline, outcome, treated, weights, binary=False
        ).coefficients
        return cls(
            purchases,
            np.stack(arms),
            reward_matrix(chances, means, cost),
            direct,
            treatment - control,
        )

    def advise(self, form: Form, design: Design, cost: Floats) -> Advice:
        chances, means = form.chances(self.purchases, design), form.means(self.spending, design)
        effects = means[1] - means[0]
        plug_in, uplift = (chances * effects).sum(0), design.spline @ self.uplift
        label, likeliest = pseudo_strata(self.rewards, chances), chances.argmax(0)
        rows = np.arange(len(cost))
        treat = {
            "plug_in": plug_in > cost,
            "uplift": uplift > cost,
            "pseudo_strata": effects[label, rows] >= cost,
            "direct_linear": design.linear @ self.direct[:-1] + self.direct[-1] * cost > 0,
            "posterior_mode": effects[likeliest, rows] >= cost,
            "treat_all": np.ones(len(cost), bool),
            "treat_none": np.zeros(len(cost), bool),
        }
        return Advice(treat, label, likeliest, plug_in, uplift)


def reward_matrix(chances: Floats, means: Floats, cost: Floats) -> Floats:
    """The mean outcome, net of cost, of each stratum (columns) when treated as each label (rows) says."""
    gains = means[1] - means[0] - cost
    totals = (chances * means[0]).sum(1) + (gains >= 0).astype(np.float64) @ (chances * gains).T
    return np.asarray(totals / np.maximum(chances.sum(1), TINY))


def pseudo_strata(rewards: Floats, chances: Floats) -> NDArray[np.intp]:
    """The label with the highest expected reward. Labels that imply the same action tie: the likelier one wins."""
    expected = rewards @ chances
    tied = expected >= expected.max(0) - 1e-9 * np.abs(rewards).max()
    return np.asarray(np.where(tied, chances, -1).argmax(0))


def fit_direct(design: Floats, gain: Floats, cost: Floats) -> Floats:
    """The β of the linear rule [x, cost]·β > 0 with the highest modelled value.

    A grid over β is out of reach beyond two or three covariates. This starts from the regression of the gain, and
    climbs a smoothed value whose bandwidth narrows.
    """
    rows = spread_rows(len(gain), DIRECT_ROWS) if len(gain) > DIRECT_ROWS else slice(None)
    spread = cost.std() if np.ptp(cost) > 0 else np.inf
    features, gain = np.vstack([design[rows].T, (cost[rows] - cost.mean()) / spread]), gain[rows]
    if gain.min() >= 0 or gain.max() <= 0:
        return np.r_[1.0 if gain.max() > 0 else -1.0, np.zeros(design.shape[1])]
    gain = gain / np.abs(gain).sum()
    ridge = 1e-6 * np.eye(len(features))
    inverse = np.linalg.inv(features @ features.T / len(gain) + ridge)
    beta = inverse @ (features @ gain)
    best, most = beta, -np.inf
    for bandwidth in (0.4, 0.2, 0.1, 0.05):
        length = bandwidth
        for _ in range(5):
            index = beta @ features
            scale = np.sqrt(index @ index / len(index)) or 1.0
            beta, index = beta / scale, index / scale
            if (earned := gain @ (index > 0)) > most:
                best, most = beta, earned
            else:
                length /= 2
            soft = expit(index / bandwidth)
            gradient = features @ (gain * soft * (1 - soft))
            direction = inverse @ gradient
            beta = beta + length * direction / (np.sqrt(abs(gradient @ direction)) or 1.0)
    slope = best[-1] / spread
    return np.r_[best[0] - slope * cost.mean(), best[1:-1], slope]
