"""A shop whose customers return every week, mostly buy nothing, and favour different channels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.marketplace import (
    TREATED_SHARE,
    Marketplace,
    insert_probability,
    insert_test_columns,
    logistic,
    with_exposures,
)
from liftloop.simulate.retail_population import draw_campaigns, draw_customers

_BASKET_SPREAD = 0.35  # the standard deviation of the log of an order's value

_Selection = Codes | slice  # of customers, by position
_EVERYONE = slice(None)


class RetailMarketplace(Marketplace):
    """A fixed base of customers, with campaigns in six named channels.

    A customer's visits in a week are Poisson, and each campaign seen multiplies their rate: much
    for the channel's own segment, little or adversely for others. Some visits become orders. A
    hidden intent to buy raises visits, and delivery follows it, most of all in retargeting and
    search, so the logs flatter those channels.

    Args:
        campaigns: How many campaigns there are, at least 2.
        customers: How many customers there are, at least 100.
        seed: Seeds every draw.

    Attributes:
        campaigns: `campaign_id`, `channel`, `bid` and `weekly_spend`.
        truth: Exact sums over the customer base. Besides `effect` it holds `effect_on_exposed`,
            the same mean over those whom the campaign usually reaches, and `baseline`, the mean
            revenue without the campaign. `Marketplace` describes the other attributes.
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
        self.seed = seed
        self.units_per_test = customers // self.tests
        self._customers = draw_customers(derive_rng(seed, "retail", "customers"), customers)
        self._ads = draw_campaigns(derive_rng(seed, "retail", "campaigns"), campaigns)
        self._usual_revenue = self._expected_revenue()
        self.campaigns = pd.DataFrame(
            {
                "campaign_id": self._ads.ids,
                "channel": [channel.name for channel in self._ads.channels],
                "bid": self._ads.bid,
                "weekly_spend": [self._weekly_spend(campaign) for campaign in range(campaigns)],
            }
        )
        self.truth = pd.DataFrame([self._truth_of(campaign) for campaign in range(campaigns)])

    def audience(self) -> pd.DataFrame:
        """Lists the whole customer base.

        Returns:
            `customer_id` and the covariates.
        """
        return self._customers.frame.copy()

    def observations(self, week: int) -> pd.DataFrame:
        """Draws a week's logs of the whole customer base.

        Args:
            week: The week's number, from 0.

        Returns:
            The columns that `Marketplace.observations` lists, and `visited`.
        """
        rng = derive_rng(self.seed, "retail", "logs", week)
        exposed = np.empty((len(self._customers), len(self.campaigns)), bool, order="F")
        visit_rate = self._customers.visit_rate.copy()
        for campaign in range(len(self.campaigns)):
            exposed[:, campaign] = rng.random(len(visit_rate)) < self._exposure_chance(campaign)
            visit_rate *= self._visit_multiplier(campaign, exposed[:, campaign])
        frame = self._draw_outcomes(rng, visit_rate)
        return with_exposures(frame, self.campaigns["campaign_id"], exposed)

    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        """Draws a week's tests, each on its own random sample of the customer base.

        Args:
            week: The week's number, from 0.
            tests: The campaigns to test, each with its number of customers.

        Returns:
            The columns that `Marketplace.experiments` lists.
        """
        assignments = [self._assign(week, name, tests[name]) for name in self._positions(tests)]
        results = self.run_assignments(week, pd.concat(assignments))
        insert_probability(results)
        return results

    def run_assignments(self, week: int, assignments: pd.DataFrame) -> pd.DataFrame:
        """Draws the results of tests that were assigned elsewhere.

        Args:
            week: The week's number, from 0.
            assignments: `campaign_id`, `unit_id` and `treated`.

        Returns:
            The columns of `experiments` but `probability`, in order of campaign and customer.
        """
        frames = []
        customer_ids = pd.Index(self._customers.frame["customer_id"])
        for name, tested in self._positions(assignments["campaign_id"].unique()).items():
            test = assignments[assignments["campaign_id"] == name].sort_values("unit_id")
            rows = customer_ids.get_indexer(test["unit_id"])
            treated = test["treated"].to_numpy(bool)
            unknown = test["unit_id"][rows < 0]
            if len(unknown):
                raise ParameterError(f"This marketplace has no customer {unknown.iloc[0]!r}.")
            rng = derive_rng(self.seed, "retail", "test", week, name)
            frame = self._run_test(rng, tested, rows, treated)
            insert_test_columns(frame, name, treated)
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def customer_effects(self, campaign_id: str) -> pd.Series:
        """Gives a campaign's true effect on each customer.

        Args:
            campaign_id: The campaign.

        Returns:
            The change in expected weekly revenue, by `customer_id`.
        """
        campaign = self._positions([campaign_id])[campaign_id]
        effects = self._revenue_without(campaign) * self._lift(campaign)
        return pd.Series(effects, self._customers.frame["customer_id"], name="effect")

    def _assign(self, week: int, campaign_id: str, units: int) -> pd.DataFrame:
        """Samples the customers of one test, and their arms."""
        require_count(f"The units of {campaign_id!r}", units, 1)
        available = len(self._customers)
        if units > available:
            raise ParameterError(
                f"The test of {campaign_id!r} asks for {units:,} units, "
                f"and there are {available:,} customers."
            )
        rng = derive_rng(self.seed, "retail", "assign", week, campaign_id)
        rows = rng.choice(available, units, replace=False)
        return pd.DataFrame(
            {
                "campaign_id": campaign_id,
                "unit_id": self._customers.frame["customer_id"].iloc[rows],
                "treated": rng.random(units) < TREATED_SHARE,
            }
        )

    def _run_test(
        self, rng: np.random.Generator, tested: int, rows: Codes, treated: Flags
    ) -> pd.DataFrame:
        """Draws a week in which the `treated` see one campaign and all others run as usual."""
        visit_rate = self._customers.visit_rate[rows]
        for campaign in range(len(self.campaigns)):
            if campaign == tested:
                exposed = treated
            else:
                exposed = rng.random(len(rows)) < self._exposure_chance(campaign, rows)
            visit_rate = visit_rate * self._visit_multiplier(campaign, exposed, rows)
        return self._draw_outcomes(rng, visit_rate, rows)

    def _draw_outcomes(
        self, rng: np.random.Generator, visit_rate: Floats, rows: _Selection = _EVERYONE
    ) -> pd.DataFrame:
        """Some customers' ids and covariates, with a week's `visited` and `revenue`."""
        visits = rng.poisson(visit_rate)
        orders = rng.binomial(visits, self._customers.conversion[rows])
        noise_of_mean_one = rng.lognormal(-(_BASKET_SPREAD**2) / 2, _BASKET_SPREAD, len(visits))
        order_value = self._customers.basket[rows] * noise_of_mean_one
        return self._customers.frame.iloc[rows].assign(
            visited=(visits > 0).astype(np.int8), revenue=np.round(orders * order_value, 2)
        )

    def _exposure_chance(self, campaign: int, rows: _Selection = _EVERYONE) -> Floats:
        """Each customer's chance of seeing a campaign that runs as usual."""
        recorded = self._ads.follows_activity[campaign] * self._customers.activity[rows]
        hidden = self._ads.follows_intent[campaign] * self._customers.intent[rows]
        return logistic(self._ads.log_odds[campaign] + recorded + hidden)

    def _lift(self, campaign: int, rows: _Selection = _EVERYONE) -> Floats:
        """The relative rise in each customer's visits on seeing a campaign."""
        segment = self._ads.channels[campaign].segment
        responds = self._customers.segments[segment][rows]
        return np.where(responds, self._ads.segment_lift[campaign], self._ads.other_lift[campaign])

    def _visit_multiplier(
        self, campaign: int, exposure: Flags | Floats, rows: _Selection = _EVERYONE
    ) -> Floats:
        """What a campaign multiplies visits by, given who saw it or each one's chance of that."""
        return 1 + exposure * self._lift(campaign, rows)

    def _usual_multiplier(self, campaign: int) -> Floats:
        return self._visit_multiplier(campaign, self._exposure_chance(campaign))

    def _expected_revenue(self) -> Floats:
        """Each customer's expected revenue when all campaigns run as usual.

        Given the customer, exposures are independent, so it is a product over campaigns.
        """
        revenue = self._customers.visit_rate * self._customers.conversion * self._customers.basket
        for campaign in range(len(self._ads.ids)):
            revenue *= self._usual_multiplier(campaign)
        return revenue

    def _revenue_without(self, campaign: int) -> Floats:
        """Each customer's expected revenue when one campaign alone is withheld."""
        return self._usual_revenue / self._usual_multiplier(campaign)

    def _weekly_spend(self, campaign: int) -> int:
        return round(self._exposure_chance(campaign).sum() * self._ads.channels[campaign].cost)

    def _truth_of(self, campaign: int) -> dict[str, object]:
        """A campaign's row of `truth`."""
        baseline = self._revenue_without(campaign)
        effects = baseline * self._lift(campaign)
        return {
            "campaign_id": self._ads.ids[campaign],
            "effect": effects.mean(),
            "effect_on_exposed": np.average(effects, weights=self._exposure_chance(campaign)),
            "baseline": baseline.mean(),
        }
