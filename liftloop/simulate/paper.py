"""The simulation of Liu, Volfovsky, Schnaidt, Garib and Laber, section 4, customer by customer."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import (
    CONTROL,
    TREATED,
    Marketplace,
    logistic,
    require_count,
    with_exposures,
)

_INTERACTIONS = ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3))


class PaperMarketplace(Marketplace):
    """The marketplace of "Optimal Data Integration and Adaptive Sampling for Efficient Treatment Effect Estimation".

    The first half of the campaigns add 1 to the outcome. The rest subtract 1 and are ten times as noisy. Each customer
    has a hidden taste (U) for every campaign, similar for campaigns with similar attributes (V), which lowers the
    chance of exposure and raises the outcome. Every week brings `customers` new customers.
    """

    outcome = "outcome"
    covariates = ("x1", "x2", "x3", "x4", "x5")
    attributes = ("v1", "v2", "v3")
    first_tests = 15
    tests = 5

    def __init__(self, campaigns: int = 100, customers: int = 5000, *, seed: int = 1) -> None:
        require_count("campaigns", campaigns, 2)
        require_count("customers", customers, 100)
        self.seed, self.units_per_test, self._customers = seed, 400, customers
        rng = derive_rng(seed, "paper", "campaigns")
        linked = np.triu(0.15 * (rng.random((5, 5)) < 0.7), k=1)
        self._covariate_root = np.linalg.cholesky(np.eye(5) + linked + linked.T)
        attributes = rng.standard_normal((campaigns, 3))
        distance = np.linalg.norm(attributes[:, None] - attributes[None], axis=2)
        # Matérn-1/2. The paper leaves the kernel's variance and length scale open: both are 1 here.
        self._taste_root = np.linalg.cholesky(np.exp(-distance))
        helps = np.arange(campaigns) < campaigns / 2
        self._effects = np.where(helps, 1.0, -1.0)
        self._exposed_variance = np.where(helps, 0.1, 1.0)
        ids = [f"c{number:0{len(str(campaigns))}d}" for number in range(1, campaigns + 1)]
        self.campaigns = pd.DataFrame(
            {"campaign_id": ids, **dict(zip(self.attributes, attributes.T, strict=True))}
        )
        self.truth = pd.DataFrame({"campaign_id": ids, "effect": self._effects})

    def observations(self, week: int) -> pd.DataFrame:
        frame, exposed = self._draw(
            derive_rng(self.seed, "paper", "logs", week), self._customers, f"w{week}"
        )
        return with_exposures(frame, self.campaigns["campaign_id"], exposed)

    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        frames = []
        for name, position in self._positions(tests).items():
            require_count(f"The units of {name!r}", tests[name], 1)
            rng = derive_rng(self.seed, "paper", "test", week, name)
            frame, exposed = self._draw(rng, tests[name], f"w{week}-{name}", randomised=position)
            frame.insert(1, "campaign_id", name)
            frame.insert(2, "group", np.where(exposed[:, position], TREATED, CONTROL))
            frame.insert(3, "probability", 0.5)
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def _draw(
        self, rng: np.random.Generator, count: int, prefix: str, randomised: int | None = None
    ) -> tuple[pd.DataFrame, NDArray[np.bool_]]:
        x = rng.standard_normal((count, 5)) @ self._covariate_root.T
        taste = rng.standard_normal((count, len(self._effects))) @ self._taste_root.T
        chance = logistic(0.5 * x.sum(axis=1, keepdims=True) - 2 * taste)
        if randomised is not None:
            chance[:, randomised] = 0.5
        exposed = rng.random(chance.shape) < chance
        baseline = (
            x.sum(axis=1)
            + sum(x[:, a] * x[:, b] for a, b in _INTERACTIONS)
            + 0.5 * taste.sum(axis=1)
        )
        # Each campaign seen adds noise of its own; those not seen all add one shared draw.
        variance = exposed @ self._exposed_variance + 0.1 * (~exposed).sum(axis=1) ** 2
        columns = {
            "customer_id": [f"{prefix}-{number}" for number in range(count)],
            **dict(zip(self.covariates, x.T, strict=True)),
            self.outcome: baseline
            + exposed @ self._effects
            + np.sqrt(variance) * rng.standard_normal(count),
        }
        return pd.DataFrame(columns), exposed
