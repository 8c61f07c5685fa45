"""The simulation of Liu, Volfovsky, Schnaidt, Garib and Laber, section 4, customer by customer."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arguments import require_count
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import (
    TREATED_SHARE,
    Marketplace,
    insert_probability,
    insert_test_columns,
    logistic,
    numbered_ids,
    with_exposures,
)

_UNITS_PER_TEST = 400

# Each pair of covariates is correlated, or else independent, at random.
_CORRELATED_SHARE = 0.7
_CORRELATION = 0.15
_INTERACTING_COVARIATES = 4  # the outcome has the product of each pair of the first four

# What a campaign adds to the variance of the outcome.
_HELPFUL_VARIANCE = 0.1
_HARMFUL_VARIANCE = 1.0
_UNSEEN_VARIANCE = 0.1


class _Customers(NamedTuple):
    """Ids, covariates and outcomes, and which campaigns each customer saw."""

    frame: pd.DataFrame
    exposed: Flags


class PaperMarketplace(Marketplace):
    """The marketplace of the paper that liftloop's fusion comes from.

    That is "Optimal Data Integration and Adaptive Sampling for Efficient Treatment Effect
    Estimation". The first half of the campaigns add 1 to the outcome. The rest subtract 1 and are
    ten times as noisy. Each customer has a hidden taste (U) for every campaign, similar for
    campaigns with similar attributes (V), which lowers the chance of exposure and raises the
    outcome. `Marketplace` describes the attributes of this class.

    Args:
        campaigns: How many campaigns there are, at least 2.
        customers: How many new customers each week's logs bring, at least 100.
        seed: Seeds every draw.
    """

    outcome = "outcome"
    covariates = ("x1", "x2", "x3", "x4", "x5")
    attributes = ("v1", "v2", "v3")
    first_tests = 15
    tests = 5

    def __init__(self, campaigns: int = 100, customers: int = 5000, *, seed: int = 1) -> None:
        require_count("campaigns", campaigns, 2)
        require_count("customers", customers, 100)
        self.seed = seed
        self.units_per_test = _UNITS_PER_TEST
        self._weekly_customers = customers

        rng = derive_rng(seed, "paper", "campaigns")
        self._covariate_root = np.linalg.cholesky(_draw_correlations(rng, len(self.covariates)))
        attributes = rng.standard_normal((campaigns, len(self.attributes)))
        distance = np.linalg.norm(attributes[:, None] - attributes[None], axis=2)
        # Matérn-1/2. The paper leaves the kernel's variance and length scale open: both are 1 here.
        self._taste_root = np.linalg.cholesky(np.exp(-distance))

        helps = np.arange(campaigns) < campaigns / 2
        self._effects = np.where(helps, 1.0, -1.0)
        self._exposed_variance = np.where(helps, _HELPFUL_VARIANCE, _HARMFUL_VARIANCE)
        ids = numbered_ids("c", campaigns)
        attribute_columns = dict(zip(self.attributes, attributes.T, strict=True))
        self.campaigns = pd.DataFrame({"campaign_id": ids, **attribute_columns})
        self.truth = pd.DataFrame({"campaign_id": ids, "effect": self._effects})

    def observations(self, week: int) -> pd.DataFrame:
        """Draws a week's logs, of customers who are new that week.

        Args:
            week: The week's number, from 0.

        Returns:
            The columns that `Marketplace.observations` lists.
        """
        rng = derive_rng(self.seed, "paper", "logs", week)
        customers = self._draw_customers(rng, self._weekly_customers, id_prefix=f"w{week}")
        return with_exposures(customers.frame, self.campaigns["campaign_id"], customers.exposed)

    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        """Draws a week's tests, each on new customers of its own.

        Args:
            week: The week's number, from 0.
            tests: The campaigns to test, each with its number of customers.

        Returns:
            The columns that `Marketplace.experiments` lists.
        """
        frames = []
        for name, position in self._positions(tests).items():
            require_count(f"The units of {name!r}", tests[name], 1)
            rng = derive_rng(self.seed, "paper", "test", week, name)
            frame, exposed = self._draw_customers(
                rng, tests[name], id_prefix=f"w{week}-{name}", tested=position
            )
            insert_test_columns(frame, name, treated=exposed[:, position])
            insert_probability(frame)
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def _draw_customers(
        self, rng: np.random.Generator, count: int, *, id_prefix: str, tested: int | None = None
    ) -> _Customers:
        """Draws new customers. The campaign at the position `tested` is shown at random."""
        covariates = rng.standard_normal((count, len(self.covariates))) @ self._covariate_root.T
        taste = rng.standard_normal((count, len(self._effects))) @ self._taste_root.T
        chance = logistic(0.5 * covariates.sum(axis=1, keepdims=True) - 2 * taste)
        if tested is not None:
            chance[:, tested] = TREATED_SHARE
        exposed = rng.random(chance.shape) < chance

        pairs = combinations(covariates.T[:_INTERACTING_COVARIATES], 2)
        interactions = sum(left * right for left, right in pairs)
        baseline = covariates.sum(axis=1) + interactions + 0.5 * taste.sum(axis=1)
        # Each campaign seen adds noise of its own; those not seen all add one shared draw.
        unseen_count = np.count_nonzero(~exposed, axis=1)
        variance = exposed @ self._exposed_variance + _UNSEEN_VARIANCE * unseen_count**2
        noise = np.sqrt(variance) * rng.standard_normal(count)
        columns = {
            "customer_id": [f"{id_prefix}-{number}" for number in range(count)],
            **dict(zip(self.covariates, covariates.T, strict=True)),
            self.outcome: baseline + exposed @ self._effects + noise,
        }
        return _Customers(frame=pd.DataFrame(columns), exposed=exposed)


def _draw_correlations(rng: np.random.Generator, size: int) -> Floats:
    is_correlated = rng.random((size, size)) < _CORRELATED_SHARE
    above_diagonal = np.triu(np.where(is_correlated, _CORRELATION, 0.0), k=1)
    return np.eye(size) + above_diagonal + above_diagonal.T
