"""The harsh marketplace's truth is what its rows average to, and each switch does what it says."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from liftloop.cli.commands import simulate as command
from liftloop.errors import ParameterError
from liftloop.schemas.config import load_config
from liftloop.simulate import HarshMarketplace, PaperMarketplace, RetailMarketplace, write_project
from liftloop.simulate.harsh_situations import SETTINGS, SITUATIONS
from liftloop.simulate.project import config_text

FIRST = "video-1"
UNITS = 200_000


def clear(*situations, customers=100_000, **sizes):
    """A marketplace in which a few percent of an effect can be seen."""
    sizes = {"setting": "precise", "lift": 0.8, "tests": 2, **sizes}
    return HarshMarketplace(2, customers, situations=situations, **sizes)


def truth_of(market, weeks=1):
    return market.truth_over(weeks).set_index("campaign_id").loc[FIRST]


def first_test(market):
    in_logs = "holdouts_in_logs" in market.situations
    return market.experiments(0, {FIRST: market.units_per_test if in_logs else UNITS})


def assert_difference(revenue, treated, expected):
    arms = revenue.groupby(treated.astype(bool)).agg(["mean", "sem"])
    tolerance = 3.5 * np.hypot(*arms["sem"])
    assert tolerance < 0.25 * expected, "too few rows to tell"
    assert arms["mean"].diff().iloc[-1] == pytest.approx(expected, abs=tolerance)


def assert_measures(rows, expected):
    assert_difference(rows["revenue"], rows["group"] == "treated", expected)


def control_mean(rows):
    return rows.loc[rows["group"] == "holdout", "revenue"].mean()


@pytest.mark.parametrize(
    "situations",
    [
        (),
        ("exposed_respond_more", "peak_week"),
        ("holdouts_in_logs", "top_fifth", "long_test"),
        ("lagged_purchases", "holdouts_in_logs", "peak_week", "exposed_respond_more"),
    ],
    ids=lambda names: "+".join(names) or "none",
)
def test_the_truth_is_what_switching_a_campaign_off_and_on_changes(situations):
    """Reruns the shop on the same draws, with one campaign changed in weeks 0 and 1 only."""
    market = clear(*situations, customers=40_000)
    shop, logged = market._shop, market._logged
    everyone = len(logged.rows)

    class Changed(type(logged)):
        def exposure(self, week, picked):
            seen = super().exposure(week, picked).copy()
            if week in (0, 1):
                seen[0] = self.shown_to_all
            return seen

    def revenue(shown_to_all=None):
        cohort = logged
        if shown_to_all is not None:
            cohort = Changed(**vars(logged))
            object.__setattr__(cohort, "shown_to_all", shown_to_all)
        return 60 * sum(shop.draw_rates(cohort, week)[1].sum() for week in range(5))

    usual, off, on = revenue(), revenue(False), revenue(True)
    exposed = sum(market.observations(week)[f"ad_{FIRST}"].sum() for week in (0, 1))
    spend = 2 * market.campaigns["weekly_spend"][0]
    truth = truth_of(market, weeks=2)
    assert truth["effect"] == pytest.approx((on - off) / (2 * everyone), rel=0.01)
    assert truth["incremental_total"] == pytest.approx(usual - off, rel=0.025)
    assert truth["effect_on_exposed"] == pytest.approx((usual - off) / exposed, rel=0.02)
    assert truth["return_on_ad_spend"] == pytest.approx((usual - off) / spend, rel=0.025)


def test_like_for_like_tests_measure_the_truth_and_logs_overstate_it_by_the_factor():
    market = clear()
    truth, rows, logs = truth_of(market), first_test(market), market.observations(0)
    assert truth["effect_on_exposed"] == pytest.approx(truth["effect"])
    assert_measures(rows, truth["effect"])
    assert control_mean(rows) == pytest.approx(truth["baseline"], rel=0.015)
    assert not rows["customer_id"].isin(logs["customer_id"]).any()
    for row in market.truth.itertuples():
        seen = logs[f"ad_{row.campaign_id}"]
        assert_difference(logs["revenue"], seen, row.overstatement * row.effect)


def test_the_default_has_few_buyers_weak_tests_and_a_return_of_one_and_a_half():
    market = HarshMarketplace()
    rows = market.experiments(0, dict.fromkeys(market.tested, market.units_per_test))
    truth = market.truth.set_index("campaign_id")
    errors = rows.groupby(["campaign_id", "group"])["revenue"].sem().unstack()
    assert 1 < (truth["effect"] / np.hypot(errors["treated"], errors["holdout"])).median() < 2
    assert 0.01 < (rows["revenue"] > 0).mean() < 0.03
    assert (market.observations(0)["revenue"] > 0).mean() == pytest.approx(0.028, abs=0.003)
    assert rows["revenue"][rows["revenue"] > 0].skew() > 3
    assert truth["return_on_ad_spend"].mean() == pytest.approx(1.5, rel=0.001)
    by_channel = market.truth.groupby(market.campaigns["channel"])["overstatement"].mean()
    assert by_channel["retargeting"] > 2 * by_channel["video"]


def test_partial_reach_dilutes_a_test_by_its_reach():
    market = clear("partial_reach")
    rows = first_test(market)
    reach = rows["reach"].iloc[0]
    assert reach == pytest.approx(market.observations(0)[f"ad_{FIRST}"].mean(), abs=0.006)
    assert 0.2 <= reach <= 0.4
    assert "saw_ad" not in rows
    assert_measures(rows, reach * truth_of(market)["effect_on_exposed"])


def test_holdouts_in_the_logs_are_the_same_customers_and_shrink_the_logs_bias():
    market = clear("holdouts_in_logs")
    truth, rows, logs = truth_of(market), first_test(market), market.observations(0)
    held = rows["group"] == "holdout"
    assert held.mean() == pytest.approx(0.3, abs=0.01)
    for in_test, in_logs in [("customer_id",) * 2, ("revenue",) * 2, ("saw_ad", f"ad_{FIRST}")]:
        assert rows[in_test].equals(logs[in_logs])
    assert not rows["saw_ad"][held].any()
    assert market.observations(1)[f"ad_{FIRST}"][held].mean() > 0.55
    assert_measures(rows, rows["saw_ad"][~held].mean() * truth["effect_on_exposed"])
    overstated = truth["overstatement"] * truth["effect"]
    assert_difference(logs["revenue"][~held], rows["saw_ad"][~held], overstated)
    assert logs.groupby(f"ad_{FIRST}")["revenue"].mean().diff().iloc[-1] < 0.95 * overstated


@pytest.mark.parametrize(
    ("situations", "effects", "baselines"),
    [
        (["long_test"], 4, 4),
        (["long_test", "staggered_entry"], 14.5 / 7, 14.5 / 7),
        (["staggered_entry"], 14.5 / 7 / 2.5, 14.5 / 7 / 2.5),
        (["lagged_purchases"], 1, None),
        (["lagged_weekly"], 0.25, None),
        (["lagged_unseen"], 0.4, 1),
        (["small_holdout"], 1, 1),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) else "",
)
def test_a_row_holds_so_many_weeks_of_the_effect(situations, effects, baselines):
    market = clear(*situations, customers=2000)
    truth, rows = truth_of(market), first_test(market)
    assert_measures(rows, effects * truth["effect"])
    if baselines:
        assert control_mean(rows) == pytest.approx(baselines * truth["baseline"], rel=0.025)
    share = 0.95 if "small_holdout" in situations else 0.5
    assert (rows["probability"] == share).all()
    assert (rows["group"] == "treated").mean() == pytest.approx(share, abs=0.005)


def test_lagged_purchases_follow_over_four_weeks():
    market = clear("lagged_weekly", customers=2000)
    weeks = first_test(market).groupby("day")
    assert weeks["campaign_weeks"].mean().to_dict() == {0: 1, 7: 0, 14: 0, 21: 0}
    for (_, rows), share in zip(weeks, [0.4, 0.3, 0.2], strict=False):
        assert_measures(rows, share * truth_of(market)["effect"])


def test_staggered_customers_have_a_row_from_their_entry_to_the_end():
    rows = clear("staggered_entry", customers=2000).experiments(0, {FIRST: 2000})
    customers = rows.groupby("customer_id")
    assert set(rows["entered"]) == set(range(28))
    assert customers["day"].min().equals(customers["entered"].min())
    assert (customers.size() == 4 - customers["entered"].min() // 7).all()
    assert (customers["group"].nunique() == 1).all()


def test_the_top_fifth_responds_three_times_as_much_as_the_others():
    market = clear("top_fifth", customers=20_000, lift=0.2)
    rows = first_test(market)
    assert rows["past_spend"].min() >= market.observations(0)["past_spend"].quantile(0.8)
    top = rows.groupby("group")["revenue"].mean().diff().iloc[-1]
    others = (truth_of(market)["effect"] - 0.2 * top) / 0.8
    assert top / others == pytest.approx(3, abs=0.5)


def test_a_peak_doubles_the_week_of_the_tests():
    market = clear("peak_week")
    ordinary = truth_of(clear())
    peak, later = (market.observations(week)["revenue"].mean() for week in (0, 1))
    assert peak / later == pytest.approx(2, rel=0.025)
    assert_measures(first_test(market), 2 * ordinary["effect"])
    assert truth_of(market, 4)["effect"] == pytest.approx(1.25 * ordinary["effect"])


def test_a_test_of_everyone_falls_short_where_the_exposed_respond_more():
    truth = HarshMarketplace(customers=2000, situations="exposed_respond_more").truth
    assert (truth["effect"] / truth["effect_on_exposed"]).mean() == pytest.approx(0.8, abs=0.05)
    market = clear("exposed_respond_more", customers=2000)
    assert_measures(first_test(market), truth_of(market)["effect"])


def test_draws_depend_only_on_seed_week_and_campaign():
    def small(seed=1):
        return HarshMarketplace(4, 200, situations="staggered_entry", buyers=0.5, seed=seed)

    together = small().experiments(3, {"social-2": 50, FIRST: 50})
    alone = small().experiments(3, {FIRST: 50})
    pd.testing.assert_frame_equal(
        together[together["campaign_id"] == FIRST].reset_index(drop=True), alone
    )
    assert small().observations(2).equals(small().observations(2))
    assert not small().observations(2).equals(small().observations(1))
    assert not small().observations(2).equals(small(seed=2).observations(2))
    assert not alone.equals(small(seed=2).experiments(3, {FIRST: 50}))


@pytest.mark.parametrize(
    ("situations", "said", "unsaid"),
    [
        ("", {"reach": 1}, {}),
        ("partial_reach", {"reach": "reach"}, {}),
        ("holdouts_in_logs", {"exposed": "saw_ad"}, {}),
        ("holdouts_in_logs partial_reach", {"reach": "reach"}, {}),
        ("holdouts_in_logs long_test", {"reach": "reach", "weeks": 4}, {}),
        ("top_fifth peak_week lagged_unseen", {"reach": 1}, {"reach": 1}),
        ("staggered_entry", {"reach": 1, "entered": "entered"}, {"reach": 1}),
        ("staggered_entry long_test", {"reach": 1, "until": "2026-01-25"}, {"reach": 1}),
        ("lagged_purchases long_test", {"reach": 1, "weeks": 4, "window_days": 49}, {"reach": 1}),
        ("lagged_weekly", {"reach": 1, "weeks": "campaign_weeks"}, {"reach": 1}),
    ],
)
def test_a_config_says_what_the_data_is_or_does_not(situations, said, unsaid, tmp_path):
    market = HarshMarketplace(4, 200, situations=situations.split(), units_per_test=100)
    write_project(tmp_path, market, start="2026-W01")
    keys = {"reach", "exposed", "weeks", "window_days", "until", "entered"}
    written = (tmp_path / "liftloop.toml").read_text()
    for text, expected in [(written, said), (config_text(market, "2026-W01", said=False), unsaid)]:
        section = tomllib.loads(text)["experiments"]
        assert {key: section[key] for key in keys & set(section)} == expected
    named = {column.name for column in load_config(tmp_path).experiments.columns()}
    named |= {said[key] for key in said.keys() - {"until"} if isinstance(said[key], str)}
    for path in (tmp_path / "data" / "tests").iterdir():
        rows = pd.read_parquet(path)
        assert named <= set(rows)
        assert {day.strftime("%G-W%V") for day in rows["day"]} == {path.stem}
    assert pd.read_csv(tmp_path / "truth.csv")["incremental_total"].to_numpy() == pytest.approx(
        market.truth_over(4)["incremental_total"].to_numpy()
    )


@pytest.mark.parametrize("kind", [PaperMarketplace, RetailMarketplace])
def test_the_other_marketplaces_say_that_all_their_treated_are_reached(kind):
    assert tomllib.loads(config_text(kind(4, 200), "2026-W01"))["experiments"]["reach"] == 1


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(ParameterError, match="Did you mean 'long_test'"):
        HarshMarketplace(situations=["long_tests"])
    with pytest.raises(ParameterError, match="long_test and lagged_weekly cannot be combined"):
        HarshMarketplace(situations=["lagged_weekly", "long_test"])
    with pytest.raises(ParameterError, match="buyers is 2,"):
        HarshMarketplace(buyers=2)
    market = HarshMarketplace(4, 200, situations="holdouts_in_logs")
    with pytest.raises(ParameterError, match="the logs fix the tests"):
        market.experiments(1, {FIRST: 200})
    with pytest.raises(ParameterError, match="Give tests to HarshMarketplace"):
        write_project(tmp_path, market, tests=1)


def test_the_command_writes_situations_that_pass_validation(tmp_path, cli):
    sizes = ("--project", tmp_path, "--campaigns", 4, "--customers", 2000, "--rounds", 1)
    situations = ("--situation", "holdouts_in_logs", "--situation", "long_test")
    assert cli("simulate", "retail", *sizes, *situations).code == 2
    assert cli("simulate", "harsh", "--scenario", "paper", *sizes).code == 2
    assert cli("simulate", "harsh", *sizes, *situations, "--tests", 1, "--unsaid").code == 0
    assert load_config(tmp_path).experiments.weeks == 1
    rows = pd.read_parquet(tmp_path / "data" / "tests")
    assert rows["campaign_id"].value_counts().to_dict() == {FIRST: 2000}
    assert cli("check", "--project", tmp_path).code == 0


def test_the_command_names_every_situation_and_setting():
    described = command.simulate.__annotations__["situation"].__metadata__[0].help
    assert [name for name in SITUATIONS if name not in described] == []
    assert list(command.Setting) == list(SETTINGS)
