"""`liftloop simulate` and `liftloop demo`."""

from pathlib import Path

import pandas as pd
import pytest

from liftloop import Project
from liftloop.errors import ConfigError
from liftloop.simulate import RetailMarketplace, sandbox, write_project


@pytest.mark.parametrize("scenario", ["retail", "paper"])
def test_a_simulated_project_runs_as_written(scenario, tmp_path, cli):
    sizes = ("--campaigns", 6, "--customers", 2000, "--rounds", 1)
    assert cli("simulate", "--project", tmp_path, "--scenario", scenario, *sizes).code == 0
    project = Project(tmp_path, prefect=False)
    project.run()
    effects = project.sql("SELECT * FROM effects").merge(pd.read_csv(tmp_path / "truth.csv"))
    assert effects.loc[effects["method"] == "fused", "estimate"].notna().sum() == 6
    tested = effects[effects["method"] == "adjusted"]
    assert ((tested["estimate"] - tested["effect"]).abs() / tested["se"]).max() < 4


def test_the_demo_runs_what_it_issued_and_prints_the_true_profit(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = cli("demo", "--rounds", 2, "--campaigns", 6, "--customers", 9000, "--no-prefect")
    assert run.code == 0, run.err
    shop = Project("liftloop-demo")
    issued = shop.sql("FROM assignments WHERE round_id = '2026-W01'")
    impressions = pd.read_parquet(shop.path / "data/impressions/2026-W02.parquet")
    shown = issued.merge(impressions.assign(unit_id=impressions["customer_id"].astype(str)))
    assert len(shown) > 100
    assert shown["treated"].all()
    read = shop.sql("FROM effects WHERE method = 'adjusted' AND estimate IS NOT NULL")
    assert set(read["campaign_id"]) == set(issued["campaign_id"])
    assert "2026-W02" in (shop.path / "report.html").read_text()

    profit = pd.read_csv(shop.path / "truth.csv")["profit"]
    for way, expected in {
        "changing nothing": 2 * profit.sum(),
        "knowing the truth": profit.sum() + profit.clip(lower=0).sum(),
    }.items():
        line = next(line for line in run.out.splitlines() if line.startswith(way))
        assert float(line.removeprefix(way).split()[0]) == pytest.approx(expected, abs=0.5)

    assert sandbox.claim(None) == Path("liftloop-demo")
    assert not any(shop.path.iterdir())


@pytest.mark.parametrize(
    "changed", ["liftloop.toml", "data/logs/2026-W01.parquet", "data/mine.csv", "notes.txt"]
)
def test_a_demo_that_someone_changed_is_kept(changed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = sandbox.claim(None)
    with sandbox.writing(folder):
        write_project(folder, RetailMarketplace(4, 200), rounds=1)
    (folder / changed).write_text("mine")
    with sandbox.writing(folder):
        (folder / "data" / "later.csv").write_text("the demo's")
    assert sandbox.claim(None) == Path("liftloop-demo-2")
    with pytest.raises(ConfigError, match="left as it is"):
        sandbox.claim(folder)
    assert (folder / changed).read_text() == "mine"


@pytest.mark.parametrize("command", ["demo", "simulate"])
def test_a_project_of_ones_own_is_refused(command, tmp_path, cli):
    (tmp_path / "liftloop.toml").write_text("mine")
    run = cli(command, "--project", tmp_path, "--customers", 1000)
    assert (run.code, str(tmp_path) in run.err) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
