"""Campaigns whose true profits are known, so that ways of picking tests can be scored in money."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arguments import Better
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion import Evidence
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng
from liftloop.methods.selection.scenarios import Replay


class PlannedTest(NamedTuple):
    """A test that a strategy asks for.

    Attributes:
        row: The campaign's position.
        units: The test's size.
        holdout: The share of it that is held out.
        earlier: How many tests the campaign has had.
    """

    row: int
    units: int
    holdout: float
    earlier: int

    @property
    def even_units(self) -> float:
        """The size of an even test that is as precise."""
        return 4 * self.holdout * (1 - self.holdout) * self.units


@dataclass(frozen=True, repr=False, eq=False)
class Market(Result):
    """Campaigns that can be tested at will. It holds no state, so all strategies meet one luck.

    Attributes:
        logs: The evidence before any test.
        campaigns: The `frame` of `Prospects.from_frame`, row for row with `logs`.
        effects: The true effects.
        measure: Gives a test's estimate and its variance. The test has a `row`, `units`, a
            `holdout` share and the number of `earlier` tests of that campaign.
        once: Which campaigns can be tested, if those can be only once and the others never.
        better: The direction of a good outcome.
    """

    logs: Evidence
    campaigns: pd.DataFrame
    effects: Floats
    measure: Callable[[PlannedTest], tuple[float, float]]
    once: Flags | None = None
    better: Better = "higher"

    @classmethod
    def replay(
        cls, evidence: Evidence, campaigns: pd.DataFrame, *, better: Better = "higher"
    ) -> Callable[[int], "Market"]:
        """Hides finished experiments, and takes what `fuse` says with all of them as the truth.

        A test that is smaller than the finished one gets the further noise that a part of its
        units would have had. A larger one is no more precise than it was.

        Args:
            evidence: The evidence with every experiment.
            campaigns: The `frame` of `Prospects.from_frame`.
            better: The direction of a good outcome.

        Returns:
            A function from a seed to the market.
        """
        finished = Replay(evidence)
        logs = finished.start()
        described = campaigns.set_index("campaign_id").reindex(evidence.campaigns)
        described["spend"] = described["spend"].where(evidence.observed)

        def market(seed: int) -> "Market":
            def measure(test: PlannedTest) -> tuple[float, float]:
                variance = evidence.experiment_variance[test.row]
                units = np.nan_to_num(evidence.experiment_units[test.row])
                further = variance * max(units / test.even_units - 1, 0)
                noise = derive_rng(seed, "replay", test.row).normal(0, np.sqrt(further))
                return float(evidence.experiment[test.row] + noise), float(variance + further)

            return cls(
                logs=logs,
                campaigns=described.rename_axis("campaign_id").reset_index(),
                effects=finished.target("fused"),
                measure=measure,
                once=finished.available(logs),
                better=better,
            )

        return market

    def to_pandas(self) -> pd.DataFrame:
        """Lists the campaigns.

        Returns:
            `campaigns`, with each one's true `effect`.
        """
        return self.campaigns.assign(effect=self.effects)


def with_results(market: Market, evidence: Evidence, tests: list[PlannedTest]) -> Evidence:
    """The evidence after these tests. Each is pooled with its campaign's earlier ones by size."""
    estimate = evidence.experiment.copy()
    variance = evidence.experiment_variance.copy()
    units = evidence.experiment_units.copy()
    for test in tests:
        row = test.row
        measured, measured_variance = market.measure(test)
        units[row] = np.nan_to_num(units[row]) + test.even_units
        share = test.even_units / units[row]
        estimate[row] = (1 - share) * np.nan_to_num(estimate[row]) + share * measured
        variance[row] = (1 - share) ** 2 * np.nan_to_num(
            variance[row]
        ) + share**2 * measured_variance
    return replace(
        evidence, experiment=estimate, experiment_variance=variance, experiment_units=units
    )
