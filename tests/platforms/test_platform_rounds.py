"""Platforms' reports through the rounds."""

from datetime import date

import pandas as pd
import pytest

from liftloop.errors import DataError
from liftloop.flows import sequence
from liftloop.flows.order import STAGES
from tests.platforms.downloads import GOOGLE, META, daily

PROJECT = '[project]\nstart = "2026-W10"\nend = "{end}"\n'
KEYS = 'campaign = "Campaign"\nspend = "Cost"\nattributed = "Conversions"\n'
DAILY = PROJECT.format(end="2026-W11") + f'[platform]\npath = "r*.csv"\n{KEYS}'
BOTH = PROJECT.format(end="2026-W12").replace("W10", "W12") + (
    f'[platform.google]\npath = "g.csv"\n{KEYS}attributes = ["Campaign type"]\n'
    '[platform.meta]\npath = "m.csv"\ncampaign = "Campaign name"\nspend = "Amount spent (EUR)"\n'
    'attributed = "Purchases"\n'
)


@pytest.fixture(autouse=True)
def only_validation(monkeypatch):
    """Leaves out the other stages, and builds the warehouse only when it is queried."""
    monkeypatch.setattr(sequence, "refresh", lambda store: None)
    monkeypatch.setattr(sequence, "STAGES", [each for each in STAGES if each.name == "platform"])


def reports(project):
    return project.sql("SELECT * FROM platform_reports ORDER BY last_day, campaign_id")


def test_two_platforms_and_every_row_accounted_for(make_project):
    files = {"g.csv": GOOGLE, "m.csv": META.replace("Reels", "Brand")}
    project = make_project(BOTH + 'prefix = "m/"\n', files)
    counts = project.check()[-1].inventory.by_source()
    assert [row[:5] for row in counts] == [
        ("platform.google", 6, 2, 0, 4),
        ("platform.meta", 4, 3, 0, 1),
    ]
    project.run()
    rows = reports(project)
    assert rows[["campaign_id", "platform", "spend", "conversions"]].to_numpy().tolist() == [
        ["Brand", "google", 1200.5, 30],
        ["Total Gym", "google", 99.25, 0],
        ["m/Brand", "meta", 150.5, 7],
        ["m/Leads", "meta", 25, 0],
    ]
    assert set(rows["first_day"] + " " + rows["last_day"]) == {"2026-03-02 2026-03-19"}


@pytest.mark.parametrize(
    ("config", "meta", "cause"),
    [
        (BOTH, META.replace("EUR", "USD"), r"EUR \(g.csv, row 4\).*USD \(m.csv, row 3\)"),
        (BOTH.replace('"Purchases"', '"Results"'), META, "counts purchase.*counts lead"),
        (BOTH, META.replace("Reels", "Brand"), "both have a campaign 'Brand'.*prefix"),
    ],
    ids=["currencies", "results", "names"],
)
def test_platforms_that_cannot_go_together(make_project, config, meta, cause):
    project = make_project(config, {"g.csv": GOOGLE, "m.csv": meta})
    with pytest.raises(DataError, match=cause):
        project.run()


def test_a_later_download_restates_only_the_week_that_it_revises(make_project, tmp_path):
    project = make_project(DAILY, {"r1.csv": daily(0, 11)})
    project.run()
    (tmp_path / "project/r0.csv").write_text(daily(10, 13, conversions=5))
    assert [outcome.action for outcome in project.run()] == ["unchanged", "restated"]
    assert list(reports(project)["attributed"]) == [1] * 10 + [5] * 4


def test_an_overwritten_window_keeps_old_days_and_revises_the_rest(make_project, tmp_path):
    project = make_project(DAILY, {"r.csv": daily(0, 8)})
    project.run()
    (tmp_path / "project/r.csv").write_text(daily(4, 13, conversions=5))
    project.run()
    rows = reports(project)
    assert list(rows["attributed"]) == [1] * 4 + [5] * 10
    assert list(pd.to_datetime(rows["last_day"])) == list(
        pd.date_range(date(2026, 3, 2), periods=14)
    )
    assert {outcome.action for outcome in project.run()} == {"unchanged"}
    project.backfill(forget_missing=True)
    assert list(reports(project)["attributed"]) == [5] * 10


def test_periods_that_overlap_across_rounds_are_refused(make_project, tmp_path):
    body = "\nCampaign,Cost,Conversions\na,10,1\n"
    project = make_project(DAILY, {"r.csv": "2026-02-07 - 2026-03-08" + body})
    project.run("2026-W10")
    (tmp_path / "project/r.csv").write_text("2026-02-14 - 2026-03-15" + body)
    with pytest.raises(DataError, match="2026-02-14 to 2026-03-15 here, and 2026-02-07 to"):
        project.run()
    project.backfill(forget_missing=True)
    assert list(reports(project)["first_day"]) == ["2026-02-14"]


def test_bad_rows_are_quarantined_with_their_reasons(make_project):
    bad = "b,2026-03-03,-4,1\nc,soon,4,1\n,2026-03-03,4,1\nd,2026-03-03,lots,1\ne,2026-03-03,,1\n"
    config = DAILY.replace("W11", "W10") + "[validation]\nmax_bad_share = 0.5\n"
    project = make_project(config, {"r.csv": daily(0, 6) + bad})
    project.run()
    reasons = project.sql("SELECT reason FROM quarantine ORDER BY row")["reason"]
    assert list(reasons) == [
        "negative",
        "unreadable",
        "missing_value",
        "unreadable",
        "missing_value",
    ]
    assert set(reports(project)["campaign_id"]) == {"a"}


def test_bad_rows_are_weighed_by_their_spend(make_project):
    rows = daily(0, 6, campaigns="abcd") + "big,2026-03-03,5000,lots\n"
    with pytest.raises(DataError, match=r"about 5\d% of its spend.*row 30"):
        make_project(DAILY, {"r.csv": rows}).run("2026-W10")


def test_files_of_one_date_a_week_are_not_taken_for_days(make_project):
    project = make_project(DAILY, {"r1.csv": daily(0, 0), "r2.csv": daily(7, 7)})
    with pytest.raises(DataError, match="Set date_is"):
        project.run()


@pytest.mark.parametrize(
    ("name", "spend", "conversions"),
    [("google_ads_campaign_report.csv", 2565.92, 15), ("meta_ads_manager_ads.csv", 379.26, 78)],
)
def test_published_exports_through_init(public_data, cli, make_project, name, spend, conversions):
    project = make_project("")
    export = public_data(f"ad_exports/{name}")
    assert cli("init", export, "--force", "--project", project.path).code == 0
    project.run()
    rows = reports(project)
    # Google's rounded rows add up to a cent more than its total.
    assert rows["spend"].sum() == pytest.approx(spend, abs=0.011)
    assert rows["conversions"].sum() == conversions
