"""Spend as it really is: edited, partly spent, given as a total, or wider than a test."""

import numpy as np
import pandas as pd
import pytest

from liftloop.errors import DataError
from tests.fusion import projects

MONDAYS = ["2025-12-29", "2026-01-05", "2026-01-12"]
EFFECT = 3.0
LISTED = '[campaigns]\npath = "campaigns.csv"\ncampaign = "campaign_id"\nspend = "spend"\n'
QUICK = "[readout]\nlatent = false\n"
DECISIONS = "[decisions]\nmargin = 0.5\n"


def logs(week, reach):
    rng = np.random.default_rng(week)
    seen = pd.DataFrame({f"ad_{name}": rng.random(2000) < share for name, share in reach.items()})
    revenue = rng.normal(100 + EFFECT * (seen - seen.mean()).sum(axis=1), 0.2)
    return seen.astype(int).assign(
        customer=range(2000), recency=rng.normal(size=2000), revenue=revenue, day=MONDAYS[week]
    )


def test_weeks_are_paid_for_as_they_ran(make_project):
    # Each exposure costs 1, so a steady campaign returns 3 and earns half of its spend.
    steady = dict.fromkeys(["dark", "ending", "percent", "raised", "steady"], 0.2)
    reach = [steady, steady | {"dark": 0}, steady | {"dark": 0, "raised": 0.2 * 3**0.7}]
    listed = pd.DataFrame(
        {"campaign_id": list(steady), "spend": 400, "m": [0.5, 1 / 3, 50, 0.5, 0.5]}
    )
    listed["end"] = [None, "2026-01-25", None, None, None]
    files = {
        "logs.csv": pd.concat(logs(week, reach[week]) for week in range(3)),
        "tests.csv": projects.trial(dict.fromkeys(steady, EFFECT), 2000, baseline=99.4),
        "c/2026-W01.csv": listed,
        "c/2026-W02.csv": listed,
        "c/2026-W03.csv": listed.assign(spend=[400, 400, 400, 1200, 400]),
        "audience.csv": pd.DataFrame({"id": range(500)}),
    }
    config = f"""{projects.START}{QUICK}{projects.OBSERVATIONS}
        date = "day"
        {projects.EXPERIMENTS}
        reach = 1.0
        {LISTED.replace("campaigns.csv", "c/{round}.csv")}
        end = "end"
        [audience]
        path = "audience.csv"
        unit = "id"
        [decisions]
        margin = "m"
    """
    project = make_project(config, files)
    project.run("2026-W03")
    found = project.sql("FROM decisions WHERE round_id = '2026-W03'").set_index("campaign_id")
    payback = found["expected_profit"] / found["spend"] + 1
    assert payback["steady"] == pytest.approx(1.5, rel=0.07)
    assert payback["dark"] == pytest.approx(0.5, rel=0.07)
    assert payback["raised"] == pytest.approx(1.5 * 3**-0.3, rel=0.07)
    assert found["status"]["percent"] == "margin_in_doubt"
    # `ending` breaks even, but would be over when its test is.
    plans = project.sql("FROM plans WHERE round_id = '2026-W03'")
    assert "ending" not in set(plans["campaign_id"])
    assert set(plans["units"]) == {500 // 5}


def test_a_standing_spend_is_paid_by_the_day_and_is_not_edited_in_silence(make_project, caplog):
    listed = pd.DataFrame({"campaign_id": ["late"], "spend": 1400, "start": "2026-01-03"})
    files = {
        "logs.csv": pd.concat([logs(0, {"late": 0.2}), logs(1, {"late": 0.7})]),
        "campaigns.csv": listed,
    }
    config = f'{projects.START}{projects.OBSERVATIONS}date = "day"\n{LISTED}start = "start"\n'
    project = make_project(config + DECISIONS, files)

    def first_return():
        query = "FROM returns WHERE measure = 'return_on_ad_spend' AND round_id = '2026-W01'"
        return project.sql(query)["estimate"][0]

    project.run("2026-W01")
    assert first_return() == pytest.approx(EFFECT, rel=0.1)
    listed.assign(spend=2800).to_csv(project.path / "campaigns.csv", index=False)
    with pytest.raises(DataError, match=r"from 1,400.00 to 2,800.00.*backfill --to 2026-W01"):
        project.run("2026-W02")
    project.backfill(last="2026-W01")
    assert "taken to correct all past weeks" in caplog.text
    assert first_return() == pytest.approx(EFFECT / 2, rel=0.1)


@pytest.mark.parametrize("share", [None, 0.25])
def test_a_total_spend_is_spread_over_a_long_tests_weeks(make_project, share):
    files = {
        "tests.csv": projects.trial({"long": 4 * EFFECT}, units=800),
        "campaigns.csv": pd.DataFrame(
            {"campaign_id": ["long", "new"], "spend": 1600 / (share or 1)}
        ),
    }
    fusion = '[fusion]\nspend_period = "total"\n' + (f"tested_share = {share}\n" if share else "")
    config = f"{projects.START}{QUICK}{projects.EXPERIMENTS}weeks = 4\n{LISTED}{fusion}{DECISIONS}"
    project = make_project(config, files)
    project.run("2026-W01")
    found = project.sql("FROM decisions WHERE campaign_id = 'long'").iloc[0]
    assert found["spend"] == 400 / (share or 1)
    assert found["expected_profit"] == pytest.approx(found["spend"] / 2, rel=0.05)
    assert ("tested_share" in found["reason"]) == (share is None)


def test_power_and_init_follow_the_project(cli, make_project):
    config = f'{projects.START}better = "lower"\n{projects.ESTIMATES}'
    question = ["power", "--sd", 5, "--population", 50_000, "--effect-sd", 1, "--format", "json"]
    [lower] = cli(*question, "--effect", -0.3, "--project", make_project(config).path).json()
    [higher] = cli(*question, "--effect", 0.3).json()
    assert lower == higher | {"effect": -0.3}

    listed = pd.DataFrame(
        {"campaign_id": ["a", "b"], "weekly_spend": [10.5, 20], "margin": [0.3, 0.4]}
    )
    files = {"campaigns.csv": listed, "tests.csv": projects.trial({"a": 1, "b": 2})}
    folder = make_project("", files, "new").path
    said = cli("init", *(folder / name for name in files), "--project", folder, "--force")
    written = (folder / "liftloop.toml").read_text()
    assert 'spend = "weekly_spend"' in written
    assert "\n[decisions]" in written
    assert 'margin = "margin"' in said.out + said.err


@pytest.mark.parametrize("path", ["campaigns.csv", "campaigns/{round}.csv"])
def test_a_spend_that_priced_closed_rounds_cannot_be_edited(make_project, path):
    listed = pd.DataFrame({"campaign_id": ["late"], "spend": 1400})
    file = path.format(round="2026-W01")
    files = {"logs.csv": pd.concat([logs(week, {"late": 0.2}) for week in range(3)]), file: listed}
    config = f'{projects.START}{projects.OBSERVATIONS}date = "day"\n{LISTED}'
    project = make_project(config.replace("campaigns.csv", path) + "[retention]\nweeks = 2", files)
    project.backfill(last="2026-W03")
    listed.assign(spend=140).to_csv(project.path / file, index=False)
    with pytest.raises(DataError, match=r"to 140.00.*up to 2026-W02 are closed"):
        project.backfill(last="2026-W03")


def test_rows_of_a_replaced_list_are_not_counted_as_before_the_start(make_project):
    listed = pd.DataFrame({"campaign_id": ["a", "b"], "spend": 1400})
    files = {f"campaigns/2026-W0{week}.csv": listed for week in (1, 2)}
    files["logs.csv"] = pd.concat([logs(week, {"a": 0.2}) for week in range(2)])
    config = f'{projects.START}{projects.OBSERVATIONS}date = "day"\n{LISTED}'
    project = make_project(config.replace("campaigns.csv", "campaigns/{round}.csv"), files)
    counts = {row.source: row for row in project.check()[-1].inventory.by_source()}["campaigns"]
    assert (counts.rows, counts.used, counts.filtered, counts.before_start) == (4, 2, 2, 0)
