"""The reference scenario: estimates with known truth, for comparing estimators and strategies."""

from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_one_of
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import numbered_ids

Bias = Literal["smooth", "none", "rough", "wild"]

_LOGGED_UNITS = 20_000
_MEDIAN_UNIT_VARIANCE = 40
_BIAS_ATTRIBUTES = 3  # the bias depends on the first three
_WILD_SHARE = 0.05


class _PooledTests(NamedTuple):
    """All the tests of one campaign so far."""

    estimate: float
    variance: float
    units: float


_UNTESTED = _PooledTests(estimate=0.0, variance=0.0, units=0.0)


class ReferenceScenario:
    """Draws each campaign's estimates from logs and tests directly, without any customers.

    Half of the effects are +1 and half are −1. Each campaign's unit variance is 40·exp(N(0, 1)).
    The logs have 20,000 units. Their bias is one of the following, plus N(0, `unexplained`²), in
    terms of standard normal attributes V:

    - smooth: 0.5 + 0.3 V1 − 0.2 V2 + 0.1 V3 + 0.1 (V1² − 1), which the default basis can express
    - none: 0
    - rough: 0.5 + 0.3 V1 V2 + 0.3 sin(4 V3), which it cannot
    - wild: smooth, and on 5% of the campaigns a further 2 to 4

    Strategies see only estimated variances. A campaign's n-th test has the same noise whoever asks
    for it.

    Args:
        seed: Seeds every draw.
        campaigns: How many campaigns there are, at least 2.
        attributes: How many attributes each has, at least 3. The bias depends on the first three.
        bias: The form of the logs' bias, from the list above.
        unexplained: The standard deviation of the bias that no attribute explains.
        units_per_test: How many units a test has, at least 4.

    Attributes:
        seed: As given.
        units_per_test: As given.
        effects: Each campaign's true effect.
        unit_variance: The variance of each campaign's estimate, times its number of units.
        attributes: The names of the attributes.
        logs: A row for each campaign: its attributes, `campaign_id`, and the logs' estimate as
            `observational`, `observational_se` and `observational_units`.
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
        require_one_of("bias", bias, get_args(Bias))
        _require_at_least("campaigns", campaigns, 2)
        _require_at_least("attributes", attributes, _BIAS_ATTRIBUTES)
        _require_at_least("unexplained", unexplained, 0)
        _require_at_least("units_per_test", units_per_test, 4)
        self.seed = seed
        self.units_per_test = units_per_test
        self.effects = np.where(np.arange(campaigns) < campaigns / 2, 1.0, -1.0)
        self.attributes = [f"v{number + 1}" for number in range(attributes)]

        rng = derive_rng(seed, "reference")
        attribute_values = rng.standard_normal((campaigns, attributes))
        self.unit_variance = _MEDIAN_UNIT_VARIANCE * np.exp(rng.standard_normal(campaigns))
        variance = self.unit_variance / _LOGGED_UNITS
        unexplained_bias = unexplained * rng.standard_normal(campaigns)
        sampling_error = np.sqrt(variance) * rng.standard_normal(campaigns)
        estimated_variance = variance * rng.chisquare(_LOGGED_UNITS, campaigns) / _LOGGED_UNITS
        explained_bias = _draw_bias(bias, attribute_values, rng)
        self.logs = pd.DataFrame(attribute_values, columns=self.attributes).assign(
            campaign_id=numbered_ids("c", campaigns, start=0),
            observational_se=np.sqrt(estimated_variance),
            observational=self.effects + explained_bias + (unexplained_bias + sampling_error),
            observational_units=_LOGGED_UNITS,
        )

    def start(self) -> Evidence:
        """Gives the evidence before any test.

        Returns:
            The logs' estimates and the campaigns' attributes.
        """
        return Evidence.from_frame(self.logs, attributes=self.attributes)

    def available(self, evidence: Evidence) -> Flags:
        """Says which campaigns can be tested next.

        Args:
            evidence: The evidence so far. It makes no difference here.

        Returns:
            True for every campaign: any can be tested, and tested again.
        """
        return np.ones(len(self.effects), bool)

    def run(self, evidence: Evidence, rows: list[int], round_number: int = 1) -> Evidence:
        """Runs one more test of each of some campaigns.

        Args:
            evidence: The evidence so far. It is left as it is.
            rows: The positions of the campaigns to test.
            round_number: The round. It makes no difference here.

        Returns:
            The evidence with each new test pooled with the earlier ones by sample size.
        """
        estimate = evidence.experiment.copy()
        variance = evidence.experiment_variance.copy()
        units = evidence.experiment_units.copy()
        for row in rows:
            earlier = _UNTESTED
            if units[row] > 0:
                earlier = _PooledTests(
                    estimate=evidence.experiment[row],
                    variance=evidence.experiment_variance[row],
                    units=evidence.experiment_units[row],
                )
            pooled = self._add_test(row, earlier)
            estimate[row] = pooled.estimate
            variance[row] = pooled.variance
            units[row] = pooled.units
        return replace(
            evidence, experiment=estimate, experiment_variance=variance, experiment_units=units
        )

    def target(self, estimator: str) -> Floats:
        """Gives what an estimator's results are compared with.

        Args:
            estimator: The estimator's name. It makes no difference here.

        Returns:
            The true effects.
        """
        return self.effects

    def _add_test(self, row: int, earlier: _PooledTests) -> _PooledTests:
        """Draws a campaign's next test, and pools it with the earlier ones."""
        rng = derive_rng(self.seed, "reference test", int(row), int(earlier.units))
        true_variance = self.unit_variance[row] / self.units_per_test
        estimate = rng.normal(self.effects[row], np.sqrt(true_variance))
        df = self.units_per_test - 2  # each arm's mean takes one
        units = earlier.units + self.units_per_test
        share = self.units_per_test / units
        added_variance = share**2 * true_variance * rng.chisquare(df) / df
        return _PooledTests(
            estimate=(1 - share) * earlier.estimate + share * estimate,
            variance=(1 - share) ** 2 * earlier.variance + added_variance,
            units=units,
        )


def _require_at_least(name: str, value: float, minimum: int) -> None:
    if not minimum <= value < np.inf:
        raise ParameterError(f"{name} must be at least {minimum}, not {value}.")


def _draw_bias(kind: Bias, attributes: Floats, rng: np.random.Generator) -> Floats:
    """Each campaign's bias, by the formulas in the docstring of `ReferenceScenario`."""
    campaigns = len(attributes)
    v1, v2, v3 = attributes.T[:_BIAS_ATTRIBUTES]
    if kind == "none":
        return np.zeros(campaigns)
    if kind == "rough":
        return np.asarray(0.5 + 0.3 * v1 * v2 + 0.3 * np.sin(4 * v3))
    bias = 0.5 + 0.3 * v1 - 0.2 * v2 + 0.1 * v3 + 0.1 * (v1**2 - 1)
    if kind == "wild":
        wild_count = max(1, round(_WILD_SHARE * campaigns))
        wild = rng.choice(campaigns, wild_count, replace=False)
        bias[wild] += rng.uniform(2, 4, wild_count)
    return np.asarray(bias)
