"""The examples, run on the public data as their READMEs say."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

from liftloop import Project

EXAMPLES = Path(__file__).parents[2] / "examples"


def install(name, data, tmp_path):
    folder = tmp_path / name
    shutil.copytree(
        EXAMPLES / name,
        folder,
        ignore=shutil.ignore_patterns("data", "store", "*.duckdb", "*.html"),
    )
    (folder / "data").mkdir()
    shutil.copy(data, folder / "data")
    return folder


def test_hillstrom_gives_the_known_differences(public_data, tmp_path, cli):
    folder = install("hillstrom", public_data("hillstrom.csv.gz"), tmp_path)
    run = cli("run", "--project", folder, "--round", "2026-W50", "--no-prefect")
    assert run.code == 0, run.err
    effects = Project(folder).sql("SELECT * FROM effects").set_index(["method", "campaign_id"])
    for campaign, estimate, se in (
        ("Mens E-Mail", 0.769827, 0.145247),
        ("Womens E-Mail", 0.424412, 0.130333),
    ):
        difference, fused = effects.loc["difference", campaign], effects.loc["fused", campaign]
        assert (difference["estimate"], difference["se"]) == pytest.approx((estimate, se), abs=1e-6)
        assert fused["estimate"] == pytest.approx(estimate, abs=se / 4)
        assert fused["status"] == "ok"
        assert campaign in run.out


def test_facebook_estimates_every_campaign_and_plans_the_hidden_ones(public_data, tmp_path, cli):
    folder = install("facebook", public_data("gordon2016_facebook_obs_vs_rct.csv"), tmp_path)
    runpy.run_path(str(folder / "prepare.py"))
    run = cli("run", "--project", folder, "--round", "2026-W50", "--no-prefect")
    assert run.code == 0, run.err
    studies = pd.read_csv(folder / "data" / "studies.csv").query("method == 'PSM2'")
    effects = Project(folder).sql("SELECT * FROM effects")
    fused = effects[effects["method"] == "fused"].set_index("campaign_id")
    tested = effects.loc[
        (effects["method"] == "difference") & effects["estimate"].notna(), "campaign_id"
    ]
    assert len(fused) == len(studies) == 17
    assert ((fused["ci_low"] < fused["estimate"]) & (fused["estimate"] < fused["ci_high"])).all()
    hidden = set(fused.index) - set(tested)
    assert len(hidden) == studies["rct_lift_pct"].isna().sum() == 6
    plan = Project(folder).sql("SELECT * FROM plans")
    assert len(plan) == 3
    assert set(plan["campaign_id"]) <= hidden


def test_complete_journey_builds_logs_from_its_four_tables(public_data, tmp_path):
    folder = tmp_path / "journey"
    shutil.copytree(public_data("complete_journey"), folder / "data")
    shutil.copy(EXAMPLES / "complete_journey" / "liftloop.toml", folder)
    project = Project(folder, prefect=False)
    project.backfill("2017-W01", "2017-W02")
    effects = project.sql("SELECT * FROM effects WHERE round_id = '2017-W02'")
    logged = effects[(effects["method"] == "observational") & effects["estimate"].notna()]
    assert set(logged["campaign_id"]) == {"24", "25", "26"}  # those that ran as the year began
    assert "ok" not in set(effects.loc[effects["method"] == "fused", "status"])
