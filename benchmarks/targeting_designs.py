"""Simulated experiments with known answers, to test and benchmark targeting and heterogeneity."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from liftloop.methods.targeting import Policy

STRATUM_MEANS = [
    ("always_buyers", "treated_mean"),
    ("persuadable_buyers", "treated_mean"),
    ("always_buyers", "control_mean"),
    ("discouraged_buyers", "control_mean"),
]


@dataclass(frozen=True)
class Buyers:
    """A sample with its true chances `[stratum, row]` and mean spending `[arm, stratum, row]`."""

    covariates: pd.DataFrame
    outcome: np.ndarray
    treated: np.ndarray
    purchase: np.ndarray
    probability: np.ndarray
    chances: np.ndarray
    means: np.ndarray

    @property
    def data(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        return self.covariates, self.outcome, self.treated

    @property
    def effect(self) -> np.ndarray:
        return (self.chances * (self.means[1] - self.means[0])).sum(0)

    def revenue(self, treat: np.ndarray) -> float:
        return float(np.mean((self.chances * self.means[0]).sum(0) + treat * self.effect))


def buyers(rows: int, seed: int, log_odds_ratio: float = 0.0, confounding: float = 0.0) -> Buyers:
    """Section 6.1 of Luo, Wu and Geng, with the covariate means of their supplement S7."""
    rng = np.random.default_rng(seed)
    a, c = rng.normal(-0.25, 1, rows), rng.normal(0.25, 1, rows)
    probability = expit(0.15 - confounding * (a + c))
    treated = rng.random(rows) < probability
    chances = np.exp([0 * a, 0.4 + a - c, -0.3 - a + 0.5 * c, 0.1 - 0.5 * c + log_odds_ratio])
    chances /= chances.sum(0)
    stratum = (rng.random(rows) > chances.cumsum(0)[:3]).sum(0)
    means = np.zeros((2, 4, rows))
    means[0, 2:] = np.exp(1.5 + a) + np.exp([0.5 - 1.1 * c, 1 + 1.2 * c])
    means[1, 1::2] = np.exp(1 + a) + np.exp([1.5 + 1.15 * c, 1 + 0.5 * c])
    mean = means[treated.astype(int), stratum, np.arange(rows)]
    outcome = np.where(mean > 0, mean + rng.uniform(-1, 1, rows), 0)
    return Buyers(
        pd.DataFrame({"a": a, "c": c}), outcome, treated, mean > 0, probability, chances, means
    )


@cache
def true_stratum_means(log_odds_ratio: float) -> np.ndarray:
    """The four means of `STRATUM_MEANS`, by Gauss-Hermite quadrature."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    a, c = np.meshgrid(nodes - 0.25, nodes + 0.25)
    odds = np.exp([0 * a, 0.4 + a - c, -0.3 - a + 0.5 * c, 0.1 - 0.5 * c + log_odds_ratio])
    weights = (odds / odds.sum(0) * np.outer(mass, mass))[[3, 1, 3, 2]]
    spend = np.exp([1 + a, 1 + a, 1.5 + a, 1.5 + a]) + np.exp(
        [1 + 0.5 * c, 1.5 + 1.15 * c, 1 + 1.2 * c, 0.5 - 1.1 * c]
    )
    return (weights * spend).sum((1, 2)) / weights.sum((1, 2))


def noise(rows: int, seed: int, effect: float = 0.0) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Zero-heavy spending that the covariates predict.

    The campaign adds exactly `effect` to everyone's mean.
    """
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    covariates["region"] = rng.choice(["north", "south", "west"], rows)
    treated = rng.random(rows) < 0.5
    bought = (
        rng.random(rows) < 0.05 + 0.2 * expit(covariates["a"].to_numpy()) + treated * effect / 20
    )
    return covariates, bought * rng.gamma(2, 10, rows), treated


BASKET = 60.0
RARE_DESIGNS: dict[str, tuple[Callable[[pd.DataFrame, np.ndarray], np.ndarray], float]] = {
    "a third respond": (lambda x, chance: 0.02 * (x["b"] > 0.5), 0.4),
    "one effect for all": (lambda x, chance: 0.012 + 0 * chance, 0.4),
    "no effect": (lambda x, chance: 0 * chance, 0.2),
    "some gain, some are put off": (lambda x, chance: 0.35 * chance * np.tanh(x["b"] + 0.3), 0.0),
}
"""What treatment adds to the chance of buying, given covariates and that chance; and its cost."""


@dataclass(frozen=True)
class RareBuyers:
    """A sample with each row's true effect, and the cost of a contact."""

    data: tuple[pd.DataFrame, np.ndarray, np.ndarray]
    effect: np.ndarray
    cost: float

    def earned(self, policy: Policy, rule: str | None = None) -> float:
        """The policy's true gain per unit over treating no one."""
        treat = policy.score(self.data[0], rule=rule)["treat"]
        return float(np.mean(treat * (self.effect - self.cost)))


def rare_buyers(design: str, rows: int, seed: int) -> RareBuyers:
    """One of `RARE_DESIGNS`: 3% buy without the campaign, and baskets are log-normal."""
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    treated = rng.random(rows) < 0.5
    chance = 0.03 * np.exp(0.5 * covariates["a"].to_numpy() - 0.125)
    response, cost = RARE_DESIGNS[design]
    added = np.asarray(response(covariates, chance))
    bought = rng.random(rows) < chance + treated * added
    spend = bought * BASKET * rng.lognormal(-0.32, 0.8, rows)
    return RareBuyers((covariates, spend, treated), BASKET * added, cost)


@dataclass(frozen=True)
class Responders:
    """A sample with its true response chances `[arm, row]` and effects."""

    covariates: pd.DataFrame
    outcome: np.ndarray
    treated: np.ndarray
    response: np.ndarray
    probability: np.ndarray
    chances: np.ndarray
    effect: np.ndarray

    @property
    def data(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
        return self.covariates, self.outcome, self.treated, self.response


def responders(rows: int, seed: int, *, distorted: bool = False) -> Responders:
    """Confounded treatment, a monotone binary response, and an effect rising with the response's.

    With `distorted`, the analyst sees invertible transforms of the covariates, which no additive
    model undoes.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, rows))
    probability = expit(0.4 * x[0] - 0.3 * x[1] + 0.2 * x[2])
    treated = rng.random(rows) < probability
    base = -1 + 0.5 * x[1] - 0.3 * x[2]
    chances = expit([base, base + np.logaddexp(0, 1 + 1.5 * x[0] + 0.5 * x[2])])
    responses = rng.random(rows) < chances
    baseline = 5 + 2 * x[0] + x[1] + 2 * responses[0]
    added = 1 + 1.5 * x[0] - 0.5 * x[1]
    outcome = (
        baseline + treated * (added + 2.0 * (responses[1] & ~responses[0])) + rng.normal(size=rows)
    )
    if distorted:
        x = np.array(
            [
                np.exp(x[0] / 2) + 0.3 * x[1],
                x[1] / (1 + np.exp(x[2])) + 10,
                (x[2] + 0.3 * x[0] + 4) ** 3,
            ]
        )
    covariates = pd.DataFrame(x.T, columns=["x1", "x2", "x3"])
    response = np.where(treated, responses[1], responses[0]).astype(float)
    return Responders(
        covariates,
        outcome,
        treated,
        response,
        probability,
        chances,
        added + 2 * np.diff(chances, axis=0)[0],
    )


@cache
def true_line(rows: int = 2_000_000) -> np.ndarray:
    """The intercept and slope of the effect on the score m1 − m0."""
    population = responders(rows, 10**6)
    return np.polyfit(population.chances[1] - population.chances[0], population.effect, 1)[::-1]
