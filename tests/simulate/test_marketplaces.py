"""The stated truth is what randomised tests measure, and the logs are biased in the stated way."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import ConfigError, ParameterError
from liftloop.simulate import PaperMarketplace, RetailMarketplace, write_project


def z_scores(market, weeks, units):
    """Each campaign's difference in means over many tests, less its truth, in standard errors."""
    tests = dict.fromkeys(market.campaigns["campaign_id"], units)
    rows = pd.concat(market.experiments(week, tests) for week in range(weeks))
    arms = rows.groupby(["campaign_id", "group"])[market.outcome].agg(["mean", "sem"]).unstack()
    se = np.hypot(arms["sem", "treated"], arms["sem", "holdout"])
    truth = market.truth.set_index("campaign_id")["effect"]
    assert (truth.abs() / se).max() > 8, "these tests are too small to tell the truth from zero"
    return (arms["mean", "treated"] - arms["mean", "holdout"] - truth) / se


def test_retail_tests_recover_the_truth():
    assert z_scores(RetailMarketplace(6, 20_000), weeks=8, units=20_000).abs().max() < 3.5


def test_paper_tests_recover_the_truth():
    market = PaperMarketplace(4)
    assert market.truth["effect"].tolist() == [1, 1, -1, -1]
    assert z_scores(market, weeks=1, units=20_000).abs().max() < 3.5


def test_retail_baseline_and_effect_on_exposed_add_up_to_the_logs():
    market = RetailMarketplace(6, 20_000)
    logs = pd.concat(market.observations(week) for week in range(10))
    for row in market.truth.itertuples():
        expected = row.baseline + row.effect_on_exposed * logs[f"ad_{row.campaign_id}"].mean()
        assert logs["revenue"].mean() == pytest.approx(expected, abs=3.5 * logs["revenue"].sem())


def test_retail_revenue_is_mostly_zero_and_needs_a_visit():
    logs = RetailMarketplace().observations(0)
    assert 0.75 < (logs["revenue"] == 0).mean() < 0.95
    assert (logs.loc[logs["visited"] == 0, "revenue"] == 0).all()
    assert logs["customer_id"].is_unique


def test_retail_logs_flatter_retargeting_even_given_the_covariates():
    market = RetailMarketplace(6, 20_000)
    logs = pd.concat(market.observations(week) for week in range(4))
    design = np.column_stack(
        [
            logs["ad_retargeting-shoes"],
            np.ones(len(logs)),
            np.log(logs["recency"]),
            np.log1p(logs["past_orders"]),
            logs["basket"],
            logs["device"] == "mobile",
        ]
    )
    slope = np.linalg.lstsq(design, logs["revenue"])[0][0]
    assert (
        slope
        > market.truth.set_index("campaign_id").loc["retargeting-shoes", "effect_on_exposed"] + 1
    )


def test_retail_effects_differ_between_customers_as_stated():
    market = RetailMarketplace(6, 20_000)
    name = market.truth.loc[market.truth["effect"].idxmax(), "campaign_id"]
    effects = market.customer_effects(name)
    assert effects.mean() == pytest.approx(market.truth["effect"].max())
    rows = pd.concat(market.experiments(week, {name: 20_000}) for week in range(8))
    rows["effect"] = rows["customer_id"].map(effects)
    measured = []
    for _, half in rows.groupby(rows["effect"] > effects.median()):
        arms = half.groupby("group")["revenue"].agg(["mean", "sem"])
        measured.append(arms.loc["treated", "mean"] - arms.loc["holdout", "mean"])
        assert measured[-1] == pytest.approx(
            half["effect"].mean(), abs=3.5 * np.hypot(*arms["sem"])
        )
    assert measured[1] > measured[0] + 1


def test_paper_logs_understate_every_effect():
    market = PaperMarketplace(10, 20_000)
    logs = market.observations(0)
    x = logs[list(market.covariates)].to_numpy()
    for row in market.truth.itertuples():
        design = np.column_stack([logs[f"ad_{row.campaign_id}"], np.ones(len(x)), x])
        assert np.linalg.lstsq(design, logs["outcome"])[0][0] < row.effect - 0.3


@pytest.mark.parametrize("kind", [PaperMarketplace, RetailMarketplace])
def test_a_test_depends_only_on_seed_week_and_campaign(kind):
    market = kind(4, 200)
    first, second = market.campaigns["campaign_id"][:2]
    together = market.experiments(3, {second: 50, first: 50})
    alone = kind(4, 200).experiments(3, {first: 50})
    pd.testing.assert_frame_equal(
        together[together["campaign_id"] == first].reset_index(drop=True), alone
    )
    assert not alone.equals(market.experiments(4, {first: 50}))
    assert not alone.equals(kind(4, 200, seed=2).experiments(3, {first: 50}))


def test_assignments_made_elsewhere_are_followed():
    market = RetailMarketplace(4, 200)
    plan = pd.DataFrame(
        {"campaign_id": "social-shoes", "unit_id": ["u007", "u003"], "treated": [True, False]}
    )
    results = market.run_assignments(1, plan)
    assert dict(zip(results["customer_id"], results["group"], strict=True)) == {
        "u003": "holdout",
        "u007": "treated",
    }
    with pytest.raises(ParameterError, match="no customer 'nobody'"):
        market.run_assignments(1, plan.assign(unit_id=["u001", "nobody"]))


def test_bad_arguments_are_named():
    with pytest.raises(ParameterError, match="customers must be a whole number of at least 100"):
        RetailMarketplace(customers=5)
    with pytest.raises(ParameterError, match="Did you mean 'social-shoes'"):
        RetailMarketplace(4, 200).experiments(0, {"social-shoe": 10})
    with pytest.raises(ParameterError, match="there are 200 customers"):
        RetailMarketplace(4, 200).experiments(0, {"social-shoes": 201})


def test_a_project_holds_a_file_per_week_across_the_year_end(tmp_path):
    rounds = write_project(tmp_path, RetailMarketplace(6, 200), start="2026-W53", rounds=2, tests=3)
    assert rounds == ["2026-W53", "2027-W01"]
    config = tomllib.loads((tmp_path / "liftloop.toml").read_text())
    for round_id in rounds:
        tests = pd.read_parquet(tmp_path / config["experiments"]["path"].format(round=round_id))
        assert tests["campaign_id"].nunique() == 3
        assert {day.strftime("%G-W%V") for day in tests["day"]} == {round_id}
    assert len(pd.read_csv(tmp_path / "truth.csv")) == 6


def test_a_project_is_never_written_over_other_files(tmp_path):
    (tmp_path / "liftloop.toml").write_text("mine")
    with pytest.raises(ConfigError, match="not an empty folder"):
        write_project(tmp_path, RetailMarketplace(4, 200))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
