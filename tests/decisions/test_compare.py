from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from liftloop.methods.decisions import HoldoutTerms, Market, Prospects, compare_by_profit
from liftloop.methods.decisions.market import PlannedTest, with_results
from liftloop.methods.fusion import Evidence, fuse
from liftloop.simulate import draw_market


def two_campaigns(seed):
    """Each spends 1,000. One returns 0.4 and the other 3, and tests are all but exact."""
    frame = pd.DataFrame({"campaign_id": ["bad", "good"], "spend": 1000, "exposed": 1000})
    frame = frame.assign(audience=20_000, observational=np.nan, observational_se=np.nan)
    effects = np.array([0.4, 3.0])
    return Market(
        Evidence.from_frame(frame), frame, effects, lambda test: (effects[test.row], 1e-6)
    )


def test_the_profit_of_a_run_equals_a_sum_by_hand():
    runs = compare_by_profit(
        two_campaigns,
        strategies=["random", "profit"],
        terms=HoldoutTerms(most_units=10_000, horizon=10),
        rounds=2,
        costs={"bad": 7, "good": 7},
        seeds=1,
    ).runs.set_index(["strategy", "round"])
    # A quarter of each audience is held out. Then `bad` is cut, and runs only in its treated arm.
    first = 0.75 * (2000 - 600) - 14
    assert runs["profit"]["profit", 2] == pytest.approx(first + 11 * 2000)
    assert runs["profit"]["random", 2] == pytest.approx(first + 1500 - 150 - 14 + 10 * 2000)
    assert list(runs["tests"]) == [2, 4, 2, 2]
    assert runs["oracle"]["profit", 2] == 12 * 2000


@pytest.mark.parametrize("strategy", ["profit", "largest", "value"])
def test_every_strategy_keeps_to_the_constraints(strategy):
    market = draw_market(campaigns=12)
    ids = list(market.logs.campaigns)
    asked = []

    def measure(test):
        asked.append(ids[test.row])
        return market.measure(test)

    compare_by_profit(
        lambda seed: replace(market, measure=measure),
        strategies=[strategy],
        rounds=2,
        budget=3,
        costs=dict.fromkeys(ids, 1.0),
        must_test=[ids[0]],
        never_test=ids[6:],
        retest=False,
        random_start=False,
        seeds=1,
    )
    assert asked[0] == ids[0]
    assert 3 <= len(asked) == len(set(asked)) <= 6
    assert set(asked) <= set(ids[:6])


def test_skewed_returns_make_close_calls_less_hopeful():
    said, plain, paid = [], [], []
    for seed in range(25):
        market = draw_market(seed)
        tests = [PlannedTest(row, 10_000, 0.5, 0) for row in range(25)]
        fused = fuse(with_results(market, market.logs, tests))
        prospects = Prospects.from_frame(fused, market.campaigns)
        close = np.abs(prospects.profit) < 0.5 * prospects.sd
        said += list(prospects.chance_profitable[close])
        plain += list(norm.cdf(prospects.profit / prospects.sd)[close])
        paid += list(market.effects[close] > 1)
    assert np.mean(said) < np.mean(plain) - 0.03
    assert np.mean(said) == pytest.approx(np.mean(paid), abs=0.06)


def test_the_command_simulates_and_refuses_fees_without_money(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = ["--seeds", 1, "--rounds", 2, "--strategy", "profit", "--format", "json"]
    rows = cli("compare", "--score", "profit", "--fee", 1e9, *small).json()
    assert [(row["strategy"], row["tests"]) for row in rows] == [("random", 10), ("profit", 5)]
    assert rows[1]["lead"] == pytest.approx(5e9, rel=1e-3)
    assert "Add --score profit" in cli("compare", "--fee", 1).err
