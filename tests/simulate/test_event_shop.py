"""The demo's shop, and the books that are kept on following decisions in it."""

import numpy as np
import pandas as pd
import pytest

from liftloop.cli.demo_text import decisions_section
from liftloop.simulate.event_shop import MARGIN, EventShop
from liftloop.simulate.following import Following


def test_the_truth_is_what_running_the_campaigns_adds_and_costs():
    shop = EventShop(6, 100_000, seed=3)
    added, spent = [], []
    for number in range(12):
        on = shop.run_week(number, list(shop.truth.index), {})
        off = shop.run_week(number, [], {})
        added.append(on.orders["revenue"].sum() - off.orders["revenue"].sum())
        spent.append(on.spend)
    assert np.mean(added) == pytest.approx(shop.truth["added_revenue"].sum(), rel=0.06)
    assert np.mean(spent, axis=0) == pytest.approx(shop.truth["spend"].to_numpy(), rel=0.01)


def test_few_customers_buy_and_the_logs_overstate():
    shop = EventShop(24, 100_000, seed=3)
    week = shop.run_week(0, list(shop.truth.index), {})
    assert 0.02 < week.orders["customer_id"].nunique() / 100_000 < 0.05
    assert week.orders["revenue"].mean() > 1.25 * week.orders["revenue"].median()
    revenue = week.orders.groupby("customer_id")["revenue"].sum()
    revenue = revenue.reindex(shop.customers["customer_id"], fill_value=0)
    claims = [
        revenue[viewers].mean() - revenue.drop(viewers).mean()
        for _, viewers in week.impressions.groupby("campaign_id")["customer_id"]
    ]
    assert np.mean(claims) > 2 * shop.truth["effect_on_exposed"].mean()


def test_ids_stay_distinct_with_many_campaigns():
    assert EventShop(120, 100, seed=1).truth.index.is_unique


def test_each_way_is_paid_for_the_campaigns_and_customers_that_it_ran():
    shop = EventShop(3, 20_000, seed=1)
    cut, tested, disliked = shop.truth.index
    profit = shop.truth["profit"]
    held_out = shop.customers["customer_id"][::2]
    break_even = shop.campaigns["price"] / MARGIN
    decisions = pd.DataFrame(
        {
            "campaign_id": shop.truth.index,
            "action": ["cut", "test", "scale"],
            "expected_profit": [-1.0, -1.0, 1.0],
            "status": "ok",
        }
    )
    holdouts = pd.DataFrame({"campaign_id": tested, "unit_id": held_out.astype(str)})
    logs = (break_even * [1.1, 1.1, 0.9]).rename("estimate").reset_index()

    following = Following(shop)
    following.run_week()
    following.follow(decisions, holdouts, logs)
    week = following.run_week()
    viewers = week.impressions.groupby("campaign_id")["customer_id"].agg(set)
    assert set(viewers.index) == {tested, disliked}
    assert not viewers[tested] & set(held_out)
    assert week.spend[cut] == 0

    assert following.holdout_cost == pytest.approx(profit[tested] / 2, rel=0.1)
    second_week = {row.way: row.so_far - profit.sum() for row in following.earnings()}
    assert second_week == pytest.approx(
        {
            "following liftloop": profit[tested] - following.holdout_cost + profit[disliked],
            "trusting the logs": profit[cut] + profit[tested],
            "changing nothing": profit.sum(),
            "knowing the truth": profit.clip(lower=0).sum(),
        }
    )
    (note,) = decisions_section(following).notes
    assert note.endswith(f"as liftloop then judged them: {cut}.")
    assert following.profit_if_tests_stop() == pytest.approx(profit[disliked])

    following.follow(decisions.assign(action="keep"), holdouts[:0], logs)
    assert following.run_week().spend[cut] == 0
