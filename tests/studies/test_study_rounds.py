import csv
import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from liftloop import ConfigError, Project
from tests.studies.advertiser import (
    ESTIMATES,
    PLATFORM,
    PROJECT,
    VALUE,
    WEEK_ONE,
    WEEK_TWO,
    latest,
    measure,
    report,
    studies,
)

DECISIONS = "[decisions]\nmargin = 0.5\n"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advertiser")
    (folder / "liftloop.toml").write_text(PROJECT + PLATFORM + ESTIMATES + DECISIONS)
    report().to_csv(folder / "report.csv", index=False)
    studies(
        ("a1", WEEK_TWO, 168_000, 7_000, None),  # half of the 336,000 that are claimed
        ("Beta", ("2026-01-08", "2026-01-14"), 140_000, 5_000, 70_000),  # of 400,000
        ("a2", ("2025-12-01", "2025-12-07"), -500, 4_000, 21_000),
        ("a11", WEEK_TWO, 1, 1, None),
    ).to_csv(folder / "studies.csv", index=False)
    project = Project(folder, prefect=False)
    project.run("2026-W03")
    return project


def test_a_study_meets_the_claim_of_its_own_days(project):
    found = latest(project, "studies", "subject")
    assert found["status"].to_dict() == {
        "Beta": "ok",
        "a1": "ok",
        "a11": "unknown_subject",
        "a2": "different_period",
    }
    assert found.loc[["a1", "Beta"], "attributed"].tolist() == approx([336_000, 400_000])
    assert found.loc["a1", ["spend", "se"]].tolist() == approx([42_000, 7_000])
    own = latest(project, "effects", where="method = 'difference'").loc["a1"]
    assert [own["estimate"], own["se"]] == approx([4, 1 / 6])


def test_every_campaign_gets_a_factor_a_return_and_a_cost(project):
    factor = measure(project, "incrementality_factor")
    returns = measure(project, "return_on_ad_spend")
    cost = measure(project, "cost_per_incremental_conversion")
    assert factor["estimate"]["a1"] == approx(0.5, rel=0.03)
    assert returns["estimate"].tolist() == approx(6 * factor["estimate"], rel=0.01)
    assert cost["estimate"].tolist() == approx(VALUE / returns["estimate"])
    assert cost["ci_low"].tolist() == approx(VALUE / returns["ci_high"])
    assert (cost["ci_high"].isna() == (returns["ci_low"] <= 0)).all()
    statuses = ["ok", "different_period", "ok", "ok", "ok", "extrapolated"]
    assert returns["status"].tolist() == statuses
    assert latest(project, "decisions")["spend"]["a1"] == 42_000


def test_a_channel_is_surer_than_its_campaigns_and_an_unstudied_platform_least_sure(project):
    def width(rows):
        return rows["ci_high"] - rows["ci_low"]

    channels = measure(project, "return_on_ad_spend", "portfolio", "segment")
    campaigns = width(measure(project, "return_on_ad_spend"))
    assert channels["estimate"]["beta"] == approx(0.35 * 6, rel=0.05)
    assert 2 * width(channels)["beta"] < campaigns["b1"] < campaigns["g1"]
    assert campaigns["a3"] < campaigns["g1"]
    assert channels["status"]["gamma"] == "extrapolated"


def test_the_report_sets_the_total_beside_the_platforms_claim(project):
    total = measure(project, "incremental_total", "portfolio", "segment").loc["all"]
    assert total["claimed"] == approx(report()["value"].sum())
    page = project.report().read_text()
    assert "Cost per extra conversion" in page and "per unit of spend" in page


def test_the_first_round_has_only_the_platforms_figures_and_plans_a_study(project):
    def first(table):
        return project.sql(f"SELECT * FROM {table} WHERE round_id = '2026-W02'")

    returns = first("returns").query("measure == 'return_on_ad_spend'")
    assert set(returns["estimate"]) == {4}
    assert set(returns["status"]) == set(first("portfolio")["status"]) == {"uncorrected"}
    assert set(first("decisions")["action"]) <= {"test", "keep"}
    assert "has_study" in set(first("checks")["name"])
    plans = first("plans")
    assert len(plans) and plans["units"].isna().all()
    assert project.sql("SELECT * FROM designs").empty


def test_calibrations_match_a_worked_example(project, cli):
    finished = cli("calibration", "--for", "robyn", "--project", project.path)
    header, *rows = csv.reader(io.StringIO(finished.out))
    columns = "channel liftStartDate liftEndDate liftAbs spend confidence metric calibration_scope"
    assert header == columns.split()
    assert rows == [
        ["beta", "2026-01-08", "2026-01-14", "140000.0", "70000.0", "1.0", "revenue", "immediate"]
    ]
    assert "60% of the spend of alpha" in finished.err

    by_campaign = project.calibration("robyn", by="campaign").rows.set_index("channel")
    assert by_campaign["liftAbs"].to_dict() == {"a2": -500, "b1+b2": 140_000, "a1": 168_000}
    assert by_campaign["confidence"]["a2"] == approx(0.0995, abs=1e-4)  # 1 − p at z = 1/8

    meridian = project.calibration("meridian").rows.set_index("experiment_start_dates")
    numbers = ["point_estimates", "standard_errors", "experiment_total_spends"]
    assert meridian.loc["2026-01-12", numbers].tolist() == approx([4, 1 / 6, 42_000])
    adjustments = meridian["standard_error_adjustments"]
    assert adjustments["2026-01-08"] == 0
    assert adjustments["2026-01-12"] == approx((0.5 * 0.4) ** 2 * (24**2 + 1))

    daily = project.calibration("pymc-marketing", period_days=1).rows.set_index("channel")
    assert list(daily) == ["x", "delta_x", "delta_y", "sigma"]
    assert daily.loc["alpha"].tolist() == approx([4_000, 6_000, 24_000, 1_000])
    assert daily.loc["beta"].tolist() == approx([0, 10_000, 20_000, 5_000 / 7])
    with pytest.raises(ConfigError, match="platform"):
        project.calibration("robyn", by="platfrom")


def test_studies_without_a_platform_give_returns_and_decisions(make_project, cli):
    rows = studies(("=tv", WEEK_ONE, 900, 20, 100), ("radio", WEEK_ONE, 50, 5, 100))
    rows["level"] = [90, 0.9]
    config = PROJECT + ESTIMATES.replace("= 0.9", '= "level"') + DECISIONS
    project = make_project(config, {"studies.csv": rows})
    project.run("2026-W03")
    returns = measure(project, "return_on_ad_spend")
    assert returns["estimate"].tolist() == approx([9, 0.5])
    assert (returns["ci_high"] - returns["estimate"]).tolist() == approx([0.392, 0.098], rel=1e-3)
    assert latest(project, "decisions")["action"].tolist() == ["scale", "cut"]
    assert "taken to be revenue" in project.calibration("meridian").notes[0]
    counts = project.calibration("meridian", metric="conversions").rows
    assert set(counts["experiment_kpi_types"]) == {"non-revenue"}
    assert "'=tv," in cli("calibration", "--for", "meridian", "--project", project.path).out


@pytest.mark.parametrize(("share", "status"), [(None, "unknown_spend"), (0.5, "ok")])
def test_a_test_of_units_counts_against_its_share_of_the_spend(make_project, share, status):
    rng = np.random.default_rng(0)
    treated = np.arange(2000) % 2
    outcome = rng.normal(200, 20, 2000) + 42 * treated
    units = pd.DataFrame({"arm": np.where(treated, "ad", "none"), "revenue": outcome})
    config = f"""{PROJECT}{PLATFORM.split("attributes")[0]}
        [experiments]
        path = "test.csv"
        campaign = "campaign"
        arm = "arm"
        control = "none"
        outcome = "revenue"
        [fusion]
        {f"tested_share = {share}" if share else ""}
        """
    project = make_project(
        config, {"report.csv": report(), "test.csv": units.assign(campaign="a1")}
    )
    project.run("2026-W02")
    factor = measure(project, "incrementality_factor")
    assert factor["estimate"]["a1"] == approx(42_000 / 168_000 / (share or 1), rel=0.08)
    assert factor["status"]["a1"] == factor["status"]["a2"] == status
    if share:
        assert project.calibration("meridian").rows["channel_name"].tolist() == ["paid_media"]


@pytest.mark.parametrize(
    ("config", "advice"),
    [
        (ESTIMATES.replace("0.9", "90"), "Write 0.9"),
        (ESTIMATES.replace('start = "from"', ""), "needs start and end"),
        (ESTIMATES.replace('spend = "spend"', ""), "spend behind each study"),
        (PLATFORM + ESTIMATES.split("scale")[0] + 'experiment="a"\nexperiment_se="b"', "in all"),
    ],
)
def test_studies_that_cannot_be_compared_are_refused(make_project, config, advice):
    with pytest.raises(ConfigError, match=advice):
        make_project(PROJECT + config).run("2026-W02")
