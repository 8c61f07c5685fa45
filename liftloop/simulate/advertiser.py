"""An advertiser that has only its platforms' reports and a few lift studies."""

from datetime import date
from typing import Literal

import numpy as np
import pandas as pd

from liftloop.methods.arguments import require_count
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.intervals import normal_quantile
from liftloop.methods.seeds import derive_rng

World = Literal["usual", "by_channel", "rough"]

INTERVAL_LEVEL = 0.9
_PLATFORMS = {"search": 0.45, "social": 0.35, "video": 0.2}
_RETARGETING_SHARE = 0.3
_ORDER_VALUE = 60.0
_ORDER_SPREAD = 0.8  # of an order's log value
_STUDY_DAYS = (14, 28)
_CHANNEL_STUDY_EVERY = 5
_LEAST_STUDY_ERROR = 0.08  # as a share of the claim, however large the campaign
_DRIFT_DAYS = 28


class Advertiser:
    """Campaigns on three platforms, whose reports have Poisson counts and skewed values.

    Args:
        campaigns: How many there are.
        weeks: How many weeks are reported.
        first_day: The first of their days.
        world: In `usual`, factors depend on the platform, the audience and the campaign. In
            `by_channel` they depend on the platform alone. In `rough`, some campaigns add nothing
            and some three times the usual, attributes interact, factors drift, the largest
            campaigns are studied most, and studies understate their errors by a fifth.
        seed: The same seed gives the same data.

    Attributes:
        reports: A row per campaign and day: `day`, `campaign_id`, `platform`, `audience`, `spend`,
            `conversions` and their value, `attributed`.
        truth: A row per campaign: its attributes, its `spend` in all, and the expected
            `incrementality_factor`, `return_on_ad_spend` and `cost_per_incremental_conversion`.
    """

    def __init__(
        self,
        campaigns: int = 100,
        weeks: int = 12,
        first_day: date = date(2026, 1, 5),
        world: World = "usual",
        seed: int = 1,
    ) -> None:
        require_count("campaigns", campaigns, 2)
        require_count("weeks", weeks, 1)
        self._seed = seed
        self._is_rough = world == "rough"
        self._days = pd.date_range(first_day, periods=7 * weeks)
        rng = derive_rng(seed)
        shape = (campaigns, len(self._days))
        platform = rng.choice(len(_PLATFORMS), campaigns, p=list(_PLATFORMS.values()))
        retargets = rng.random(campaigns) < _RETARGETING_SHARE
        factor = _draw_factors(rng, world, platform, retargets)
        # Inflated claims are partly high claims, and partly poor campaigns.
        claimed = rng.lognormal(np.log(2.2), 0.45, campaigns) / np.sqrt(factor)
        daily_factor = np.repeat(factor[:, None], shape[1], axis=1)
        if self._is_rough:
            daily_factor *= rng.choice([0.0, 1.0, 3.0], (campaigns, 1), p=[0.15, 0.8, 0.05])
            daily_factor *= _wobble(rng, 0.25, shape, _DRIFT_DAYS)

        budget = rng.lognormal(np.log(1000 / 7), 1.2, (campaigns, 1))
        self._spend = (budget * _wobble(rng, 0.15, shape, 1)).round(2)
        season = _wobble(rng, 0.15, (1, shape[1]), 7) * _wobble(rng, 0.1, shape, 7)
        self._expected = self._spend * claimed[:, None] * season
        self._added = self._expected * daily_factor
        conversions = rng.poisson(self._expected / _ORDER_VALUE)
        self._attributed = _order_values(rng, conversions)

        spend = self._spend.sum(axis=1)
        added = self._added.sum(axis=1)
        described = pd.DataFrame(
            {
                "campaign_id": [f"c{number:03d}" for number in range(1, campaigns + 1)],
                "platform": np.array(list(_PLATFORMS))[platform],
                "audience": np.where(retargets, "retargeting", "prospecting"),
            }
        )
        self.truth = described.assign(
            spend=spend,
            incrementality_factor=added / self._expected.sum(axis=1),
            return_on_ad_spend=added / spend,
            cost_per_incremental_conversion=_ORDER_VALUE
            * spend
            / pd.Series(added).where(added > 0),
        )
        self.reports = described.loc[described.index.repeat(shape[1])].assign(
            day=np.tile(self._days, campaigns),
            spend=self._spend.ravel(),
            conversions=conversions.ravel(),
            attributed=self._attributed.ravel(),
        )
        self.reports = self.reports.reset_index(drop=True)

    def studies(self, count: int) -> pd.DataFrame:
        """Draws studies of two to four weeks. Every fifth is of a whole platform.

        Args:
            count: How many. A larger count adds to the studies of a smaller one, and none is of a
                campaign that another is of.

        Returns:
            `subject`, `start`, `end`, `spend`, the `total` increment, and the `low` and `high`
            limits of its 90% interval.
        """
        require_count("studies", count, 0)
        rng = derive_rng(self._seed + 1_000_003)
        truth = self.truth
        appeal = truth["spend"] ** (1.5 if self._is_rough else 0.5)
        queue = list(rng.choice(len(truth), len(truth), replace=False, p=appeal / appeal.sum()))
        rows = []
        for number in range(1, count + 1):
            if number % _CHANNEL_STUDY_EVERY == 0 or not queue:
                subject = rng.choice(truth["platform"].unique())
                members = np.flatnonzero(truth["platform"] == subject)
            else:
                members = np.array([queue.pop(0)])
                subject = truth["campaign_id"][members[0]]
            rows.append({"subject": subject, **self._study(rng, members)})
        columns = ["subject", "start", "end", "spend", "total", "low", "high"]
        return pd.DataFrame(rows, columns=columns)

    def _study(self, rng: np.random.Generator, members: Codes) -> dict[str, object]:
        """A study counts the attributed conversions among others, and so shares their noise."""
        length = min(rng.choice(_STUDY_DAYS), len(self._days))
        first = rng.integers(len(self._days) - length + 1)
        cells = (members, slice(first, first + length))
        expected = self._expected[cells].sum()
        counting_variance = expected * _ORDER_VALUE * np.exp(_ORDER_SPREAD**2)
        other_variance = counting_variance * rng.lognormal(np.log(3), 0.5)
        other_variance += (_LEAST_STUDY_ERROR * expected) ** 2
        shared_noise = self._attributed[cells].sum() - expected
        total = self._added[cells].sum() + shared_noise + rng.normal(0, np.sqrt(other_variance))
        se = np.sqrt(counting_variance + other_variance) * (0.8 if self._is_rough else 1.0)
        margin = normal_quantile(INTERVAL_LEVEL) * se
        return {
            "start": self._days[first],
            "end": self._days[first + length - 1],
            "spend": self._spend[cells].sum(),
            "total": total,
            "low": total - margin,
            "high": total + margin,
        }


def _draw_factors(
    rng: np.random.Generator, world: World, platform: Codes, retargets: np.ndarray
) -> Floats:
    factor = rng.lognormal(np.log(0.55), 0.4) * rng.lognormal(0, 0.4, len(_PLATFORMS))[platform]
    if world == "by_channel":
        return np.asarray(factor)
    retargeting = rng.lognormal(np.log(0.5), 0.6 if world == "rough" else 0, len(_PLATFORMS))
    factor *= np.where(retargets, retargeting[platform], 1.0)
    return np.asarray(factor * rng.lognormal(0, 0.3, len(platform)))


def _wobble(rng: np.random.Generator, spread: float, shape: tuple[int, int], days: int) -> Floats:
    """Log-normal multipliers with a mean of one, each of which holds for so many days."""
    draws = rng.lognormal(-(spread**2) / 2, spread, (shape[0], -(-shape[1] // days)))
    return draws.repeat(days, axis=1)[:, : shape[1]]


def _order_values(rng: np.random.Generator, conversions: Codes) -> Floats:
    """The sum of so many log-normal orders in each cell."""
    cell = np.repeat(np.arange(conversions.size), conversions.ravel())
    values = rng.lognormal(np.log(_ORDER_VALUE) - _ORDER_SPREAD**2 / 2, _ORDER_SPREAD, len(cell))
    sums = np.asarray(np.bincount(cell, values, conversions.size), float)
    return sums.reshape(conversions.shape).round(2)
