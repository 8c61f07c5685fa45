"""A shop whose customers come back every week, mostly buy nothing, and respond to different channels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import (
    CONTROL,
    TREATED,
    Marketplace,
    logistic,
    require_count,
    with_exposures,
)


@dataclass(frozen=True)
class _Channel:
    name: str
    intent: float
    """How strongly delivery follows the intent to buy, which no column records: the source of the logs' bias."""
    lift: float
    """The typical relative rise in visits."""
    segment: str
    """The customers who respond."""
    cost: float
    """Spend per customer reached in a week."""


_CHANNELS = (
    _Channel("search", 0.75, 0.16, "new", 1.1),
    _Channel("retargeting", 1.05, 0.03, "recent", 0.9),
    _Channel("social", 0.25, 0.24, "mobile", 0.8),
    _Channel("display", 0.05, 0.05, "new", 0.5),
    _Channel("email", 0.45, 0.26, "lapsed", 0.3),
    _Channel("video", -0.25, 0.20, "mobile", 1.4),
)
_DEPARTMENTS = (
    "shoes",
    "kitchen",
    "toys",
    "garden",
    "beauty",
    "audio",
    "pets",
    "books",
    "sports",
    "grocery",
)
_BASKET_SPREAD = 0.35
_ADS_SEEN = 4.0
"""Campaigns that a customer sees in a week, roughly, however many there are."""

_Rows = NDArray[np.intp] | slice


class RetailMarketplace(Marketplace):
    """A fixed base of customers, with campaigns in six named channels.

    A customer's visits in a week are Poisson, and each campaign seen multiplies their rate: much for the channel's own
    segment, little or adversely for others. Some visits become orders. A hidden intent to buy raises visits, and
    delivery follows it, most of all in retargeting and search, so the logs flatter those channels.

    `truth` is an exact sum over the customer base. Besides `effect` it holds `effect_on_exposed`, the same mean over
    those whom the campaign usually reaches, and `baseline`, the mean revenue without the campaign.
    """

    outcome = "revenue"
    covariates = ("recency", "past_orders", "basket", "device", "region")
    attributes = ("channel", "bid")
    response = "visited"
    first_tests = 4
    tests = 4

    def __init__(self, campaigns: int = 24, customers: int = 20_000, *, seed: int = 1) -> None:
        require_count("campaigns", campaigns, 2)
        require_count("customers", customers, 100)
        self.seed, self.units_per_test = seed, customers // self.tests
        self._draw_customers(customers)
        self._draw_campaigns(campaigns)
        self._sum_truth()

    def audience(self) -> pd.DataFrame:
        return self._base.copy()

    def observations(self, week: int) -> pd.DataFrame:
        rng = derive_rng(self.seed, "retail", "logs", week)
        exposed = np.empty((len(self._base), len(self.campaigns)), bool, order="F")
        rate = self._visit_rate.copy()
        for campaign in range(len(self.campaigns)):
            exposed[:, campaign] = rng.random(len(rate)) < self._chance(campaign)
            rate *= 1 + exposed[:, campaign] * self._lift(campaign)
        frame = self._base.assign(**self._shop(rng, rate, slice(None)))
        return with_exposures(frame, self.campaigns["campaign_id"], exposed)

    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        assignments = []
        for name in self._positions(tests):
            require_count(f"The units of {name!r}", tests[name], 1)
            if tests[name] > len(self._base):
                raise ParameterError(
                    f"The test of {name!r} asks for {tests[name]:,} units, and there are {len(self._base):,} customers."
                )
            rng = derive_rng(self.seed, "retail", "assign", week, name)
            chosen = self._base["customer_id"].iloc[
                rng.choice(len(self._base), tests[name], replace=False)
            ]
            treated = rng.random(len(chosen)) < 0.5
            assignments.append(
                pd.DataFrame({"campaign_id": name, "unit_id": chosen, "treated": treated})
            )
        results = self.run_assignments(week, pd.concat(assignments))
        results.insert(3, "probability", 0.5)
        return results

    def run_assignments(self, week: int, assignments: pd.DataFrame) -> pd.DataFrame:
        """The results of tests assigned elsewhere, given as `campaign_id`, `unit_id` and `treated`."""
        frames = []
        index = pd.Index(self._base["customer_id"])
        for name, tested in self._positions(assignments["campaign_id"].unique()).items():
            test = assignments[assignments["campaign_id"] == name].sort_values("unit_id")
            rows, treated = index.get_indexer(test["unit_id"]), test["treated"].to_numpy(bool)
            if (rows < 0).any():
                raise ParameterError(
                    f"This marketplace has no customer {test['unit_id'].iloc[rows.argmin()]!r}."
                )
            rng = derive_rng(self.seed, "retail", "test", week, name)
            rate = self._visit_rate[rows]
            for campaign in range(len(self.campaigns)):
                seen = (
                    treated
                    if campaign == tested
                    else rng.random(len(rows)) < self._chance(campaign, rows)
                )
                rate = rate * (1 + seen * self._lift(campaign, rows))
            frame = self._base.iloc[rows].assign(**self._shop(rng, rate, rows))
            frame.insert(1, "campaign_id", name)
            frame.insert(2, "group", np.where(treated, TREATED, CONTROL))
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def customer_effects(self, campaign_id: str) -> pd.Series:
        """The campaign's true effect on each customer's weekly revenue, by `customer_id`."""
        campaign = self._positions([campaign_id])[campaign_id]
        return pd.Series(
            self._without(campaign) * self._lift(campaign), self._base["customer_id"], name="effect"
        )

    def _draw_customers(self, count: int) -> None:
        rng = derive_rng(self.seed, "retail", "customers")
        loyalty = rng.standard_normal(count)
        recency = np.clip(
            np.ceil(rng.gamma(2.0, 18.0, count) * np.exp(-0.3 * loyalty)), 1, 180
        ).astype(np.int64)
        orders = rng.poisson(3.0 * np.exp(0.5 * loyalty))
        basket = np.round(38.0 * np.exp(0.3 * rng.standard_normal(count)), 2)
        mobile = rng.random(count) < 0.55
        self._base = pd.DataFrame(
            {
                "customer_id": [f"u{number:0{len(str(count))}d}" for number in range(1, count + 1)],
                "recency": recency,
                "past_orders": orders,
                "basket": basket,
                "device": np.where(mobile, "mobile", "desktop"),
                "region": rng.choice(["north", "south", "east", "west"], count),
            }
        )
        self._intent = rng.uniform(-np.sqrt(3), np.sqrt(3), count)
        self._activity = 0.8 * (np.log1p(orders) - 1.3) - 0.5 * np.log(recency / 30)
        self._segments = {
            "new": orders <= 2,
            "recent": recency <= 21,
            "lapsed": recency > 35,
            "mobile": mobile,
        }
        self._visit_rate = 0.3 * np.exp(0.55 * self._activity + 0.42 * self._intent)
        self._conversion = np.where(mobile, 0.36, 0.44)
        self._basket = basket

    def _draw_campaigns(self, count: int) -> None:
        rng = derive_rng(self.seed, "retail", "campaigns")
        self._channels = [_CHANNELS[number % len(_CHANNELS)] for number in range(count)]
        ids = []
        for number, channel in enumerate(self._channels):
            wave, department = divmod(number // len(_CHANNELS), len(_DEPARTMENTS))
            ids.append(
                f"{channel.name}-{_DEPARTMENTS[department]}" + (f"-{wave + 1}" if wave else "")
            )
        bid = np.round(rng.uniform(0.5, 2.5, count), 2)
        # Channel and bid explain most of the bias but not all of it, as with real attributes.
        self._follows_intent = np.array([channel.intent for channel in self._channels])
        self._follows_intent += 0.15 * (bid - 1.5) + 0.06 * rng.standard_normal(count)
        self._follows_activity = rng.uniform(0.0, 0.5, count)
        reach = min(0.2, _ADS_SEEN / count) * rng.uniform(0.8, 1.3, count)
        self._log_odds = np.log(reach / (1 - reach))
        strength = np.array([channel.lift for channel in self._channels]) * rng.gamma(
            4.0, 0.25, count
        )
        annoyance = rng.uniform(0.0, 0.12, count)
        backfires = rng.random(count) < 0.12
        self._segment_lift = np.where(backfires, -0.1, 2.6 * strength)
        self._other_lift = np.where(backfires, -0.25, 0.2 * strength - annoyance)
        self.campaigns = pd.DataFrame(
            {
                "campaign_id": ids,
                "channel": [channel.name for channel in self._channels],
                "bid": bid,
            }
        )

    def _sum_truth(self) -> None:
        """Given the customer, exposures are independent, so expected revenue is a product over campaigns."""
        self._expected = self._visit_rate * self._conversion * self._basket
        for campaign in range(len(self.campaigns)):
            self._expected *= 1 + self._chance(campaign) * self._lift(campaign)
        rows, spend = [], []
        for campaign, name in enumerate(self.campaigns["campaign_id"]):
            chance, baseline = self._chance(campaign), self._without(campaign)
            effects = baseline * self._lift(campaign)
            rows.append(
                (name, effects.mean(), np.average(effects, weights=chance), baseline.mean())
            )
            spend.append(round(chance.sum() * self._channels[campaign].cost))
        self.truth = pd.DataFrame(
            rows, columns=["campaign_id", "effect", "effect_on_exposed", "baseline"]
        )
        self.campaigns["weekly_spend"] = spend

    def _without(self, campaign: int) -> NDArray[np.float64]:
        """Each customer's expected revenue when one campaign is withheld and the others run as usual."""
        return self._expected / (1 + self._chance(campaign) * self._lift(campaign))

    def _chance(self, campaign: int, rows: _Rows = slice(None)) -> NDArray[np.float64]:
        hidden = self._follows_intent[campaign] * self._intent[rows]
        return logistic(
            self._log_odds[campaign]
            + self._follows_activity[campaign] * self._activity[rows]
            + hidden
        )

    def _lift(self, campaign: int, rows: _Rows = slice(None)) -> NDArray[np.float64]:
        responds = self._segments[self._channels[campaign].segment][rows]
        return np.where(responds, self._segment_lift[campaign], self._other_lift[campaign])

    def _shop(
        self, rng: np.random.Generator, rate: NDArray[np.float64], rows: _Rows
    ) -> dict[str, NDArray[np.generic]]:
        visits = rng.poisson(rate)
        orders = rng.binomial(visits, self._conversion[rows])
        basket = self._basket[rows] * rng.lognormal(
            -(_BASKET_SPREAD**2) / 2, _BASKET_SPREAD, len(rate)
        )
        return {"visited": (visits > 0).astype(np.int8), "revenue": np.round(orders * basket, 2)}
