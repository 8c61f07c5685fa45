"""What a weekly run fetches under `[schedule] late_weeks`, counted at the database and at S3."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from liftloop import DataError
from liftloop.flows import sequence
from liftloop.readers.locations import s3
from liftloop.schemas.rounds import monday_of, round_range
from liftloop.tasks.engine.stage import stage
from liftloop.warehouse.looks import not_looked_at
from liftloop.warehouse.store import Store
from tests.pipeline import shop
from tests.readers.bucket import s3_client

WEEKS = round_range("2025-W01", "2025-W12")
QUERY = (
    'url = "sqlite:///shop.db"\nquery = "SELECT * FROM studies WHERE day >= :start AND day < :end"'
)
CONFIG = """
[project]
start = "2025-W01"

[schedule]
late_weeks = 1

[estimates]
{origin}
campaign = "campaign"
date = "day"
experiment = "lift"
experiment_se = "se"
"""
CAMPAIGNS = '[campaigns]\ncampaign = "campaign"\n'


@stage("copy", version=1)
def copy(ctx):
    if ctx.parts("raw_estimates"):
        ctx.write("copied", ctx.read("raw_estimates"))


@pytest.fixture(autouse=True)
def one_stage(monkeypatch):
    """Leaves out what takes time and has no bearing on ingest."""
    monkeypatch.setattr(sequence, "STAGES", [copy])
    monkeypatch.setattr(sequence, "refresh", lambda store: None)


@pytest.fixture
def sent():
    """The statements about the user's tables that reach a database."""
    sa = pytest.importorskip("sqlalchemy", reason="the sql extra is not installed")
    statements = []

    def record(connection, cursor, statement, parameters, *rest):
        if "FROM" in statement:
            statements.append((statement, str(parameters)))

    sa.event.listen(sa.Engine, "before_cursor_execute", record)
    yield statements
    sa.event.remove(sa.Engine, "before_cursor_execute", record)


def add_studies(project, weeks):
    with closing(sqlite3.connect(project.path / "shop.db")) as db, db:
        db.execute("CREATE TABLE IF NOT EXISTS studies (campaign, day, lift, se, other)")
        rows = [[str(monday_of(week))] for week in weeks]
        db.executemany("INSERT INTO studies VALUES ('spring', ?, 1, 1, 7)", rows)


def fetched_by(project, round_id, fetches):
    """How much a run fetches, none of it twice."""
    fetches.clear()
    project.run(round_id)
    assert len(fetches) == len(set(fetches))
    return len(fetches)


def test_queries_do_not_grow_with_history_or_its_gaps(make_project, sent):
    campaigns = 'url = "sqlite:///shop.db"\nquery = "SELECT DISTINCT campaign FROM studies"\n'
    project = make_project(CONFIG.format(origin=QUERY) + CAMPAIGNS + campaigns)
    add_studies(project, WEEKS[:3] + WEEKS[8:])
    assert [fetched_by(project, week, sent) for week in WEEKS[:3]] == [2, 3, 3]
    fetched_by(project, WEEKS[9], sent)  # catches up, past five weeks without rows
    assert [fetched_by(project, week, sent) for week in WEEKS[10:]] == [3, 3]
    shop.configure(project, "late_weeks = 1", "")
    assert fetched_by(project, WEEKS[-1], sent) > len(WEEKS)


def test_rows_beyond_the_bound_are_named_and_left_to_backfill(make_project, sent, caplog, cli):
    project = make_project(CONFIG.format(origin=QUERY))
    add_studies(project, WEEKS[:4])
    project.run(WEEKS[3])
    add_studies(project, [WEEKS[0], WEEKS[2]])
    assert shop.actions(project.run(WEEKS[3])) == ["unchanged"] * 2 + ["restated"] * 2
    notice = "2025-W01 to 2025-W02 of [estimates]: not looked at"
    assert notice in caplog.text
    assert notice in cli("status", "--project", project.path).out
    assert shop.actions(project.backfill(last=WEEKS[3])) == ["restated"] * 4
    assert not not_looked_at(Store(project.path))


def test_a_new_config_or_method_restates_from_stored_rows_if_it_can(make_project, sent):
    project = make_project(CONFIG.format(origin=QUERY))
    add_studies(project, WEEKS[:3])
    project.run(WEEKS[2])
    shop.configure(project, "[schedule]", "seed = 2\n[schedule]")
    sent.clear()
    assert shop.actions(project.run(WEEKS[2])) == ["restated"] * 3
    assert len(sent) == 2
    sequence.STAGES[0] = replace(copy, version=2)
    sent.clear()
    assert shop.actions(project.run(WEEKS[2])) == ["restated"] * 3
    assert len(sent) == 2

    shop.configure(project, "SELECT *", "SELECT  *")  # reads again once, and restates nothing
    assert [fetched_by(project, WEEKS[2], sent) for _ in range(2)] == [3, 2]
    shop.configure(project, 'experiment = "lift"', 'experiment = "other"')
    assert fetched_by(project, WEEKS[2], sent) == 3
    assert shop.actions(project.backfill(last=WEEKS[2])) == ["unchanged"] * 3


def test_a_local_file_is_always_looked_at_and_can_respell_old_rows(make_project, sent):
    config = CONFIG.format(origin=QUERY) + CAMPAIGNS + 'path = "campaigns.csv"\n'
    project = make_project(config, {"campaigns.csv": "campaign\nspring\n"})
    add_studies(project, WEEKS[:3])
    project.run(WEEKS[2])
    (project.path / "campaigns.csv").write_text("campaign\nspring\nsummer\n")
    assert fetched_by(project, WEEKS[2], sent) == 2
    (project.path / "campaigns.csv").write_text("campaign\nSPRING\nsummer\n")
    assert fetched_by(project, WEEKS[2], sent) == 3
    assert shop.actions(project.backfill(last=WEEKS[2])) == ["unchanged"] * 3


@pytest.fixture(scope="module")
def client():
    with s3_client() as client:
        client.create_bucket(Bucket="late")
        yield client


@pytest.fixture
def downloads(monkeypatch):
    keys = []
    download = s3.S3Object._download
    monkeypatch.setattr(
        s3.S3Object, "_download", lambda self, path: keys.append(self.key) or download(self, path)
    )
    return keys


def put_week(client, key, week, lift=1, **options):
    rows = f"campaign,day,lift,se,other\nspring,{monday_of(week)},{lift},1,7\n"
    client.put_object(Bucket="late", Key=key, Body=rows.encode(), **options)


def test_downloads_do_not_grow_with_history(make_project, client, downloads, caplog):
    project = make_project(CONFIG.format(origin='path = "s3://late/grows/*.csv"'))
    for week in WEEKS[:4]:
        put_week(client, f"grows/{week}.csv", week)
        assert fetched_by(project, week, downloads) == 1
    assert fetched_by(project, WEEKS[3], downloads) == 0
    project.clean()
    assert fetched_by(project, WEEKS[3], downloads) == 2
    assert "Warning" not in caplog.text

    put_week(client, "grows/late.csv", WEEKS[0], lift=2)
    assert shop.actions(project.run(WEEKS[3])) == ["unchanged"] * 4
    assert "new or changed objects for 2025-W01," in caplog.text


def test_archived_objects_that_were_read_before_stop_nothing(make_project, client, caplog):
    def put_all(**options):
        put_week(client, "cold/first.csv", WEEKS[0], **options)
        client.put_object(Bucket="late", Key="list.csv", Body=b"campaign\nspring\n", **options)

    config = CONFIG.format(origin='path = "s3://late/cold/"').replace("late_weeks = 1", "")
    project = make_project(config + CAMPAIGNS + 'path = "s3://late/list.csv"\n')
    put_all()
    project.run(WEEKS[0])
    put_all(StorageClass="GLACIER")
    project.clean()
    put_week(client, "cold/second.csv", WEEKS[1])
    assert shop.actions(project.run(WEEKS[1])) == ["unchanged", "computed"]
    assert "archived objects, such as s3://late/cold/first.csv" in caplog.text

    put_week(client, "cold/third.csv", WEEKS[2], StorageClass="GLACIER")
    with pytest.raises(DataError, match=r"2025-W03 needs to read s3://late/cold/third\.csv"):
        project.run(WEEKS[2])
    shop.configure(project, 'experiment = "lift"', 'experiment = "other"')
    with pytest.raises(DataError, match=r"2025-W01 needs to read s3://late/cold/first\.csv"):
        project.run(WEEKS[1])


def test_an_erasure_does_not_reopen_weeks_beyond_the_bound(make_project, sent):
    source = 'unit = "unit"\narm = "arm"\ncontrol = "c"\noutcome = "lift"\n'
    project = make_project(
        CONFIG.format(origin=QUERY).replace("estimates", "experiments").split("experiment =")[0]
        + source
    )
    with closing(sqlite3.connect(project.path / "shop.db")) as db, db:
        db.execute("CREATE TABLE studies (campaign, day, unit, arm, lift)")
        rows = [[str(monday_of(week)), week + arm, arm] for week in WEEKS[:5] for arm in "ct"]
        db.executemany("INSERT INTO studies VALUES ('spring', ?, ?, ?, 1)", rows)
    project.run(WEEKS[2])
    assert project.forget(["2025-W01t"])["found"] == 1
    assert fetched_by(project, WEEKS[3], sent) == 2
    shop.configure(project, "[schedule]", "seed = 2\n[schedule]")
    assert [fetched_by(project, week, sent) for week in WEEKS[3:5]] == [2, 2]
