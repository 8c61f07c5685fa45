"""A shop with few buyers and weak tests, which need not measure what its logs do."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count, require_one_of, require_share
from liftloop.methods.arrays import Codes, Flags
from liftloop.methods.seeds import derive_rng
from liftloop.simulate.harsh_shop import Cohort, draw_shop
from liftloop.simulate.harsh_situations import SETTINGS, as_situations
from liftloop.simulate.marketplace import (
    DAYS_PER_WEEK,
    Marketplace,
    insert_test_columns,
    numbered_ids,
    with_exposures,
)

_MEAN_RETURN = 1.5
_RETURN_SPREAD = 0.3  # in logs, between campaigns
_IDS_PER_COHORT = 10**9


class HarshMarketplace(Marketplace):
    """Rare and skewed purchases, noisy tests, and logs that overstate by a factor per channel.

    With no `situations`, logs and tests are like for like: a test runs for a week on customers of
    its own, who resemble those in the logs, and all of its treated see the campaign.

    Args:
        campaigns: How many campaigns there are, at least 2.
        customers: How many customers the logs have, at least 100.
        situations: Any of `partial_reach`, `holdouts_in_logs`, `long_test`, `staggered_entry`,
            `top_fifth`, `peak_week`, `lagged_purchases`, `lagged_weekly`, `lagged_unseen`,
            `exposed_respond_more` and `small_holdout`.
        setting: `quick`, `realistic` or `precise`. It gives the skew of spend, and the defaults of
            `customers`, `units_per_test`, `buyers` and `lift`.
        tests: How many campaigns are tested, from week 0 on. Default: half of them.
        units_per_test: How many customers a test has. With `holdouts_in_logs` it has all that are
            eligible.
        buyers: The share of customers who buy in an ordinary week.
        lift: The mean relative rise in orders on seeing a campaign, for a customer who was not
            about to buy its product.
        seed: Seeds every draw.

    Attributes:
        campaigns: `campaign_id`, `channel` and `weekly_spend`.
        situations: The switches that are on.
        tested: The campaigns that `write_project` tests, taken from each channel in turn.
        truth: `truth_over(1)`. `Marketplace` describes the other attributes.
    """

    outcome = "revenue"
    covariates = ("past_spend", "tier")
    attributes = ("channel",)
    first_tests = 8
    tests = 0

    def __init__(
        self,
        campaigns: int = 16,
        customers: int | None = None,
        *,
        situations: str | Iterable[str] = (),
        setting: str = "quick",
        tests: int | None = None,
        units_per_test: int | None = None,
        buyers: float | None = None,
        lift: float | None = None,
        seed: int = 1,
    ) -> None:
        require_count("campaigns", campaigns, 2)
        require_one_of("setting", setting, SETTINGS)
        usual = SETTINGS[setting]
        sizes = usual._replace(
            customers=usual.customers if customers is None else customers,
            units_per_test=usual.units_per_test if units_per_test is None else units_per_test,
            buyers=usual.buyers if buyers is None else buyers,
            lift=usual.lift if lift is None else lift,
        )
        tests = campaigns // 2 if tests is None else tests
        require_count("tests", tests, 1)
        require_count("customers", sizes.customers, 100)
        require_count("units_per_test", sizes.units_per_test, 1)
        require_share("buyers", sizes.buyers)
        require_share("lift", sizes.lift)

        self.seed = seed
        self.situations = as_situations(situations)
        self._shop = draw_shop(seed, campaigns, sizes, self.situations)
        self._eligible = np.flatnonzero(self._shop.is_top | ("top_fifth" not in self.situations))
        in_logs = "holdouts_in_logs" in self.situations
        self.units_per_test = len(self._eligible) if in_logs else sizes.units_per_test
        self.campaigns = self._describe_campaigns()
        self.tested: list[str] = self.campaigns["campaign_id"].tolist()[:tests]
        self._logged = self._logged_with_holdouts() if in_logs else self._shop.untested()
        self.truth = self.truth_over(1)

    def truth_over(self, weeks: int) -> pd.DataFrame:
        """Computes what each campaign adds among the customers in the logs.

        The figures are exact means over all draws. A purchase counts for the week of the exposure
        that caused it.

        Args:
            weeks: How many weeks to cover, from week 0.

        Returns:
            `campaign_id`; per customer and week, `effect`, `effect_on_exposed` and `baseline`; over
            all those weeks, `incremental_total` and `return_on_ad_spend`; and `overstatement`, the
            factor by which the logs exceed the effect while no holdout is in them.
        """
        require_count("weeks", weeks, 1)
        effect, baseline, exposed, total = np.zeros((4, len(self.campaigns)))
        for week in range(weeks):
            expected = self._shop.expect(self._logged, week)
            effect += expected.effect.mean(axis=1)
            baseline += expected.baseline.mean(axis=1)
            exposed += expected.seen.sum(axis=1)
            total += (expected.seen * expected.effect).sum(axis=1)
        return self.campaigns[["campaign_id"]].assign(
            effect=effect / weeks,
            effect_on_exposed=total / exposed,
            baseline=baseline / weeks,
            incremental_total=total,
            return_on_ad_spend=total / (weeks * self.campaigns["weekly_spend"]),
            overstatement=self._shop.overstatement,
        )

    def observations(self, week: int) -> pd.DataFrame:
        """Draws a week's logs of the whole customer base.

        Args:
            week: The week's number, from 0.

        Returns:
            The columns that `Marketplace.observations` lists.
        """
        drawn = self._shop.draw(self._logged, week)
        frame = self._customers(self._logged.rows, ids=self._logged.rows + 1)
        frame["revenue"] = drawn.revenue
        return with_exposures(frame, self.campaigns["campaign_id"], drawn.seen.T)

    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        """Draws the tests that start in a week, to their end.

        Args:
            week: The week's number, from 0.
            tests: The campaigns to test, each with its number of customers.

        Returns:
            The columns that `Marketplace.experiments` lists, and `day`, the row's first day counted
            from the Monday of week 0. Some situations add `entered`, counted likewise,
            `campaign_weeks`, and `reach` or `saw_ad`.
        """
        positions = self._positions(tests)
        frames = [self._run_test(week, name, positions[name], tests[name]) for name in positions]
        return pd.concat(frames, ignore_index=True)

    def _describe_campaigns(self) -> pd.DataFrame:
        """Names the campaigns, and sets the spend that gives each its return in ordinary weeks."""
        channels = self._shop.channels
        numbers = numbered_ids("-", len(channels))
        ordinary = self._shop.expect(self._shop.untested(), week=1)
        added = (ordinary.seen * ordinary.effect).sum(axis=1)
        rng = derive_rng(self.seed, "harsh", "returns")
        returns = rng.lognormal(0, _RETURN_SPREAD, len(channels))
        returns *= _MEAN_RETURN / returns.mean()
        return pd.DataFrame(
            {
                "campaign_id": [name + end for name, end in zip(channels, numbers, strict=True)],
                "channel": channels,
                "weekly_spend": np.maximum(added / returns, 0.01).round(2),
            }
        )

    def _logged_with_holdouts(self) -> Cohort:
        """The customers in the logs, when each test splits all the eligible ones anew."""
        everyone = self._shop.untested()
        withheld = {}
        for campaign, name in enumerate(self.tested):
            withheld[campaign] = np.zeros(len(everyone.rows), bool)
            withheld[campaign][self._eligible] = ~self._draw_arms(0, name, len(self._eligible))
        return replace(everyone, weeks=range(self.situations.test_weeks), withheld=withheld)

    def _draw_arms(self, week: int, name: str, units: int) -> Flags:
        rng = derive_rng(self.seed, "harsh", "arms", week, name)
        return rng.random(units) < self.situations.treated_share

    def _run_test(self, week: int, name: str, campaign: int, units: int) -> pd.DataFrame:
        """Draws the rows of one test."""
        require_count(f"The units of {name!r}", units, 1)
        treated = self._draw_arms(week, name, units)
        if "holdouts_in_logs" in self.situations:
            self._require_in_logs(week, name, units)
            cohort, members, ids = self._logged, self._eligible, self._eligible + 1
        else:
            cohort, members = self._recruit(week, campaign, treated), np.arange(units)
            ids = _IDS_PER_COHORT * (1 + campaign + week * len(self.campaigns)) + members
        frame = self._customers(cohort.rows[members], ids)
        insert_test_columns(frame, name, treated)
        frame.insert(3, "probability", self.situations.treated_share)
        if not self.situations.reaches_all_treated and not self.situations.records_exposure:
            tiers = self._shop.is_top[self._eligible].astype(int)
            frame["reach"] = self._shop.reach[campaign, tiers].mean().round(4)
        return self._follow(frame, cohort, members, campaign)

    def _require_in_logs(self, week: int, name: str, units: int) -> None:
        if week != 0 or name not in self.tested or units != len(self._eligible):
            raise ParameterError(
                "With holdouts_in_logs, the logs fix the tests: those of `tested`, in week 0, on "
                f"{len(self._eligible):,} customers each."
            )

    def _recruit(self, week: int, campaign: int, treated: Flags) -> Cohort:
        """A test's own customers, each the double of an eligible one in the logs."""
        label = f"test {campaign} from {week}"
        rng = derive_rng(self.seed, "harsh", "recruits", label)
        return Cohort(
            label=label,
            rows=rng.choice(self._eligible, len(treated)),
            weeks=range(week, week + self.situations.test_weeks),
            withheld={campaign: ~treated},
            shown={campaign: treated} if self.situations.reaches_all_treated else {},
        )

    def _follow(
        self, customers: pd.DataFrame, cohort: Cohort, members: Codes, campaign: int
    ) -> pd.DataFrame:
        """Adds the outcomes of a test's customers, who are at `members` in `cohort`."""
        situations = self.situations
        first = cohort.weeks.start
        entry = np.full(len(cohort.rows), first * DAYS_PER_WEEK)
        if "staggered_entry" in situations:
            rng = derive_rng(self.seed, "harsh", "entry", cohort.label)
            entry += rng.integers(len(cohort.weeks) * DAYS_PER_WEEK, size=len(entry))
        entered = entry[members]

        weekly = []
        for week in range(first, first + situations.counted_weeks):
            monday = week * DAYS_PER_WEEK
            counted = np.clip(1 + (monday - entry) / DAYS_PER_WEEK, 0, 1)
            drawn = self._shop.draw(cohort, week, counted)
            rows = customers.assign(revenue=drawn.revenue[members], day=np.maximum(entered, monday))
            if situations.records_exposure:
                rows["saw_ad"] = drawn.seen[campaign, members].astype(np.int8)
            if "lagged_weekly" in situations:
                rows["campaign_weeks"] = int(week in cohort.weeks)
            elif situations.weekly_rows:
                rows = rows.assign(entered=entered)[counted[members] > 0]
            weekly.append(rows)
        if situations.weekly_rows:
            return pd.concat(weekly)
        return weekly[0].assign(revenue=np.round(sum(rows["revenue"] for rows in weekly), 2))

    def _customers(self, rows: Codes, ids: Codes) -> pd.DataFrame:
        frame = self._shop.customers.iloc[rows].reset_index(drop=True)
        frame.insert(0, "customer_id", ids)
        return frame
