"""What `init` makes of platforms' reports, lift studies and spend."""

import tomllib
from datetime import date, timedelta

import pytest

from liftloop.readers.guessing.choices import Choices
from liftloop.readers.guessing.draft import draft_config
from liftloop.schemas.rounds import last_complete_round
from tests.platforms.downloads import GOOGLE, META, daily

STUDIES = (
    "Study,Platform,Campaign,Start date,End date,Spend,Lift %,Incremental conversions,{},{}\n"
    "s1,Google Ads,Brand,2026-03-02,2026-03-19,1200.5,12.5,12,2,22\n"
    "s2,Facebook,,2026-03-02,2026-03-19,175.5,4.5,3,-1,7\n"
)


@pytest.fixture
def init(tmp_path):
    def run(files, choices=None):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        draft = draft_config([tmp_path / name for name in files], tmp_path, choices)
        return tomllib.loads(draft.text), "\n".join(draft.warnings)

    return run


def test_several_downloads_of_two_platforms(init):
    april = GOOGLE.replace("March", "April")
    config, _ = init({"g.csv": GOOGLE, "g (1).csv": april, "m.csv": META})
    google, meta = config["platform"]["google"], config["platform"]["meta"]
    assert (config["project"]["start"], config["project"]["end"]) == ("2026-W12", "2026-W16")
    assert (google["path"], google["attributes"]) == ("g*.csv", ["Campaign type"])
    assert (google["attributed"], google["conversions"]) == ("Conv. value", "Conversions")
    assert (meta["attributed"], meta["wait"]) == ("Purchases conversion value", False)
    assert config["decisions"] == {"margin": 1}


def test_studies_settle_the_kind_of_result_and_the_platforms_names(init):
    files = {"g.csv": GOOGLE, "m.csv": META, "s.csv": STUDIES.format("Lower 90%", "Upper 90%")}
    config, warnings = init(files)
    assert config["estimates"] == {
        "path": "s.csv",
        "campaign": "Campaign",
        "channel": "Platform",
        "scale": "total",
        "start": "Start date",
        "end": "End date",
        "spend": "Spend",
        "experiment": "Incremental conversions",
        "experiment_interval": ["Lower 90%", "Upper 90%"],
        "interval_level": 0.9,
    }
    platforms = [(each["name"], each["attributed"]) for each in config["platform"].values()]
    assert platforms == [("Google Ads", "Conversions"), ("Facebook", "Purchases")]
    assert "decisions" not in config
    assert "profit on one conversion" in warnings
    assert "interval-level" not in warnings


@pytest.mark.parametrize(
    ("names", "flag", "level", "asks"),
    [
        (("ci95_low", "ci95_high"), None, 0.95, False),
        (("p10", "p90"), None, 0.8, False),
        (("lower", "upper"), None, 0.9, True),
        (("lower", "upper"), "95%", 0.95, False),
    ],
)
def test_the_level_is_never_guessed_silently(init, names, flag, level, asks):
    files = {"g.csv": GOOGLE, "s.csv": STUDIES.format(*names)}
    config, warnings = init(files, Choices(interval_level=flag))
    assert config["estimates"]["interval_level"] == level
    assert ("--interval-level" in warnings) == asks


def test_a_spend_of_an_unusual_name_is_taken_with_a_warning(init):
    studies = STUDIES.format("lower", "upper").replace("Spend", "Geo spend")
    config, warnings = init({"g.csv": GOOGLE, "s.csv": studies})
    assert config["estimates"]["spend"] == "Geo spend"
    assert "Check that Geo spend" in warnings


def test_a_bare_total_with_its_interval_is_a_studys_increment(init):
    studies = STUDIES.format("low", "high").replace("Incremental conversions", "total")
    config, _ = init({"g.csv": GOOGLE, "m.csv": META, "s.csv": studies})
    assert config["estimates"]["experiment"] == "total"


def test_studies_of_money_do_not_calibrate_counts(init):
    studies = STUDIES.format("lower", "upper").replace("conversions", "revenue")
    config, warnings = init({"r.csv": daily(0, 6), "s.csv": studies})
    assert "estimates" not in config
    assert "results are conversions" in warnings


def test_one_name_on_two_platforms_and_two_currencies(init):
    meta = META.replace("Reels", "Brand").replace("EUR", "USD")
    config, warnings = init({"g.csv": GOOGLE, "m.csv": meta})
    assert [each["prefix"] for each in config["platform"].values()] == ["google/", "meta/"]
    assert "EUR and USD" in warnings


def test_the_last_30_days_can_be_run_today(init):
    today = date.today()
    title = f"{today - timedelta(days=30)} - {today}"
    config, _ = init({"g.csv": GOOGLE.replace("March 2, 2026 - March 19, 2026", title)})
    assert config["project"]["start"] == last_complete_round("UTC")


@pytest.mark.parametrize(("outcome", "decides"), [("revenue", True), ("conversions", False)])
def test_spend_of_campaigns_turns_decisions_on_only_for_money(init, outcome, decides):
    rows = [f"u{at},c{at % 4 // 2},{('control', 'ad')[at % 2]},{at % 5}" for at in range(80)]
    test = "\n".join([f"user_id,campaign,arm,{outcome}", *rows])
    config, warnings = init({"t.csv": test, "c.csv": "campaign,spend\nc0,10\nc1,20\n"})
    assert ("decisions" in config) == decides
    assert "margin" in warnings


def test_ambiguous_dates_and_ids_with_a_fraction_get_no_false_warnings(init):
    assigned = [f"{10001 + at},{('control', 'ad')[at % 2]},07.10.2026" for at in range(80)]
    orders = [f"{at},{10001 + at % 30}.0,2026-10-{8 + at % 9:02},{at}.5" for at in range(50)]
    _, warnings = init(
        {
            "a.csv": "\n".join(["user_id,variant,assigned_at", *assigned]),
            "orders.csv": "\n".join(["order_id,user_id,date,amount", *orders]),
        }
    )
    assert "date_format" in warnings
    assert "no date" not in warnings
    assert "Few or none" not in warnings
