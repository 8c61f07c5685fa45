"""`liftloop init`: its guesses make a config that reads the files."""

import numpy as np
import pandas as pd
import pytest

from liftloop.schemas.config import load_config, sources
from liftloop.schemas.rounds import last_complete_round
from liftloop.tasks.ingest.reading import ingest
from liftloop.warehouse.store import Store


@pytest.fixture
def people():
    rng, rows = np.random.default_rng(1), 400
    return pd.DataFrame(
        {
            "customer_id": [f"{number:05d}" for number in range(rows)],
            "day": "2026-01-14",
            "recency": rng.integers(1, 30, rows),
            "prior_spend": rng.exponential(9, rows).round(2),
            "region": rng.choice(["north", "Zürich"], rows),
            "revenue": rng.exponential(9, rows).round(2),
        }
    )


@pytest.fixture
def init(tmp_path, cli):
    def run(*names):
        done = cli("init", *(tmp_path / name for name in names), "--project", tmp_path)
        assert done.code == 0, done.err
        return done.out

    return run


def rows_read(folder):
    config = load_config(folder)
    return {
        name: ingest(name, config, config.project.start, Store(folder)).slice.rows
        for name in sources(config)
    }


def test_every_source_is_recognised(tmp_path, init, people):
    ads = {"ad_spring": np.arange(400) % 2, "ad_fall": np.arange(400) % 3 == 0}
    (tmp_path / "logs").mkdir()
    people.assign(**ads).to_parquet(tmp_path / "logs" / "jan-14.parquet")
    people.assign(**ads, day="2026-01-21").to_parquet(tmp_path / "logs" / "jan-21.parquet")
    people.assign(campaign="spring", group=["Holdout", "ad"] * 200).to_csv(
        tmp_path / "tests.csv", index=False
    )
    people.drop(columns=["day", "revenue"]).to_json(
        tmp_path / "people.jsonl", orient="records", lines=True
    )
    (tmp_path / "c.csv").write_text("campaign_id,channel,spend\nspring,web,5\nfall,mail,6\n")
    (tmp_path / "e.csv").write_text(
        "campaign,obs,obs_se,rct,rct_se\nspring,1,0.5,,\nfall,2,0.5,1,0.7\n"
    )
    said = init(
        "logs/jan-14.parquet", "logs/jan-21.parquet", "tests.csv", "people.jsonl", "c.csv", "e.csv"
    )
    config = load_config(tmp_path)
    assert (config.project.start, config.observations.path) == ("2026-W03", "logs/jan*.parquet")
    assert (config.observations.exposures, config.experiments.control) == ("ad_*", "Holdout")
    assert (
        config.observations.covariates
        == config.experiments.covariates
        == ["recency", "prior_spend", "region"]
    )
    assert (config.campaigns.attributes, config.estimates.experiment_se) == (["channel"], "rct_se")
    assert rows_read(tmp_path) == {
        "campaigns": 2,
        "observations": 400,
        "experiments": 400,
        "estimates": 2,
        "audience": 400,
    }
    assert 'outcome = "revenue"' in said
    assert "add reach = 1" in said
    assert config.project.end == "2026-W04"
    assert "then: liftloop run --project" in said


def test_long_exposures_and_weekly_files(tmp_path, init, people):
    people.drop(columns="day").to_csv(tmp_path / "sales-2026-W05.csv", index=False)
    people[["customer_id"]].assign(campaign="spring").to_csv(
        tmp_path / "seen-2026-W05.csv", index=False
    )
    init("sales-2026-W05.csv", "seen-2026-W05.csv")
    assert load_config(tmp_path).observations.exposures.path == "seen-{round}.csv"
    assert rows_read(tmp_path) == {"observations": 400, "exposures": 400}


def test_post_treatment_columns_are_left_out_with_a_warning(tmp_path, init, people):
    treated = np.arange(400) % 2
    people.assign(treated=treated, clicks=1, q7=treated + people.recency / 30, q8=2).to_csv(
        tmp_path / "t.csv", index=False
    )
    said = init("t.csv")
    assert load_config(tmp_path).experiments.covariates == ["recency", "prior_spend", "region"]
    for text in (said, (tmp_path / "liftloop.toml").read_text()):
        assert [line[-3:-1] for line in text.splitlines() if "post-treatment" in line] == [
            "ks",
            "q7",
            "q8",
        ]


def test_a_european_export_gets_its_options(tmp_path, init, people):
    frame = people.assign(day="14.01.2026", variant=["A", "B"] * 200).rename(
        columns={"region": 'the "é"\\'}
    )
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    said = init("t.csv")
    found = load_config(tmp_path).experiments
    assert (found.encoding, found.decimal, found.date_format) == (None, ",", "day_first")
    assert "was read as cp1252" in said
    assert "check control = 'A'" in said
    assert rows_read(tmp_path) == {"experiments": 400}


def test_an_unclear_date_order_is_asked_for(tmp_path, init, people):
    people.assign(day="03/04/2026", arm=["control", "ad"] * 200).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert 'Add date_format = "day_first" or "month_first"' in init("t.csv")


def test_the_example_is_valid_and_a_config_is_not_overwritten(tmp_path, init, cli):
    (tmp_path / "t.csv").write_text("a,b\n1,2\n")
    refused = cli("init", tmp_path / "t.csv", "--project", tmp_path)
    assert (refused.code, "t.csv was not used" in refused.err) == (2, True)
    assert "Fill in the example" in init()
    assert load_config(tmp_path).experiments.path == "tests.csv"
    assert cli("init", "--project", tmp_path).code == 2
    assert cli("init", "--project", tmp_path, "--force").code == 0
    assert (
        "does not exist"
        in cli("init", tmp_path / "absent.csv", "--project", tmp_path, "--force").err
    )


def test_hillstrom_needs_no_edit(tmp_path, init, public_data):
    assert "visit, conversion" in init(public_data("hillstrom.csv.gz"))
    config = load_config(tmp_path)
    assert (config.experiments.arm, config.experiments.control) == ("segment", "No E-Mail")
    assert (config.experiments.outcome, len(config.experiments.covariates)) == ("spend", 8)
    assert config.project.start == config.project.end == last_complete_round("UTC")
    assert rows_read(tmp_path) == {"experiments": 64_000}
