"""The reference scenario: campaign-level estimates with known truth, for comparing estimators and strategies."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.seeds import derive_rng

Bias = Literal["smooth", "none", "rough", "wild"]

_LOGGED_UNITS = 20_000


class ReferenceScenario:
    """Half of the effects are +1 and half are −1. Each campaign's unit variance is 40·exp(N(0, 1)).

    The logs have 20,000 units. Their bias is one of the following, plus N(0, `unexplained`²), in terms of standard
    normal attributes V:

    - smooth: 0.5 + 0.3 V1 − 0.2 V2 + 0.1 V3 + 0.1 (V1² − 1), which the default basis can express
    - none: 0
    - rough: 0.5 + 0.3 V1 V2 + 0.3 sin(4 V3), which it cannot
    - wild: smooth, and on 5% of the campaigns a further 2 to 4

    Strategies see only estimated variances. A campaign's n-th test has the same noise whoever asks for it.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        campaigns: int = 100,
        attributes: int = 3,
        bias: Bias = "smooth",
        unexplained: float = 0.0,
        units_per_test: int = 400,
    ) -> None:
        if bias not in get_args(Bias):
            raise ParameterError(f"Unknown bias {bias!r}.{did_you_mean(bias, get_args(Bias))}")
        least = {
            "campaigns": (campaigns, 2),
            "attributes": (attributes, 3),
            "unexplained": (unexplained, 0),
        }
        for name, (value, bound) in (least | {"units_per_test": (units_per_test, 4)}).items():
            if not bound <= value < np.inf:
                raise ParameterError(f"{name} must be at least {bound}, not {value}.")
        rng = derive_rng(seed, "reference")
        values = rng.standard_normal((campaigns, attributes))
        self.seed, self.units_per_test = seed, units_per_test
        self.effects = np.where(np.arange(campaigns) < campaigns / 2, 1.0, -1.0)
        self.unit_variance = 40 * np.exp(rng.standard_normal(campaigns))
        variance = self.unit_variance / _LOGGED_UNITS
        error = unexplained * rng.standard_normal(campaigns) + np.sqrt(
            variance
        ) * rng.standard_normal(campaigns)
        self.attributes = [f"v{number + 1}" for number in range(attributes)]
        self.logs = pd.DataFrame(values, columns=self.attributes).assign(
            campaign_id=[f"c{number:0{len(str(campaigns))}d}" for number in range(campaigns)],
            observational_se=np.sqrt(
                variance * rng.chisquare(_LOGGED_UNITS, campaigns) / _LOGGED_UNITS
            ),
            observational=self.effects + _bias(bias, values, rng) + error,
            observational_units=_LOGGED_UNITS,
        )

    def start(self) -> Evidence:
        """The evidence before any test."""
        return Evidence.from_frame(self.logs, attributes=self.attributes)

    def available(self, evidence: Evidence) -> Flags:
        """Any campaign can be tested, and tested again."""
        return np.ones(len(self.effects), bool)

    def run(self, evidence: Evidence, rows: list[int], round_number: int = 1) -> Evidence:
        """The evidence after one more test of each campaign at these positions, pooled by sample size."""
        before = (evidence.experiment, evidence.experiment_variance, evidence.experiment_units)
        estimate, variance, units = (values.copy() for values in before)
        size = self.units_per_test
        for row in rows:
            old_estimate, old_variance, old = (
                values[row] if units[row] > 0 else 0.0 for values in before
            )
            rng = derive_rng(self.seed, "reference test", int(row), int(old))
            noise = self.unit_variance[row] / size
            units[row] = old + size
            share = size / units[row]
            estimate[row] = (1 - share) * old_estimate + share * rng.normal(
                self.effects[row], np.sqrt(noise)
            )
            variance[row] = (1 - share) ** 2 * old_variance + share**2 * noise * rng.chisquare(
                size - 2
            ) / (size - 2)
        return replace(
            evidence, experiment=estimate, experiment_variance=variance, experiment_units=units
        )

    def target(self, estimator: str) -> Floats:
        """The true effects."""
        return self.effects


def _bias(kind: Bias, attributes: Floats, rng: np.random.Generator) -> Floats:
    first, second, third = attributes.T[:3]
    if kind == "none":
        return np.zeros(len(first))
    if kind == "rough":
        return np.asarray(0.5 + 0.3 * first * second + 0.3 * np.sin(4 * third))
    bias = 0.5 + 0.3 * first - 0.2 * second + 0.1 * third + 0.1 * (first**2 - 1)
    if kind == "wild":
        wild = rng.choice(len(bias), max(1, round(0.05 * len(bias))), replace=False)
        bias[wild] += rng.uniform(2, 4, len(wild))
    return np.asarray(bias)
