import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from liftloop import ConfigError, Project
from liftloop.flows import sequence
from liftloop.schemas.config import parse_config
from liftloop.tasks.engine.state import find_output
from liftloop.warehouse.inventory import load_inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from tests.events import shop as raw
from tests.pipeline import search, shop

RETENTION = "\n[retention]\nweeks = 2\n"


@pytest.fixture(scope="module")
def _expired(_finished, tmp_path_factory):
    project = Project(shutil.copytree(_finished, tmp_path_factory.mktemp("a") / "p"), prefect=False)
    shop.configure(project, shop.AUDIENCE, shop.AUDIENCE + RETENTION)
    assert set(shop.actions(project.run("2025-W03"))) == {"unchanged"}
    return project.path


@pytest.fixture
def expired(_expired, tmp_path):
    """The shop, whose first round has expired and whose second is closed."""
    return Project(shutil.copytree(_expired, tmp_path / "expired"), prefect=False)


def test_rows_go_and_stay_out_while_results_and_lineage_stay(expired, _finished, cli):
    shop.correct(expired, "2025-W01")
    (expired.path / "logs/2025-W02.csv").unlink()
    shutil.rmtree(expired.path / "store/cache")
    assert shop.actions(expired.backfill(last="2025-W03")) == ["unchanged"]
    assert search.files_with(expired.path / "store", ["c2025-W01-"]) == []
    effects = "FROM effects ORDER BY ALL"
    pd.testing.assert_frame_equal(expired.sql(effects), Project(_finished).sql(effects))
    assert expired.verify()["ok"]
    lineage = expired.trace("a")
    assert "logs/2025-W01.csv" in {file["path"] for file in lineage["inputs"]}
    lost = {stage["run_id"] for stage in lineage["stages"] if stage["not_recomputable"]}
    assert lost == {"2025-W01.1", "2025-W02.1"}
    assert "Rounds up to 2025-W02 are closed" in cli("status", "--project", expired.path).out
    with pytest.raises(ConfigError, match="2025-W02 is closed"):
        expired.run("2025-W02")


def test_an_upgrade_restates_the_open_rounds_and_says_what_it_could_not(
    expired, _finished, monkeypatch, caplog, cli
):
    upgraded = [
        replace(stage, version=stage.version + (stage.name == "estimate"))
        for stage in sequence.STAGES
    ]
    monkeypatch.setattr(sequence, "STAGES", upgraded)
    (outcome,) = expired.backfill(last="2025-W03")
    assert outcome.action == "restated"
    assert "closed rounds up to 2025-W02 have the earlier method of estimate" in outcome.reasons
    assert "are not restated" in caplog.text
    assert "earlier method of: estimate" in cli("status", "--project", expired.path).out
    readouts = "FROM readouts ORDER BY ALL"
    pd.testing.assert_frame_equal(expired.sql(readouts), Project(_finished).sql(readouts))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('outcome = "revenue"', 'outcome = "age2"', r"\[observations\] outcome was 'revenue'"),
        ("[plan]", "[evidence]\nwindow = 2\n[plan]", r"\[evidence\] window was not set"),
        ("[plan]", '[models]\nestimand = "exposed"\n[plan]', r"\[models\] estimand was 'all'"),
    ],
)
def test_a_setting_that_closed_rounds_cannot_follow_is_refused(expired, old, new, named):
    shop.configure(expired, old, new)
    with pytest.raises(ConfigError, match=named):
        expired.run("2025-W03")


def test_too_few_weeks_are_refused_with_the_least_that_works():
    sections = {
        "project": {"start": "2026-W10"},
        "events": {"path": "orders.csv", "unit": "id", "date": "at", "lookback_days": 60},
        "units": {"path": "people.csv", "unit": "id"},
        "campaigns": {"path": "campaigns.csv", "campaign": "name"},
    }
    with pytest.raises(ConfigError, match=r"lookback_days\. The least that works is 10"):
        parse_config(sections | {"retention": {"weeks": 9}}, "liftloop.toml")
    assert parse_config(sections | {"retention": {"weeks": 10}}, "liftloop.toml")


def test_a_window_that_is_longer_than_the_retention_keeps_its_events(make_project, monkeypatch):
    building = [
        stage for stage in sequence.STAGES if stage.name in ("validate", "events", "build_tests")
    ]
    monkeypatch.setattr(sequence, "STAGES", building)
    rng = np.random.default_rng(0)
    orders = raw.orders(rng, 100, weeks=4, weekly_rate=1)
    arms = raw.customers(100).assign(arm=["none", "ad"] * 50, at="2026-03-02")
    config = raw.EVENTS.replace("= 28", "= 7") + raw.ASSIGNMENTS + 'until = "2026-03-29"\n'
    project = make_project(config + RETENTION, {"orders.csv": orders, "assigned.csv": arms})
    project.backfill(last="2026-W12")
    project.backfill(last="2026-W13")
    store = Store(project.path)
    ledger = Ledger(store)
    assert ledger.removals.expired_through == "2026-W11"
    (part,) = find_output(ledger.find().stages, "experiment_rows")
    in_window = orders["at"] >= raw.START
    assert store.get(part).to_pandas()["outcome"].sum() == orders["amount"][in_window].sum()
    assert "too late" not in " ".join(load_inventory(store, "2026-W13").notes())


def test_a_study_that_comes_too_late_is_named(make_project, cli):
    studies = pd.DataFrame({"campaign": list("abc"), "lift": 1, "se": 1})
    studies["day"] = ["2025-01-01", "2025-01-08", "2025-01-15"]
    config = '[project]\nstart = "2025-W01"\n[estimates]\npath = "s.csv"\ncampaign = "campaign"\n'
    config += 'date = "day"\nexperiment = "lift"\nexperiment_se = "se"\n'
    project = make_project(config + RETENTION, {"s.csv": studies})
    run = ("run", "--round", "2025-W03", "--no-prefect", "--project", project.path)
    assert "too late" not in cli(*run).out
    pd.concat([studies, studies[:1].assign(campaign="d")]).to_csv(project.path / "s.csv")
    assert "1 rows of [estimates] came too late" in cli(*run).out
    assert "came too late" in cli("backfill", "--to", *run[2:]).err
