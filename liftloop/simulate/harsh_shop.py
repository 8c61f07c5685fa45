"""The harsh marketplace's customers and campaigns, and the model of their orders.

A customer's orders in a week are Poisson. Their rate is the customer's own, times a factor for each
campaign: 1 + intent × picked + lift × seen. Delivery picks those who were about to buy, so being
picked goes with more orders even in a holdout, and that is the bias of the logs. Given the customer
the factors are independent, so every mean is a product that can be computed exactly.

Arrays of two dimensions are campaigns by customers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.harsh_situations import Setting, Situations
from liftloop.simulate.marketplace import logistic

# By what factor each channel's logs overstate an effect.
_OVERSTATEMENT = {"video": 1.5, "social": 2.2, "search": 3.0, "retargeting": 4.0}
_OVERSTATEMENT_SPREAD = 0.2  # in logs, between the campaigns of a channel
_LIFT_SPREAD = 0.35  # in logs, between campaigns
_REACH_RANGE = 0.1  # either side of the usual reach
_TOP_RESPONSE = 1.4  # the top fifth's lift over the others'. They also buy over twice as often.
_TOP_LOG_ODDS = 2.0  # of being picked, where delivery favours the top fifth
_MEAN_ORDER = 60.0
_PEAK = 2.0


@dataclass(frozen=True, eq=False)
class Cohort:
    """Some customers, and how tests change what they see.

    Attributes:
        label: Names their random draws.
        rows: Each one's position among the shop's customers.
        weeks: When the tests run.
        withheld: For each tested campaign, who is kept from it.
        shown: For each tested campaign, who sees it whether or not delivery picks them.
    """

    label: str
    rows: Codes
    weeks: range
    withheld: dict[int, Flags]
    shown: dict[int, Flags]

    def exposure(self, week: int, picked: Floats | Flags) -> Floats | Flags:
        """Who sees each campaign given who is picked, or the chance of one given the other's."""
        if week not in self.weeks:
            return picked
        seen = picked.copy()
        for campaign, customers in self.withheld.items():
            seen[campaign, customers] = 0
        for campaign, customers in self.shown.items():
            seen[campaign, customers] = 1
        return seen


class Week(NamedTuple):
    """What a cohort saw and spent in a week."""

    seen: Flags
    revenue: Floats


class Expectation(NamedTuple):
    """The means over a week's draws, for each campaign and customer of a cohort.

    Attributes:
        seen: The chance of seeing the campaign.
        effect: The revenue that seeing it adds, in that week and later ones.
        baseline: That week's revenue, without an exposure to the campaign in it.
    """

    seen: Floats
    effect: Floats
    baseline: Floats


@dataclass(frozen=True, eq=False)
class Shop:
    """The customers and campaigns.

    Attributes:
        seed: Seeds every draw.
        situations: The switches that are on.
        customers: The covariates.
        is_top: Who is in the top fifth by past spend.
        order_rate: Each customer's mean orders in an ordinary week.
        spread: The standard deviation of the log of an order's value.
        channels: Each campaign's channel.
        overstatement: Each campaign's effect in the logs over its true one.
        reach: The chance of being picked, by campaign, for the others and for the top fifth.
        lift: The lift, likewise.
    """

    seed: int
    situations: Situations
    customers: pd.DataFrame
    is_top: Flags
    order_rate: Floats
    spread: float
    channels: list[str]
    overstatement: Floats
    reach: Floats
    lift: Floats

    def untested(self) -> Cohort:
        """All customers, with every campaign running as usual."""
        return Cohort("logs", np.arange(len(self.customers)), range(0), withheld={}, shown={})

    def draw(self, cohort: Cohort, week: int, counted: Floats | float = 1.0) -> Week:
        """Draws a week, of which the share `counted` is recorded for each customer."""
        seen, rate = self.draw_rates(cohort, week)
        rng = derive_rng(self.seed, "harsh", "orders", cohort.label, week)
        buyers = np.repeat(np.arange(len(rate)), rng.poisson(rate * counted))
        values = _MEAN_ORDER * rng.lognormal(-(self.spread**2) / 2, self.spread, len(buyers))
        revenue = np.bincount(buyers, values, minlength=len(rate)).astype(float)
        return Week(seen, revenue.round(2))

    def draw_rates(self, cohort: Cohort, week: int) -> tuple[Flags, Floats]:
        """Draws who sees each campaign in a week, and gives the rates of orders that follow."""
        reach = self._by_customer(self.reach, cohort)
        picked = []
        for lag in range(len(self.situations.lag_shares)):
            rng = derive_rng(self.seed, "harsh", "delivery", cohort.label, week - lag)
            picked.append(rng.random(reach.shape, np.float32) < reach)
        seen = np.asarray(cohort.exposure(week, picked[0]), bool)
        return seen, self._scale(cohort, week) * self._factors(cohort, week, picked).prod(axis=0)

    def expect(self, cohort: Cohort, week: int) -> Expectation:
        """Computes what a week's draws average to."""
        shares = self.situations.lag_shares
        reach = self._by_customer(self.reach, cohort)
        lift = self._by_customer(self.lift, cohort)
        seen = np.asarray(cohort.exposure(week, reach), float)
        effect = np.zeros_like(reach)
        for lag, share in enumerate(shares):
            factors = self._factors(cohort, week + lag, [reach] * len(shares))
            revenue = _MEAN_ORDER * self._scale(cohort, week + lag) * factors.prod(axis=0)
            effect += share * lift * revenue / factors
            if lag == 0:
                baseline = revenue - seen * effect
        return Expectation(seen, effect, baseline)

    def _factors(self, cohort: Cohort, week: int, picked: list[Flags] | list[Floats]) -> Floats:
        """Each campaign's factor, given who is picked in this week and in those before it."""
        shares = self.situations.lag_shares
        pull = (self.overstatement - shares[0])[:, None] * picked[0]
        for lag, share in enumerate(shares):
            pull += share * cohort.exposure(week - lag, picked[lag])
        factors: Floats = 1 + self._by_customer(self.lift, cohort) * pull
        return factors

    def _scale(self, cohort: Cohort, week: int) -> Floats:
        """What multiplies the factors, so that an ordinary week averages `order_rate`."""
        usual_pull = (self.overstatement + 1 - self.situations.lag_shares[0])[:, None] * self.reach
        usual = (1 + self.lift * usual_pull).prod(axis=0)
        season = _PEAK if week == 0 and "peak_week" in self.situations else 1.0
        return season * self.order_rate[cohort.rows] / self._by_customer(usual, cohort)

    def _by_customer(self, by_tier: Floats, cohort: Cohort) -> Floats:
        return by_tier.take(self.is_top[cohort.rows].astype(int), axis=-1)


def draw_shop(seed: int, campaigns: int, setting: Setting, situations: Situations) -> Shop:
    """Draws the customers and the campaigns. The channels take turns."""
    standing = derive_rng(seed, "harsh", "customers").normal(size=setting.customers)
    is_top = standing > np.quantile(standing, 0.8)
    customers = pd.DataFrame(
        {"past_spend": (100 * np.exp(standing)).round(2), "tier": np.where(is_top, "top", "other")}
    )
    activity = np.exp(standing / 2)
    response = np.array([1, _TOP_RESPONSE])
    response /= np.average(response[is_top.astype(int)], weights=activity)

    rng = derive_rng(seed, "harsh", "campaigns")
    channels = np.resize(list(_OVERSTATEMENT), campaigns).tolist()
    lift = rng.lognormal(0, _LIFT_SPREAD, campaigns)
    overstatement = np.array([_OVERSTATEMENT[channel] for channel in channels])
    overstatement *= rng.lognormal(0, _OVERSTATEMENT_SPREAD, campaigns)
    reach = situations.usual_reach + rng.uniform(-_REACH_RANGE, _REACH_RANGE, campaigns)
    favour = _TOP_LOG_ODDS if "exposed_respond_more" in situations else 0.0
    shop = Shop(
        seed=seed,
        situations=situations,
        customers=customers,
        is_top=is_top,
        order_rate=activity,
        spread=setting.spread,
        channels=channels,
        overstatement=overstatement,
        reach=np.array([_reach_by_tier(mean, favour, is_top.mean()) for mean in reach]),
        lift=np.outer(setting.lift * lift / lift.mean(), response),
    )
    return _with_buyers(shop, setting.buyers)


def _reach_by_tier(mean: float, favour: float, top_share: float) -> Floats:
    """The chances of the others and of the top fifth, whose log-odds are higher by `favour`."""

    def chances(log_odds: float) -> Floats:
        return logistic(np.array([log_odds, log_odds + favour]))

    shares = np.array([1 - top_share, top_share])
    return chances(brentq(lambda log_odds: chances(log_odds) @ shares - mean, -10, 10))


def _with_buyers(shop: Shop, buyers: float) -> Shop:
    """Scales the rates of orders so that the share `buyers` buys in an ordinary week."""
    _, rate = shop.draw_rates(shop.untested(), week=-1)
    log_scale = brentq(lambda x: -np.expm1(-np.exp(x) * rate).mean() - buyers, -50, 50, xtol=1e-6)
    return replace(shop, order_rate=np.exp(log_scale) * shop.order_rate)
