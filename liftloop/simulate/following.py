"""A shop that follows liftloop's decisions, and what it would have earned in other ways."""

from typing import NamedTuple

import pandas as pd

from liftloop.simulate.event_shop import MARGIN, EventShop, Holdouts, Week

FOLLOWING = "following liftloop"
CHANGING_NOTHING = "changing nothing"


class Earnings(NamedTuple):
    """What one way of deciding earns from ads, as true expected profit.

    Attributes:
        way: Its name.
        so_far: The profit of the weeks that were run, net of holdouts.
        next_week: That of the week after, net of any holdouts issued for it.
        running: How many campaigns run in that week.
        losing: How many of those lose money.
    """

    way: str
    so_far: float
    next_week: float
    running: int
    losing: int


class Following:
    """Runs a shop week by week. `cut` stops a campaign for good, and issued holdouts are kept.

    Every way of deciding runs all campaigns in the first week, and only ever runs or stops one.

    Args:
        shop: The shop.

    Attributes:
        shop: As given.
        weeks: How many weeks have been run.
        holdout_cost: The profit that their holdouts gave up. Withholding a campaign that loses
            money counts against it.
        stopped: The campaigns that did not run in the last week. They keep the decision that cut
            them.
        campaigns: By `campaign_id`: liftloop's latest `action`, `expected_profit` and `status`, the
            `profit_by_logs`, and the `true_profit`. Profits are for a week.
    """

    def __init__(self, shop: EventShop) -> None:
        self.shop = shop
        self.weeks = 0
        self.holdout_cost = 0.0
        self.stopped: set[str] = set()
        self.campaigns = pd.DataFrame(
            {
                "action": "keep",
                "expected_profit": float("nan"),
                "profit_by_logs": float("nan"),
                "status": "ok",
                "true_profit": shop.truth["profit"],
            }
        )
        self._holdouts: Holdouts = {}
        self._so_far = dict.fromkeys(self._choices(), 0.0)

    def run_week(self) -> Week:
        """Runs the next week on the latest decisions, and books each way's profit."""
        for earnings in self.earnings():
            self._so_far[earnings.way] += earnings.next_week
        self.holdout_cost += self._next_holdout_cost()
        running = list(self.campaigns.index[self._is_running()])
        self.stopped = set(self.campaigns.index).difference(running)
        week = self.shop.run_week(self.weeks, running, self._holdouts)
        self.weeks += 1
        return week

    def follow(self, decisions: pd.DataFrame, held_out: pd.DataFrame, logs: pd.DataFrame) -> None:
        """Takes in a round's results.

        Args:
            decisions: Its rows of the table `decisions`.
            held_out: The `campaign_id` and `unit_id` of the holdouts that it issued.
            logs: The `campaign_id` and `estimate` of the logs' own effects on the exposed.
        """
        decided = decisions.set_index("campaign_id")[["action", "expected_profit", "status"]]
        self.campaigns.update(decided[self._is_running()[decided.index]])
        truth = self.shop.truth
        effects = logs.set_index("campaign_id")["estimate"]
        by_logs = MARGIN * effects * truth["reached"] - truth["spend"]
        self.campaigns.update(by_logs.rename("profit_by_logs"))
        ids = self.shop.customers["customer_id"]
        self._holdouts = {
            str(campaign): ids.isin(units.astype(int)).to_numpy()
            for campaign, units in held_out.groupby("campaign_id")["unit_id"]
        }

    def earnings(self) -> list[Earnings]:
        """What each way has earned, and will earn next week."""
        profit = self.campaigns["true_profit"]
        holdout_costs = {FOLLOWING: self._next_holdout_cost()}
        return [
            Earnings(
                way=way,
                so_far=self._so_far[way],
                next_week=float(profit[runs].sum()) - holdout_costs.get(way, 0.0),
                running=int(runs.sum()),
                losing=int((profit[runs] < 0).sum()),
            )
            for way, runs in self._choices().items()
        ]

    def profit_if_tests_stop(self) -> float:
        """The weekly profit with no more tests, and without the campaigns that seem to lose."""
        rows = self.campaigns
        seems_to_lose = (rows["expected_profit"] < 0) & (rows["status"] == "ok")
        return float(rows["true_profit"][self._is_running() & ~seems_to_lose].sum())

    def _is_running(self) -> pd.Series:
        return self.campaigns["action"] != "cut"

    def _choices(self) -> dict[str, pd.Series]:
        """Which campaigns each way runs next week."""
        rows = self.campaigns
        return {
            FOLLOWING: self._is_running(),
            "trusting the logs": ~(rows["profit_by_logs"] < 0),
            CHANGING_NOTHING: pd.Series(True, rows.index),
            "knowing the truth": (rows["true_profit"] >= 0) | (self.weeks == 0),
        }

    def _next_holdout_cost(self) -> float:
        is_running = self._is_running()
        return sum(
            self.shop.profit_among(campaign, customers)
            for campaign, customers in self._holdouts.items()
            if is_running[campaign]
        )
