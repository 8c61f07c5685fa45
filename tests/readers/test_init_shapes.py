"""`liftloop init` on raw events, orders and totals: it finds the shape and writes the joins."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from liftloop import Project
from liftloop.errors import ConfigError, DataError
from liftloop.readers.guessing.choices import Choices
from liftloop.readers.guessing.draft import draft_config
from liftloop.schemas.config import load_config
from liftloop.schemas.rounds import last_complete_round, monday_of, shift_round

MONDAY = date(2024, 3, 4)  # of 2024-W10
PEOPLE = 300
ORDERS = 200


def days_from(first, offsets):
    return [(first + timedelta(days=int(offset))).isoformat() for offset in offsets]


@pytest.fixture
def init(tmp_path):
    """Writes each frame as a CSV, and gives the config that is drafted and the warnings."""

    def run(choices=None, **frames):
        for name, frame in frames.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
        draft = draft_config([tmp_path / f"{name}.csv" for name in frames], tmp_path, choices)
        (tmp_path / "liftloop.toml").write_text(draft.text)
        return load_config(tmp_path), "\n".join(draft.warnings)

    return run


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def assigned(rng):
    return pd.DataFrame(
        {
            "who": np.arange(1, PEOPLE + 1),
            "variant": ["control", "ad"] * (PEOPLE // 2),
            "entered": days_from(MONDAY, rng.integers(0, 5, PEOPLE)),
            "device": rng.choice(["ios", "web"], PEOPLE),
        }
    )


@pytest.fixture
def orders(rng):
    """Its `id`, `items` and `amount` are all among the customers' ids, as `buyer` is."""
    return pd.DataFrame(
        {
            "id": np.arange(1, ORDERS + 1),
            "items": rng.integers(1, 40, ORDERS),
            "buyer": rng.integers(1, PEOPLE + 1, ORDERS),
            "created_at": days_from(MONDAY, np.arange(ORDERS) % 31 - 21),
            "device": rng.choice(["ios", "web"], ORDERS),
            "amount": rng.integers(5, 90, ORDERS),
        }
    )


@pytest.fixture
def customers(rng, orders):
    ids = pd.Series(np.arange(1, PEOPLE + 1))
    return pd.DataFrame(
        {
            "id": ids,
            "created_at": days_from(MONDAY, -rng.integers(30, 900, PEOPLE)),
            "region": rng.choice(["north", "south"], PEOPLE),
            "age": rng.integers(18, 80, PEOPLE),
            "total_spend": ids.map(orders.groupby("buyer")["amount"].sum()).fillna(0),
            "days_since_last_order": rng.integers(0, 99, PEOPLE),
            "m7": rng.random(PEOPLE),
            "city": np.where(ids.isin(orders["buyer"]), "Bern", None),
        }
    )


@pytest.fixture
def impressions(rng):
    return pd.DataFrame(
        {
            "viewer": rng.integers(1, PEOPLE + 1, 500),
            "campaign": rng.choice(["spring", "brand"], 500),
            "ad_group": rng.choice(["a", "b"], 500),
            "shown_at": days_from(MONDAY, rng.integers(-7, 7, 500)),
        }
    )


def test_three_tables_are_joined_and_a_plain_run_answers(
    tmp_path, init, assigned, orders, customers
):
    config, warnings = init(c=customers, b=orders, a=assigned)
    assert (config.experiments.unit, config.events.unit, config.units.unit) == (
        "who",
        "buyer",
        "id",
    )
    assert (config.project.start, config.project.end) == ("2024-W10", "2024-W11")
    assert (config.experiments.until, config.experiments.issued) == (date(2024, 3, 13), False)
    assert (config.events.id, list(config.events.outcomes)) == ("id", ["purchased", "orders"])
    assert (config.units.date, config.units.covariates) == ("created_at", ["region", "age"])
    assert "total_spend, days_since_last_order, m7, city" in warnings

    project = Project(tmp_path, prefect=False)
    project.run()
    readouts = project.sql("SELECT * FROM readouts").query(
        "method == 'difference' and outcome == 'amount'"
    )
    joined = orders.merge(assigned, left_on="buyer", right_on="who").query("created_at >= entered")
    means = joined.groupby("variant")["amount"].sum() / (PEOPLE / 2)
    assert readouts["estimate"].iloc[-1] == pytest.approx(means["ad"] - means["control"])


def test_data_that_reach_the_present_are_followed_week_by_week(init, assigned, orders):
    last_week = last_complete_round("UTC")
    monday = monday_of(last_week)
    config, _ = init(
        a=assigned.assign(entered=monday - timedelta(weeks=1)),
        b=orders.assign(created_at=days_from(monday, np.arange(ORDERS) % 28 - 21)),
    )
    assert (config.project.start, config.project.end) == (shift_round(last_week, -1), None)
    assert not config.experiments.has_window


def test_undated_assignments_start_with_the_events_and_say_so(init, assigned, orders):
    config, warnings = init(a=assigned.drop(columns="entered").assign(ltv=1, age=30), b=orders)
    assert (config.project.start, config.experiments.covariates) == ("2024-W07", ["device", "age"])
    assert "no date, so everyone counts from the start of 2024-W07" in warnings


def test_the_last_event_is_sought_in_every_file_of_a_folder(tmp_path, assigned, orders):
    (tmp_path / "orders").mkdir()
    for name, day in (("1", "2024-03-05"), ("10", "2024-03-29"), ("9", "2024-03-12")):
        orders.assign(created_at=day).to_csv(tmp_path / "orders" / f"{name}.csv", index=False)
    assigned.to_csv(tmp_path / "a.csv", index=False)
    text = draft_config([tmp_path / "orders", tmp_path / "a.csv"], tmp_path).text
    assert "until = 2024-03-29" in text
    assert "\nid =" not in text  # each file numbers its rows from 1


def test_the_id_of_a_basket_is_not_that_of_its_lines(init, assigned, orders):
    config, _ = init(a=assigned, b=orders.drop(columns="id").assign(order_id=orders["id"] // 2))
    assert (config.events.id, list(config.events.outcomes)) == (None, ["purchased"])


@pytest.mark.parametrize(
    ("column", "labels", "sign", "kept"),
    [
        ("status", ["paid", "Cancelled"], 1, ["paid"]),
        ("x", ["purchase", "page_view"], 1, ["purchase"]),
        ("status", ["paid", "refunded"], 1, ["paid"]),
        ("is_cancelled", [0, 1], 1, ["0"]),
        ("type", ["sale", "refund"], -1, None),
        ("type", ["online", "store"], 1, None),
        ("coupon", ["used", "expired"], 1, None),
    ],
)
def test_only_plainly_void_events_are_left_out(init, assigned, orders, column, labels, sign, kept):
    orders[column] = labels * (ORDERS // 2)
    orders["amount"] *= [1, sign] * (ORDERS // 2)
    config, warnings = init(a=assigned, b=orders)
    assert config.events.where == ({column: kept} if kept else {})
    assert "where" in warnings


@pytest.mark.parametrize(("sign", "path"), [(1, "shop_orders.csv"), (-1, "shop_*s.csv")])
def test_a_file_of_refunds_never_adds_to_sales(init, assigned, orders, sign, path):
    refunds = orders[:30].assign(amount=sign * orders["amount"])
    config, warnings = init(a=assigned, shop_orders=orders, shop_refunds=refunds)
    assert (config.events.path, "sales are gross" in warnings) == (path, sign > 0)


def test_ids_that_do_not_match_are_reported(init, assigned, orders):
    _, warnings = init(
        a=assigned.rename(columns={"who": "user_id"}),
        b=orders[["created_at", "amount"]].assign(user_id="u" + orders["buyer"].astype(str)),
    )
    assert "Few or none of the ids in user_id" in warnings


def test_assignments_alone_ask_for_events(init, assigned):
    with pytest.raises(ConfigError, match="has arms and no outcome"):
        init(a=assigned.rename(columns={"who": "user_id"}))


def test_flags_settle_assignments_and_events(init, assigned, orders, rng):
    assigned = assigned.assign(variant=["p", "q"] * (PEOPLE // 2), mailed_on="2024-03-05")
    assigned = assigned.rename(columns={"variant": "k1"})
    orders = orders.drop(columns="amount").assign(k2=rng.random(ORDERS), k3=rng.random(ORDERS))
    with pytest.raises(ConfigError, match="pass --arm"):
        init(a=assigned, b=orders)
    with pytest.raises(ConfigError, match="Pass --outcome with one of: items, k2, k3"):
        init(Choices({"arm": ["k1"]}), a=assigned, b=orders)

    columns = {"arm": ["k1"], "outcome": ["k3"], "unit": ["who", "buyer"], "date": ["mailed_on"]}
    config, _ = init(Choices(columns, control="Q"), a=assigned, b=orders)
    found = config.experiments
    assert (found.arm, found.control, found.unit, found.date) == ("k1", "q", "who", "mailed_on")
    assert (config.events.value, config.events.unit) == ("k3", "buyer")


def test_orders_customers_and_campaigns_get_tests_planned(init, orders, customers):
    campaigns = pd.DataFrame({"campaign": ["spring", "brand"], "channel": ["web", "mail"]})
    config, _ = init(a=customers, b=campaigns, c=orders)
    assert (config.units.path, config.campaigns.path, config.events.path) == (
        "a.csv",
        "b.csv",
        "c.csv",
    )
    assert (config.experiments, config.project.start) == (None, "2024-W11")


def test_a_consent_of_customers_is_no_arm(init, orders, customers):
    with pytest.raises(ConfigError, match="nothing says who was assigned"):
        init(a=customers.assign(email=["yes", "no"] * (PEOPLE // 2)), c=orders)


def test_impressions_and_orders_make_logs(init, impressions, orders, customers):
    config, _ = init(a=customers, b=impressions, c=orders)
    assert (config.experiments, config.observations.is_read) == (None, False)
    assert (config.observations.exposures.unit, config.events.path) == ("viewer", "c.csv")
    assert (config.project.start, config.project.end) == ("2024-W09", "2024-W10")
    assert config.units.path == "a.csv"


def test_members_take_their_dates_from_the_campaigns(init, impressions, orders):
    members = impressions[["viewer", "campaign"]].rename(columns={"campaign": "list"})
    campaigns = pd.DataFrame(
        {"campaign": ["spring", "brand"], "bis": "2024-03-10", "von": ["2024-02-27", "2024-03-05"]}
    )
    config, _ = init(a=members, b=campaigns, c=orders)
    assert (config.campaigns.start, config.campaigns.end) == ("von", "bis")
    assert (config.observations.exposures.campaign, config.project.start) == ("list", "2024-W09")


@pytest.mark.parametrize(
    ("column", "first_day", "week_starts", "start"),
    [
        ("week", MONDAY - timedelta(days=8), "sunday", "2024-W08"),
        ("week", MONDAY - timedelta(days=1), "monday", "2024-W09"),
        ("week_ending", MONDAY - timedelta(days=2), "sunday", "2024-W08"),
    ],
)
def test_weekly_logs_set_the_weekday(init, impressions, column, first_day, week_starts, start):
    logs = pd.DataFrame(
        {
            "user_id": np.tile(np.arange(1, PEOPLE + 1), 2),
            "day": days_from(first_day, np.repeat([0, 7], PEOPLE)),
            "revenue": 3.5,
        }
    ).rename(columns={"day": column})
    config, _ = init(a=logs, b=impressions.rename(columns={"viewer": "user_id"}))
    assert (config.events, config.observations.date) == (None, column)
    assert (config.project.week_starts, config.project.start) == (week_starts, start)


@pytest.fixture
def buyers(orders):
    return pd.DataFrame(
        {
            "order_id": orders["id"],
            "user_id": orders["buyer"],
            "day": days_from(MONDAY, orders["id"] % 2),
            "group": np.where(orders["buyer"] % 2, "A", "B"),
            "revenue": orders["amount"],
            "device": orders["device"],
        }
    )


def test_orders_with_an_arm_are_summed_and_need_sizes(init, buyers):
    config, warnings = init(a=buyers)
    found = config.experiments
    assert (found.repeated_rows, found.count_rows_as, found.covariates) == ("sum", "orders", [])
    assert "lists only buyers" in warnings

    sizes = pd.DataFrame({"date": days_from(MONDAY, [0, 0, 1, 1]), "x": ["A", "B"] * 2, "y1": 900})
    config, warnings = init(b=sizes, a=buyers)
    found = config.experiments.sizes
    assert (found.path, found.arm, found.count, found.date) == ("b.csv", "x", "y1", "date")
    assert "lists only buyers" not in warnings


@pytest.mark.parametrize(("later_sizes", "date"), [([900, 900], None), ([100, 1700], "day")])
def test_a_finished_test_is_one_round_unless_its_split_changed(init, buyers, later_sizes, date):
    is_later = buyers["order_id"] % 4 > 0
    buyers["day"] = days_from(MONDAY, 7 * is_later)
    sizes = pd.DataFrame({"date": days_from(MONDAY, [0, 0, 7, 7]), "group": ["A", "B"] * 2})
    config, _ = init(a=buyers, b=sizes.assign(visitors=[900, 900, *later_sizes]))
    assert config.experiments.date == date
    assert config.project.end == ("2024-W11" if date else "2024-W10")


def test_flags_settle_totals(init):
    arms = pd.DataFrame(
        {"k": ["p", "q"], "users": [3407, 3461], "sales": [9.5, 8.5], "sd": 0.2, "orders": [5, 7]}
    )
    for outcome, deviation in (("sales", "sd"), ("orders", None)):
        found = init(Choices({"arm": ["k"], "outcome": [outcome]}, "q"), a=arms)[0].experiments
        assert (found.control, found.count, found.outcome_sd) == ("q", "users", deviation)


def test_copies_and_later_weeks_are_not_summed(init, buyers):
    week = buyers.drop(columns="order_id").drop_duplicates("user_id")
    config, _ = init(a=pd.concat([week, week[:30], week.assign(day="2024-03-14")]))
    assert config.experiments.repeated_rows is None


def test_totals_per_arm(init):
    arms = pd.DataFrame({"group": ["control", "ad"], "users": [3407, 3461]})
    found = init(a=arms.assign(revenue=[9.5, 8.5], conversions=[50, 70]))[0].experiments
    assert (found.count, found.outcome, found.outcome_sd) == ("users", "conversions", None)
    found = init(a=arms.assign(mean=0.5, revenue=[1396.8, 2422.7], sd=[3.9, 6.2]))[0].experiments
    assert (found.count, found.outcome, found.outcome_sd) == ("users", "revenue", "sd")
    assert "Add outcome_sd" in init(a=arms.assign(revenue=[1396, 2422]))[1]
    with pytest.raises(DataError, match="needs totals"):
        init(a=arms.assign(mean=[0.4, 0.7], sd=[3.9, 6.2]))


def test_regions_with_a_population_are_units_and_not_totals(init):
    regions = pd.DataFrame({"region": list("abcdef"), "group": ["control", "ad"] * 3})
    assert init(a=regions.assign(population=900, revenue=5.5))[0].experiments.count is None


def test_globox_needs_no_edit(tmp_path, public_data):
    paths = [public_data(f"globox/{name} table.csv") for name in ("users", "groups", "activity")]
    (tmp_path / "liftloop.toml").write_text(draft_config(paths, tmp_path).text)
    project = Project(tmp_path, prefect=False)
    project.run()
    readouts = project.sql("SELECT * FROM readouts").query("method == 'difference'")
    estimates = readouts.groupby("outcome")["estimate"].last()
    assert estimates["spent"] == pytest.approx(0.0163485, abs=1e-6)
    assert estimates["purchased"] == pytest.approx(0.00706982, abs=1e-7)
