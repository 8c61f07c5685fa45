"""The customers and the campaigns of the retail marketplace, which stay the same every week.

The numbers in these draws are invented, to resemble a small shop.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats
from liftloop.simulate.marketplace import numbered_ids

Segment = Literal["new", "recent", "lapsed", "mobile"]


@dataclass(frozen=True)
class Channel:
    """A kind of campaign.

    Attributes:
        name: The start of its campaigns' ids.
        follows_intent: How strongly delivery follows the intent to buy, which no column records:
            the source of the logs' bias.
        lift: The typical relative rise in visits.
        segment: The customers who respond.
        cost: Spend per customer reached in a week.
    """

    name: str
    follows_intent: float
    lift: float
    segment: Segment
    cost: float


_CHANNELS = (
    Channel("search", follows_intent=0.75, lift=0.16, segment="new", cost=1.1),
    Channel("retargeting", follows_intent=1.05, lift=0.03, segment="recent", cost=0.9),
    Channel("social", follows_intent=0.25, lift=0.24, segment="mobile", cost=0.8),
    Channel("display", follows_intent=0.05, lift=0.05, segment="new", cost=0.5),
    Channel("email", follows_intent=0.45, lift=0.26, segment="lapsed", cost=0.3),
    Channel("video", follows_intent=-0.25, lift=0.20, segment="mobile", cost=1.4),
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
_MAX_RECENCY_DAYS = 180
_MOBILE_SHARE = 0.55
_ADS_SEEN = 4.0  # campaigns that a customer sees in a week, roughly, however many there are
_MAX_TYPICAL_REACH = 0.2  # as a share of the customers; it applies when campaigns are few
_BACKFIRING_SHARE = 0.12  # of the campaigns: they put every customer off


@dataclass(frozen=True, eq=False)
class CustomerBase:
    """The shop's customers. Each array has a value for each of them.

    Attributes:
        frame: What the shop knows: `customer_id` and the covariates.
        intent: The hidden intent to buy, with mean 0 and variance 1.
        activity: A score of how often and how lately they ordered, which the covariates reveal.
        segments: Who belongs to each segment.
        visit_rate: Expected visits in a week without any campaign.
        conversion: The chance that a visit becomes an order.
        basket: The mean value of an order.
    """

    frame: pd.DataFrame
    intent: Floats
    activity: Floats
    segments: dict[Segment, Flags]
    visit_rate: Floats
    conversion: Floats
    basket: Floats

    def __len__(self) -> int:
        return len(self.frame)


@dataclass(frozen=True, eq=False)
class RetailCampaigns:
    """The shop's campaigns. Each list and array has a value for each of them.

    Attributes:
        ids: Their names.
        channels: Their channels.
        bid: An attribute that explains some of the logs' bias.
        log_odds: The log-odds of reaching a customer whose intent and activity are 0.
        follows_intent: How those log-odds rise with the customer's intent.
        follows_activity: How they rise with the customer's activity.
        segment_lift: The relative rise in visits within the channel's own segment.
        other_lift: That among the other customers.
    """

    ids: list[str]
    channels: list[Channel]
    bid: Floats
    log_odds: Floats
    follows_intent: Floats
    follows_activity: Floats
    segment_lift: Floats
    other_lift: Floats


def draw_customers(rng: np.random.Generator, count: int) -> CustomerBase:
    """Draws `count` customers. Loyal ones have ordered more often and more lately."""
    loyalty = rng.standard_normal(count)
    days_since_order = rng.gamma(2.0, 18.0, count) * np.exp(-0.3 * loyalty)
    recency = np.clip(np.ceil(days_since_order), 1, _MAX_RECENCY_DAYS).astype(np.int64)
    past_orders = rng.poisson(3.0 * np.exp(0.5 * loyalty))
    basket = np.round(38.0 * np.exp(0.3 * rng.standard_normal(count)), 2)
    mobile = rng.random(count) < _MOBILE_SHARE
    region = rng.choice(["north", "south", "east", "west"], count)
    intent = rng.uniform(-np.sqrt(3), np.sqrt(3), count)
    activity = 0.8 * (np.log1p(past_orders) - 1.3) - 0.5 * np.log(recency / 30)
    frame = pd.DataFrame(
        {
            "customer_id": numbered_ids("u", count),
            "recency": recency,
            "past_orders": past_orders,
            "basket": basket,
            "device": np.where(mobile, "mobile", "desktop"),
            "region": region,
        }
    )
    return CustomerBase(
        frame=frame,
        intent=intent,
        activity=activity,
        segments={
            "new": past_orders <= 2,
            "recent": recency <= 21,
            "lapsed": recency > 35,
            "mobile": mobile,
        },
        visit_rate=0.3 * np.exp(0.55 * activity + 0.42 * intent),
        conversion=np.where(mobile, 0.36, 0.44),
        basket=basket,
    )


def draw_campaigns(rng: np.random.Generator, count: int) -> RetailCampaigns:
    """Draws `count` campaigns, which take the channels in turn."""
    channels = [_CHANNELS[number % len(_CHANNELS)] for number in range(count)]
    bid = np.round(rng.uniform(0.5, 2.5, count), 2)
    # Channel and bid explain most of the bias but not all of it, as with real attributes.
    follows_intent = np.array([channel.follows_intent for channel in channels])
    follows_intent += 0.15 * (bid - 1.5) + 0.06 * rng.standard_normal(count)
    follows_activity = rng.uniform(0.0, 0.5, count)
    reach = min(_MAX_TYPICAL_REACH, _ADS_SEEN / count) * rng.uniform(0.8, 1.3, count)
    typical_lift = np.array([channel.lift for channel in channels])
    strength = typical_lift * rng.gamma(4.0, 0.25, count)
    annoyance = rng.uniform(0.0, 0.12, count)
    backfires = rng.random(count) < _BACKFIRING_SHARE
    return RetailCampaigns(
        ids=[_campaign_id(number, channel) for number, channel in enumerate(channels)],
        channels=channels,
        bid=bid,
        log_odds=np.log(reach / (1 - reach)),
        follows_intent=follows_intent,
        follows_activity=follows_activity,
        segment_lift=np.where(backfires, -0.1, 2.6 * strength),
        other_lift=np.where(backfires, -0.25, 0.2 * strength - annoyance),
    )


def _campaign_id(number: int, channel: Channel) -> str:
    """An id such as search-shoes, or search-shoes-2 once every department has had its turn."""
    repeat, department = divmod(number // len(_CHANNELS), len(_DEPARTMENTS))
    name = f"{channel.name}-{_DEPARTMENTS[department]}"
    return name if repeat == 0 else f"{name}-{repeat + 1}"
