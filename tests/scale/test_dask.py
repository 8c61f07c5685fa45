import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks import scale_data
from liftloop import ConfigError, DataError, LiftloopError, Project
from liftloop.tasks.engine import runner
from liftloop.tasks.engine.fanout import mapper
from liftloop.tasks.events import sums
from liftloop.tasks.validation import shuffle
from liftloop.warehouse.store import Store
from tests.events import shop

TABLES = ("effects", "plans", "checks", "row_counts")
IN_A_FLOW = """
import os, sys, time
from pathlib import Path
from liftloop.flows.serving.server import LocalServer
from liftloop.schemas.config import load_config
from liftloop.tasks.engine.fanout import mapper
from liftloop.warehouse.store import Store
from prefect import flow, get_client
from prefect.settings import PREFECT_API_URL, temporary_settings

@flow
def work():
    store = Store(Path(sys.argv[2]))
    with mapper(sys.argv[1], store) as fan_out, get_client(sync_client=True) as client:
        results = list(fan_out(abs, [-1, -2, -3]))
        while len(runs := [r for r in client.read_task_runs() if r.state_name == "Completed"]) < 3:
            time.sleep(0.5)
        print(results, [run.name.split("-")[0] for run in runs])
        try:
            list(fan_out(load_config, [Path(sys.argv[2])] * 2))
        except Exception as error:
            print(type(error).__name__)

server = LocalServer(0, temporary=True)
os.environ["PREFECT_API_URL"] = server.api_url
with temporary_settings({PREFECT_API_URL: server.api_url}):
    work()
"""


@pytest.fixture
def twins(tmp_path, monkeypatch):
    """Two copies of a project whose logs and tests come in several parts."""
    monkeypatch.setattr(scale_data, "FILE_ROWS", 1500)
    monkeypatch.setattr(scale_data, "COVARIATES", scale_data.COVARIATES[:6])
    monkeypatch.setattr(scale_data, "TESTS", 2)

    def make(shape):
        scale_data.write(tmp_path / "local", shape)
        return tmp_path / "local", shutil.copytree(tmp_path / "local", tmp_path / "remote")

    return make


def assert_same_results(local, remote, *more):
    for table in (*TABLES, *more):
        expected, found = (
            Project(path).sql(f"SELECT * FROM {table} ORDER BY ALL") for path in (local, remote)
        )
        assert len(expected)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9)


def test_results_keep_their_order_and_errors_their_words(cluster, tmp_path):
    def slow_start(number):
        time.sleep(0.5 if number == 0 else 0.05)
        if number < 0:
            raise DataError("row 7 is wrong")
        return number, os.getpid()

    with mapper(cluster.address, Store(tmp_path)) as fan_out:
        numbers, workers = zip(*fan_out(slow_start, range(12)), strict=True)
        with pytest.raises(DataError, match="row 7 is wrong"):
            list(fan_out(slow_start, [1, -1]))
    assert numbers == tuple(range(12))
    assert set(workers) == {worker.pid for worker in cluster.workers}


def test_workers_must_share_the_code_and_the_disk(cluster, tmp_path, monkeypatch):
    from liftloop.tasks.engine import dask as module

    with mapper(cluster.address, Store(tmp_path)) as fan_out:
        shutil.rmtree(tmp_path / "store")
        with pytest.raises(ConfigError, match="cannot see"):
            list(fan_out(abs, [1, 2]))
    monkeypatch.setattr(module, "versions", partial(dict, module.versions(), numpy="1.0"))
    with (
        pytest.raises(ConfigError, match=r"numpy .* this run has 1\.0"),
        mapper(cluster.address, Store(tmp_path)),
    ):
        pass


def test_a_scheduler_that_does_not_answer_is_a_usage_error(_cluster, twins, cli, monkeypatch):
    monkeypatch.setattr("liftloop.tasks.engine.dask.CONNECT_SECONDS", 0.3)
    project, _ = twins(scale_data.Shape(100, campaigns=2))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = cli(
            "run",
            "--project",
            project,
            "--round",
            scale_data.START,
            "--no-prefect",
            "--dask",
            address,
        )
    assert (done.code, "No Dask scheduler answers" in done.err) == (2, True)


def test_pieces_are_task_runs_on_the_users_prefect_server(cluster, tmp_path):
    environment = {name: value for name, value in os.environ.items() if "PREFECT_API" not in name}
    done = subprocess.run(
        [sys.executable, "-c", IN_A_FLOW, cluster.address, str(tmp_path)],
        env=environment | {"PREFECT_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.stdout.splitlines() == ["[1, 2, 3] ['abs', 'abs', 'abs']", "ConfigError"], (
        done.stderr
    )


def test_a_backfill_fits_later_rounds_on_the_cluster(cluster, twins, monkeypatch):
    shape = scale_data.Shape(900, campaigns=3, rounds=3)
    local, remote = twins(shape)
    Project(local, prefect=False).backfill(last=shape.last_round)
    with (remote / "liftloop.toml").open("a") as config:
        config.write(f'[dask]\naddress = "{cluster.address}"\n')
    here, compute = [], runner.compute

    def noting(stage, state, *rest):
        here.append((state.round_id, stage.name))
        return compute(stage, state, *rest)

    monkeypatch.setattr(runner, "compute", noting)
    Project(remote, prefect=False).backfill(last=shape.last_round)
    assert [round_id for round_id, stage in here if stage == "nuisance"] == [scale_data.START]
    assert_same_results(local, remote)


def test_rows_from_events_are_the_same_on_a_cluster(cluster, make_project, tmp_path, monkeypatch):
    monkeypatch.setattr(sums, "RANGE_ROWS", 200)
    monkeypatch.setattr(shuffle, "PARTITION_ROWS", 300)
    rng = np.random.default_rng(1)
    everyone = shop.customers(500).assign(at=shop.times(rng, 500, 0, 7))
    files = {
        "orders.csv": shop.orders(rng, 500, weeks=1),
        "customers.csv": shop.customers(500),
        "seen.csv": everyone[:200].assign(campaign="mail"),
        "assigned.csv": everyone.assign(arm=rng.choice(["ad", "none"], 500)),
    }
    config = shop.EVENTS + shop.UNITS + shop.IMPRESSIONS + shop.ASSIGNMENTS
    local = make_project(config + "[readout]\nlatent = false", files)
    copy = shutil.copytree(local.path, tmp_path / "remote")
    remote = Project(copy, prefect=False, dask=cluster.address)
    query = "SELECT * FROM effects ORDER BY ALL"
    local.run("2026-W10")
    remote.run("2026-W10")
    assert set(local.sql(query)["campaign_id"]) == {"ad", "mail"}
    pd.testing.assert_frame_equal(remote.sql(query), local.sql(query))


def test_a_worker_killed_in_the_middle_of_a_round_changes_nothing(
    cluster, twins, caplog, monkeypatch
):
    monkeypatch.setattr(shuffle, "PARTITION_ROWS", 1000)
    local, remote = twins(scale_data.Shape(6000, campaigns=4))
    Project(local, prefect=False).run(scale_data.START)
    victim = cluster.workers[0]

    def kill_after_the_first_part(record):
        if "logs, part 1 of 6" in record.getMessage():
            victim.kill()
        return True

    logger = logging.getLogger("liftloop")
    logger.addFilter(kill_after_the_first_part)
    try:
        with caplog.at_level(logging.DEBUG, "liftloop"):
            Project(remote, prefect=False, dask=cluster.address).run(scale_data.START)
    finally:
        logger.removeFilter(kill_after_the_first_part)
    assert victim.wait(10) == -signal.SIGKILL
    assert_same_results(local, remote, "assignments")


def test_a_run_does_not_wait_for_ever_on_a_cluster_that_has_gone(_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("liftloop.tasks.engine.dask.WORKER_SECONDS", 0.5)
    monkeypatch.setattr("liftloop.tasks.engine.dask._POLL_SECONDS", 0.2)
    _cluster.scale_up(1)
    with mapper(_cluster.address, Store(tmp_path)) as fan_out:
        with pytest.raises(LiftloopError, match="no workers"):
            list(fan_out(os._exit, [1, 1]))
        _cluster.scheduler.kill()
        with pytest.raises(LiftloopError, match="was lost"):
            list(fan_out(abs, [1, 2]))
