import json
import shutil
import sqlite3
import stat
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from liftloop import AuditError, ConfigError, Project
from liftloop.flows.privacy import forget
from liftloop.flows.privacy.texts import Redactor
from liftloop.readers.digest import _mix
from liftloop.tasks.ingest.exclusions import fold_ids, keyed_hashes
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from tests.events import shop as raw
from tests.pipeline import search, shop

ESTIMATES = "FROM history.effects ORDER BY ALL"
BUYER = "t2025-W03-7"


def test_a_unit_leaves_no_trace_in_any_output_of_a_project_built_from_events(
    make_project, monkeypatch
):
    """This fails if a stage stores an id, or any hash of one, where `forget` does not look."""
    hash_keys = search.record_hash_keys(monkeypatch)
    rng = np.random.default_rng(0)
    everyone = raw.customers(240)
    orders = raw.orders(rng, 240, weeks=2, weekly_rate=1)
    orders = orders.assign(order=range(len(orders)), amount=rng.gamma(2, 5, len(orders)))
    arms = everyone.assign(arm=["none", "ad"] * 120, at=raw.times(rng, 240, 0, 3))
    files = {
        "customers.csv": everyone,
        "orders.csv": pd.concat([orders, orders[-1:]]),
        "seen.csv": pd.concat([everyone[::2]] * 2).assign(
            campaign="other", at=raw.times(rng, 240, 0, 14)
        ),
        "assigned.csv": pd.concat([arms, arms[:1].assign(arm="ad")]),
    }
    for name, rows in files.items():
        files[name] = rows.assign(customer=rows["customer"].map("Shopper{:03}x".format))
    config = raw.EVENTS + 'id = "order"\n' + raw.UNITS + raw.IMPRESSIONS + raw.ASSIGNMENTS
    project = make_project(config + "[targeting]\n[plan]\ntests = 2\nunits_per_test = 80\n", files)
    project.run("2026-W10")
    ids = [f"Shopper{number:03}x" for number in range(0, 240, 15)]

    def traces():
        return search.files_with(project.path, ids, hash_keys, sources=["project/*.csv"])

    run = Ledger(Store(project.path)).find()
    held = {path.stem for path in traces()}
    assert {output for _, output, part in run.artifacts() if part.sha256 in held} >= {
        *("raw_events", "event_rows", "cohort_units", "crossed_units", "pilot_rows", "report"),
        *("experiment_pools", "observational_pool", "targeting_samples", "targeting", "quarantine"),
    }
    published = project.sql(ESTIMATES)
    assert project.forget([unit.lower() for unit in ids])["other_spellings"] == ids
    assert traces() == []
    assert shop.actions(project.run("2026-W11")) == ["unchanged", "computed"]
    assert traces() == []
    now = project.sql(ESTIMATES)
    pd.testing.assert_frame_equal(now[now["round_id"] == "2026-W10"], published)
    assert shop.actions(project.backfill(last="2026-W11", force=True)) == ["restated"] * 2
    assert traces() == []


@pytest.fixture(scope="module")
def _erased(_finished, tmp_path_factory):
    project = Project(shutil.copytree(_finished, tmp_path_factory.mktemp("a") / "p"), prefect=False)
    holdout = project.sql("FROM assignments WHERE NOT treated ORDER BY ALL")["unit_id"].iloc[-1]
    project.forget([BUYER, holdout])
    return project.path, holdout


@pytest.fixture
def erased(_erased, tmp_path):
    """The shop without a unit of its last test, and without a holdout that it has issued."""
    return Project(shutil.copytree(_erased[0], tmp_path / "erased"), prefect=False)


def test_estimates_stand_until_a_round_is_restated_for_another_reason(erased, _finished, _erased):
    before = Project(_finished)
    pd.testing.assert_frame_equal(erased.sql(ESTIMATES), before.sql(ESTIMATES))
    assert len(erased.sql("FROM assignments")) == len(before.sql("FROM assignments")) - 1
    tests = pd.read_csv(erased.path / "tests.csv")
    shop.deliver(erased, {"tests.csv": tests[tests["customer"] != BUYER]})
    assert set(shop.actions(erased.run("2025-W03"))) == {"unchanged"}

    # Next week's results still have the forgotten holdout, and nothing of the buyer is restored.
    tests.loc[tests["customer"] == "t2025-W03-150", "revenue"] += 1
    issued = before.sql("FROM assignments")
    results = pd.DataFrame(
        {
            "customer": issued["unit_id"],
            "campaign": issued["campaign_id"],
            "group": np.where(issued["treated"], "ads", "holdout"),
            "revenue": np.random.default_rng(0).normal(5, 1, len(issued)),
        }
    ).assign(day="2025-01-21", age=30)
    week_four = {"logs/2025-W04.csv": shop.logs("2025-W04")}
    shop.deliver(erased, week_four | {"tests.csv": pd.concat([tests, results])})
    assert shop.actions(erased.run("2025-W04"))[1:] == ["unchanged", "restated", "computed"]
    counts = erased.sql("FROM row_counts WHERE source = 'experiments' ORDER BY round_id")
    assert counts["rows_filtered"].tolist() == [0, 0, 1, 1]
    assert counts["rows_used"].tolist() == [200, 200, 199, len(issued) - 1]
    checks = erased.sql("FROM checks WHERE round_id = '2025-W04' AND name LIKE 'assignment%'")
    assert len(checks) >= 5 and checks["passed"].all()
    assert erased.sql(f"FROM history.assignments WHERE unit_id = '{_erased[1]}'").empty


def test_audits_pass_and_say_what_cannot_be_recomputed(erased, cli):
    assert erased.verify()["ok"]
    replayed = erased.replay()
    results = {stage["stage"]: stage["result"] for stage in replayed["stages"]}
    assert replayed["ok"] and (results["validate"], results["fuse"]) == ("erased", "identical")
    shown = cli("audit", "trace", "a", "--project", erased.path).out
    assert "units were erased from raw_experiments" in shown
    store = cli("status", "--project", erased.path, "--format", "json").json()["store"]
    assert (store["forgotten_units"], store["format"], store["private"]) == (2, 2, True)
    assert stat.S_IMODE((erased.path / "warehouse.duckdb").stat().st_mode) == 0o600


@pytest.mark.parametrize("harm", ["edited", "dropped", "rewritten", "restored", "key"])
def test_verify_catches_tampering_with_an_erasure(erased, _finished, harm):
    store = erased.path / "store"
    (entry,) = store.glob("manifests/*erasure*")
    old, new = next(iter(json.loads(entry.read_text())["replaced"].items()))
    original = f"artifacts/{old[:2]}/{old}.{new['suffix']}"
    (erased.path / "warehouse.duckdb").unlink()
    if harm == "edited":
        entry.write_text(entry.read_text().replace('"at": "2', '"at": "1'))
    elif harm == "dropped":
        entry.unlink()
        shutil.copy(_finished / "store/head.json", store)
    elif harm == "rewritten":
        shutil.copy(_finished / "store" / original, next(store.rglob(f"{new['sha256']}.*")))
    elif harm == "restored":
        shutil.copy(_finished / "store" / original, store / original)
    else:
        (store / "forgotten.key").unlink()
        with pytest.raises(AuditError, match="cannot be kept out"):
            erased.run("2025-W03")
    assert not erased.verify()["ok"]


def test_the_command_asks_first_and_reaches_the_copies_in_the_folder(finished, cli, tmp_path):
    words = f"2 results left out (such as '{BUYER}', '{BUYER}0')"
    (finished.path / "mine.htm").write_text(f"<title>liftloop report, x</title>{words}")
    (finished.path / "store/attempt.json").write_text(json.dumps({"message": f"a\n{BUYER}"}))
    with closing(sqlite3.connect(finished.path / "prefect.db")) as db:
        db.execute("CREATE TABLE log AS SELECT ? AS message", [words])
    (tmp_path / "ids.txt").write_text(f'\ufeff"{BUYER}"\r\n\r\nnobody\r\n')
    command = ["forget", "--file", tmp_path / "ids.txt", "--project", finished.path]

    refused = cli(*command)
    assert refused.code == 2 and "--yes" in refused.err and "2 unit(s), of which 1" in refused.out
    assert Ledger(Store(finished.path)).format == 1
    assert cli(*command, "--yes", "--format", "json").json()["files"] == ["mine.htm", "prefect.db"]
    for name in ("mine.htm", "prefect.db"):
        content = (finished.path / name).read_bytes()
        assert f"'[forgotten]', '{BUYER}0'".encode() in content
        assert f"'{BUYER}'".encode() not in content
    assert not (finished.path / "store/attempt.json").exists()


def test_a_run_does_not_take_an_erasure_that_was_cut_short_for_done(finished, monkeypatch, caplog):
    monkeypatch.setattr(forget, "_write_erasure", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        finished.forget([BUYER])
    finished.backfill(last="2025-W01")
    assert "its units are not forgotten" in caplog.text


@pytest.mark.parametrize("ids", [[], [" "], ["1.23457E+17"]])
def test_what_is_no_id_is_refused(finished, ids):
    with pytest.raises(ConfigError, match=r"no id|nobody"):
        finished.forget(ids)


def test_spellings_of_an_id_are_one_and_its_keyed_hash_never_changes():
    folded = fold_ids(pa.array(["101", " 101.0", "0101", "1010", "Ab"]))
    assert folded.to_pylist() == ["101", "101", "0101", "1010", "ab"]
    # The reference vector of SipHash-2-4 for one zero byte, which pandas then mixes.
    key = bytes(range(16)).decode()
    assert keyed_hashes(pa.array(["\0"]), key)[0] == _mix(np.array([0x74F839C593DC67FD], np.uint64))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7 of 17 (such as '17', '7', '7.5')", "7 of 17 (such as '17', '[forgotten]', '7.5')"),
        (
            "such as &#39;7.0&#39;, in campaign '7'",
            "such as &#39;[forgotten]&#39;, in campaign '7'",
        ),
        ('such as "O\'Neil"', 'such as "[forgotten]"'),
        ("a.csv, row 7: the logs lack 7</li>", "a.csv, row 7: [forgotten]</li>"),
        ("a.csv, row 1,200: order is 55\n", "a.csv, row 1,200: [forgotten]\n"),
        ("a.csv, row 9: the rows differ for unit 7", "a.csv, row 9: [forgotten]"),
        ("a.csv, row 7: the logs lack 71</li>", None),
        ("a.csv, row 7: age is 7</li>", None),
    ],
)
def test_only_mentions_of_the_unit_are_redacted(text, expected):
    assert Redactor({"7", "o'neil"}, {(1200, "order is 55")})(text) == (expected or text)
