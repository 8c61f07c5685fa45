"""`liftloop simulate` and `liftloop demo`."""

from pathlib import Path

import numpy as np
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


def test_the_demo_tests_what_it_planned_and_prints_its_true_error(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = cli("demo", "--rounds", 2, "--campaigns", 8, "--customers", 6000, "--no-prefect")
    assert run.code == 0, run.err
    shop = Project("liftloop-demo")
    tests = pd.read_parquet("liftloop-demo/data/tests/2026-W02.parquet")
    plan = shop.sql("SELECT campaign_id, units FROM plans WHERE round_id = '2026-W01'")
    assert tests["campaign_id"].value_counts().to_dict() == dict(plan.to_numpy())
    issued = shop.sql(
        "SELECT campaign_id, unit_id, treated FROM assignments WHERE round_id = '2026-W01'"
    )
    ran = zip(tests["campaign_id"], tests["customer_id"], tests["group"] == "treated", strict=True)
    assert set(ran) == set(issued.itertuples(index=False, name=None))
    assert "2026-W02" in (shop.path / "report.html").read_text()

    effects = shop.sql("SELECT * FROM effects WHERE round_id = '2026-W02'").merge(
        pd.read_csv(shop.path / "truth.csv")
    )
    error = {
        name: np.sqrt(np.mean((rows.estimate - rows.effect) ** 2))
        for name, rows in effects.groupby("method")
    }
    printed = next(line.split() for line in run.out.splitlines() if line.startswith("2026-W02 "))
    assert [float(printed[2]), float(printed[4])] == pytest.approx(
        [error["observational"], error["fused"]], abs=0.006
    )
    assert error["fused"] < error["observational"]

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
