"""The demo's shop, which leaves raw orders and impressions behind.

The numbers are invented, to resemble a small online shop. Effects add up, so what a campaign earns
does not depend on which others run, and is known exactly.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arguments import require_count
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import logistic

MARGIN = 0.4
"""The profit on one unit of revenue, before ad spend."""

# By campaign, which customers it is withheld from.
Holdouts = Mapping[str, Flags]


class _Channel(NamedTuple):
    """A kind of campaign.

    Attributes:
        name: The start of its campaigns' ids.
        lift: The median relative rise in the orders of a customer who sees it.
        follows_intent: The rise in the log-odds of delivery with the log of a customer's rate of
            orders, which no file records. This biases the logs.
        price: The median cost of reaching a customer for a week.
    """

    name: str
    lift: float
    follows_intent: float
    price: float


_CHANNELS = (
    _Channel("search", lift=0.12, follows_intent=0.27, price=0.20),
    _Channel("retargeting", lift=0.08, follows_intent=0.27, price=0.20),
    _Channel("social", lift=0.10, follows_intent=0.14, price=0.12),
    _Channel("display", lift=0.04, follows_intent=0.08, price=0.08),
    _Channel("email", lift=0.12, follows_intent=0.14, price=0.05),
    _Channel("video", lift=0.08, follows_intent=0.05, price=0.12),
)
_DEPARTMENTS = ("shoes", "kitchen", "toys", "garden", "beauty", "audio", "pets", "books")
_REGIONS = ("north", "east", "south", "west")

# Every spread is the standard deviation of a logarithm.
_ORDERS_WITHOUT_ADS = 0.03  # for a customer and week
_LOYALTY_SPREAD = 0.8
_MEMBER_SHARE = 0.2
_MEMBER_FACTOR = 1.5
_SHOPPING_SHARE = 0.15  # of weeks, in which a customer is looking to buy
_SHOPPING_FACTOR = 5.0
_MEDIAN_ORDER = 60.0
_ORDER_SPREAD = 0.8
_MEAN_ORDER = _MEDIAN_ORDER * np.exp(_ORDER_SPREAD**2 / 2)
_LIFT_SPREAD = 0.5
_PRICE_SPREAD = 0.2
_MEDIAN_REACH = 0.2
_REACH_SPREAD = 0.4
_MOST_REACH = 0.6
_FULL_REACH_CAMPAIGNS = 24  # more campaigns than this share the same number of impressions
_FIRST_CUSTOMER_ID = 100_001
_ORDER = np.dtype([("customer_id", np.int64), ("time", float), ("revenue", float)])


class Week(NamedTuple):
    """What a week leaves behind. `time` is the share of the week that had passed.

    Attributes:
        orders: `customer_id`, `time` and `revenue`.
        impressions: `customer_id`, `campaign_id` and `time`.
        spend: What each campaign cost, by its id.
    """

    orders: pd.DataFrame
    impressions: pd.DataFrame
    spend: pd.Series


class EventShop:
    """Customers who seldom buy, and campaigns that go to those who were about to.

    Args:
        campaigns: How many campaigns there are.
        customers: How many customers there are.
        seed: Seeds every draw.

    Attributes:
        seed: As given.
        customers: `customer_id`, `region` and `member`.
        campaigns: By `campaign_id`, the `channel`, and the `price` of reaching a customer.
        truth: By `campaign_id`, an average week with nobody held out: the customers `reached`, the
            `spend`, the `added_revenue`, the `effect_on_exposed` and the `profit`.
    """

    def __init__(self, campaigns: int, customers: int, seed: int) -> None:
        require_count("campaigns", campaigns, 1)
        require_count("customers", customers, 1)
        self.seed = seed
        rng = derive_rng(seed, "event shop customers")
        member = rng.random(customers) < _MEMBER_SHARE
        self.customers = pd.DataFrame(
            {
                "customer_id": _FIRST_CUSTOMER_ID + np.arange(customers),
                "region": rng.choice(_REGIONS, customers),
                "member": member.astype(np.int8),
            }
        )
        loyalty = rng.lognormal(0, _LOYALTY_SPREAD, customers) * np.where(member, _MEMBER_FACTOR, 1)
        mean_factor = 1 + _SHOPPING_SHARE * (_SHOPPING_FACTOR - 1)
        self._idle_rate = _ORDERS_WITHOUT_ADS / mean_factor * loyalty / loyalty.mean()
        self._terms = _draw_campaigns(campaigns, seed)
        self.campaigns = self._terms[["channel", "price"]]
        everyone = np.ones(customers, bool)
        self.truth = pd.DataFrame(
            [self._expected(campaign, everyone) for campaign in self.campaigns.index],
            index=self.campaigns.index,
        )

    def profit_among(self, campaign: str, customers: Flags) -> float:
        """What a campaign earns from some customers in an average week, net of its cost."""
        return self._expected(campaign, customers)["profit"]

    def run_week(self, week: int, running: list[str], holdouts: Holdouts) -> Week:
        """Draws a week in which only the campaigns that are `running` are shown."""
        rng = derive_rng(self.seed, "event shop week", str(week))
        ids = self.customers["customer_id"].to_numpy()
        is_shopping = rng.random(len(ids)) < _SHOPPING_SHARE
        rate = self._idle_rate * np.where(is_shopping, _SHOPPING_FACTOR, 1)
        orders = [_draw_orders(rng, ids, rate, after=np.zeros(len(ids)))]
        viewers, times = [], []
        for campaign, chance in self._chances(running, rate):
            rng = derive_rng(self.seed, "event shop ads", str(week), campaign)
            sees = rng.random(len(ids)) < chance
            if campaign in holdouts:
                sees &= ~holdouts[campaign]
            viewers.append(ids[sees])
            times.append(rng.random(sees.sum()))
            added_rate = self._terms.at[campaign, "lift"] * rate[sees]
            orders.append(_draw_orders(rng, ids[sees], added_rate, after=times[-1]))
        reached = pd.Series(map(len, viewers), running, dtype=int)
        impressions = pd.DataFrame(
            {
                "customer_id": np.concatenate([ids[:0], *viewers]),
                "campaign_id": pd.Index(running, dtype="str").repeat(reached),
                "time": np.concatenate([[], *times]),
            }
        )
        return Week(
            orders=pd.DataFrame(np.concatenate(orders)).sort_values("time", ignore_index=True),
            impressions=impressions,
            spend=reached.reindex(self.campaigns.index, fill_value=0) * self.campaigns["price"],
        )

    def _chances(self, campaigns: list[str], rate: Floats) -> Iterator[tuple[str, Floats]]:
        """Each campaign, with the chance that it reaches customers who order at these rates."""
        intent = np.log(rate / _ORDERS_WITHOUT_ADS)
        for terms in self._terms.loc[campaigns].itertuples():
            log_odds = np.log(terms.reach / (1 - terms.reach))
            yield terms.Index, logistic(log_odds + terms.follows_intent * intent)

    def _expected(self, campaign: str, customers: Flags) -> dict[str, float]:
        """A row of `truth`, for some of the customers."""
        reached = usual_orders = 0.0
        for share, factor in ((1 - _SHOPPING_SHARE, 1), (_SHOPPING_SHARE, _SHOPPING_FACTOR)):
            rate = self._idle_rate[customers] * factor
            ((_, chance),) = self._chances([campaign], rate)
            reached += share * chance.sum()
            usual_orders += share * (chance * rate).sum()
        added_revenue = self._terms.at[campaign, "lift"] * usual_orders * _MEAN_ORDER
        spend = self._terms.at[campaign, "price"] * reached
        return {
            "reached": reached,
            "spend": spend,
            "added_revenue": added_revenue,
            "effect_on_exposed": added_revenue / reached if reached else np.nan,
            "profit": MARGIN * added_revenue - spend,
        }


def _draw_campaigns(count: int, seed: int) -> pd.DataFrame:
    """By `campaign_id`: the fields of its channel, varied by campaign, and its `reach`."""
    rng = derive_rng(seed, "event shop campaigns")
    terms = pd.DataFrame([_CHANNELS[number % len(_CHANNELS)] for number in range(count)])
    terms = terms.rename(columns={"name": "channel"})
    terms["lift"] *= rng.lognormal(0, _LIFT_SPREAD, count)
    terms["price"] *= rng.lognormal(0, _PRICE_SPREAD, count)
    reach = np.minimum(_MEDIAN_REACH * rng.lognormal(0, _REACH_SPREAD, count), _MOST_REACH)
    terms["reach"] = reach * min(1, _FULL_REACH_CAMPAIGNS / count)
    ids = []
    for number, channel in enumerate(terms["channel"]):
        repeat, department = divmod(number // len(_CHANNELS), len(_DEPARTMENTS))
        ids.append(f"{channel}-{_DEPARTMENTS[department]}" + (f"-{repeat + 1}" if repeat else ""))
    return terms.set_axis(pd.Index(ids, name="campaign_id"))


def _draw_orders(
    rng: np.random.Generator, ids: np.ndarray, rate: Floats, after: Floats
) -> np.recarray:
    """Poisson orders of log-normal size, each between its customer's `after` and the week's end."""
    buyers = np.repeat(np.arange(len(ids)), rng.poisson(rate))
    amounts = (_MEDIAN_ORDER * rng.lognormal(0, _ORDER_SPREAD, len(buyers))).round(2)
    times = rng.uniform(after[buyers], 1)
    return np.rec.fromarrays([ids[buyers], times, amounts], dtype=_ORDER)
