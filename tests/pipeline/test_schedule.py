"""These tests share one `liftloop serve`, with its real Prefect server, and one client of it."""

import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import httpx
import psutil
import pytest

from liftloop import Project
from liftloop.schemas.rounds import last_complete_round, shift_round
from liftloop.warehouse.files import locked
from liftloop.warehouse.status import project_status
from liftloop.warehouse.store import Store
from tests.pipeline import shop
from tests.pipeline.served import call_flow, command, flush, receiver, set_environment, wait_for

ZONE = "Pacific/Auckland"
HOOKED = shop.CONFIG + '[schedule]\nwebhook_env = "HOOK"\n'  # a retry would take half an hour


class Patient(httpx.HTTPTransport):
    """Repeats a request that Prefect answers with 503 while SQLite is busy, as its client does."""

    def handle_request(self, request):
        for _ in range(40):
            response = super().handle_request(request)
            if response.status_code != 503:
                break
            response.close()
            time.sleep(0.5)
        return response


def isolated(home):
    inherited = {name: value for name, value in os.environ.items() if "PREFECT" not in name}
    inherited.pop("LIFTLOOP_DEBUG", None)
    return inherited | {"PREFECT_HOME": str(home)}


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("prefect")


@pytest.fixture(scope="module")
def webhook():
    with receiver() as server:
        yield server


@pytest.fixture(scope="module")
def served(tmp_path_factory, home, webhook):
    """Serves, every hour, a project that is three weeks behind and has no data yet."""
    folder = tmp_path_factory.mktemp("served")
    weeks = [shift_round(last_complete_round(ZONE), back) for back in (-2, -1, 0)]
    schedule = (
        f'[schedule]\ncron = "{datetime.now(UTC).minute} * * * *"\nretries = 1\n'
        'retry_minutes = 0.001\nwebhook_env = "HOOK"\n'
    )
    period = f'"{weeks[0]}"\nend = "{weeks[-1]}"\ntimezone = "{ZONE}"'
    config = shop.CONFIG.replace('"2025-W01"', period)
    (folder / "liftloop.toml").write_text(config + schedule)
    log = folder / "serve.log"
    env = isolated(home) | {
        "HOOK": f"{webhook.url}/s3cret",
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "2",
    }
    serve = [sys.executable, "-m", "liftloop", "serve", "--project", folder, "--port", "0"]
    with (
        log.open("w") as output,
        subprocess.Popen(serve, env=env, stdout=output, stderr=output) as process,
    ):
        try:
            ui = wait_for(
                lambda: re.search(r"Prefect UI: (http://127.0.0.1:\d+)", log.read_text())
            )[1]
            with httpx.Client(
                base_url=f"{ui}/api", timeout=60, trust_env=False, transport=Patient()
            ) as api:
                yield SimpleNamespace(
                    project=Project(folder), weeks=weeks, process=process, api=api, ui=ui, log=log
                )
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def client(served, home):
    """Calls a function in one process that has Prefect, and the served server as the user's own."""
    env = isolated(home) | {"PREFECT_API_URL": f"{served.ui}/api"}
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), set_environment, [env]
    ) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(240)


def schedule_run(served, project):
    """Queues the run of a project that was due on the Monday after 2025-W02. Gives its id."""
    deployment = served.api.post("/deployments/filter", json={}).json()[0]
    slot = datetime(2025, 1, 13, 6, tzinfo=UTC)
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": slot.isoformat()}}
    body = {"parameters": {"project": str(project.path)}, "state": state}
    reply = served.api.post(f"/deployments/{deployment['id']}/create_flow_run", json=body)
    return reply.raise_for_status().json()["id"]


def set_state(served, run_id, state):
    body = {"state": state, "force": True}
    served.api.post(f"/flow_runs/{run_id}/set_state", json=body).raise_for_status()


def alerts(webhook, project):
    calls = [call for call in webhook.calls if call["project"] == project.path.name]
    return [(call["state"], call["round_id"]) for call in calls]


def unfinished(project):
    return (project_status(Store(project.path))["unfinished"] or {}).get("state")


def flow_runs(served, state):
    return served.api.post(
        "/flow_runs/filter", json={"flow_runs": {"state": {"name": {"any_": [state]}}}}
    ).json()


def summary_of(served, run):
    return served.api.post(
        "/artifacts/filter", json={"artifacts": {"flow_run_id": {"any_": [run["id"]]}}}
    ).json()[0]


def test_absent_data_is_retried_then_reported_as_waiting(served, webhook):
    run = wait_for(lambda: flow_runs(served, "Waiting"))[0]
    assert wait_for(lambda: alerts(webhook, served.project)) == [("waiting", served.weeks[-1])]
    assert "waiting for data" in summary_of(served, run)["data"]
    assert served.log.read_text().count("Looking again") == 1
    assert not list(served.project.path.glob("store/manifests/*"))
    assert "Prefect" in httpx.get(served.ui, follow_redirects=True, trust_env=False).text


def test_the_crons_run_publishes_the_missed_weeks_in_order(served):
    staging = served.project.path / "incoming"
    (staging / "logs").mkdir(parents=True)
    shop.deliver(SimpleNamespace(path=staging), shop.files(served.weeks))
    for name in ("tests.csv", "logs"):
        (staging / name).rename(served.project.path / name)
    run = wait_for(lambda: flow_runs(served, "Scheduled"))[0]
    assert run["auto_scheduled"]
    now = {"scheduled_time": datetime.now(UTC).isoformat()}
    set_state(served, run["id"], {"type": "SCHEDULED", "state_details": now})  # the hour has come
    assert wait_for(lambda: flow_runs(served, "Completed"))[0]["id"] == run["id"]
    published = served.project.sql("FROM history.runs")
    assert published["round_id"].tolist() == served.weeks
    assert published["issued"].tolist() == [False, False, True]
    assert f"{served.weeks[-1]}: effect per unit" in summary_of(served, run)["data"]
    deployment = served.api.get(f"/deployments/{run['deployment_id']}").json()
    assert deployment["entrypoint"].replace(":", ".") == "liftloop.flows.schedule.scheduled_round"
    assert deployment["schedules"][0]["schedule"]["timezone"] == ZONE
    served.api.post(f"/deployments/{deployment['id']}/pause_deployment").raise_for_status()


def test_a_run_takes_its_round_from_its_slot_and_does_not_retry_bad_data(
    served, webhook, make_project
):
    broken = shop.logs("2025-W02").assign(revenue="inf")
    project = make_project(HOOKED, shop.files() | {"logs/2025-W02.csv": broken}, name="broken")
    schedule_run(served, project)
    wait_for(lambda: flow_runs(served, "Refused"))
    assert wait_for(lambda: alerts(webhook, project)) == [("refused", "2025-W02")]
    assert project.sql("FROM runs")["round_id"].tolist() == ["2025-W01"]


def test_a_run_that_is_killed_sends_its_alert(served, webhook, make_project):
    project = make_project(HOOKED, name="killed")
    with locked(project.path / "store/lock"):  # keeps the run from ending first
        schedule_run(served, project)
        assert wait_for(lambda: unfinished(project)) == "running"
        (run,) = [
            process
            for process in psutil.Process(served.process.pid).children(recursive=True)
            if any(file.path.startswith(str(project.path)) for file in process.open_files())
        ]
        run.kill()
        assert wait_for(lambda: alerts(webhook, project)) == [("crashed", "2025-W02")]
    assert "-9" in webhook.calls[-1]["message"]
    assert unfinished(project) == "killed"
    assert len(flow_runs(served, "Crashed")) == 1


def test_a_run_that_is_cancelled_sends_its_alert(served, webhook, make_project):
    project = make_project(HOOKED, name="cancelled")
    with locked(project.path / "store/lock"):
        run_id = schedule_run(served, project)
        wait_for(lambda: unfinished(project))
        set_state(served, run_id, {"type": "CANCELLING"})
        wait_for(lambda: flow_runs(served, "Cancelled"))
    assert wait_for(lambda: alerts(webhook, project)) == [("cancelled", "2025-W02")]
    assert unfinished(project) in ("interrupted", "killed")


def test_run_reports_its_stages_to_the_users_own_server(served, finished, client):
    shop.correct(finished, "2025-W03")
    run = ("run", "--project", finished.path, "--round", "2025-W03")
    code, said = client(command, f"{served.ui}/api", *run)
    assert code == 0, said
    named = {
        "task_runs": {
            "name": {"any_": ["estimate 2025-W03"]},
            "state": {"type": {"any_": ["COMPLETED"]}},
        }
    }
    assert len(wait_for(lambda: served.api.post("/task_runs/filter", json=named).json())) == 1


def test_the_audit_flow_completes_on_a_sound_project_and_fails_on_a_harmed_one(
    served, finished, client
):
    error, _ = client(call_flow, "audit", "audit", str(finished.path))
    assert error is None

    artifacts = finished.sql("SELECT path FROM history.artifacts WHERE output = 'effects'")
    (finished.path / artifacts["path"][0]).write_bytes(b"not what was stored")
    error, _ = client(call_flow, "audit", "audit", str(finished.path))
    assert error.startswith(f"AuditError: {artifacts['path'][0]}")

    named = {"flows": {"name": {"any_": ["liftloop-audit"]}}, "sort": "START_TIME_ASC"}
    runs = served.api.post("/flow_runs/filter", json=named).json()
    assert [run["state_name"] for run in runs] == ["Completed", "Failed"]


def test_a_flow_raises_a_refusal_and_logs_no_traceback(finished, client):
    error, logged = client(call_flow, "round", "weekly_round", str(finished.path), "2025-W04")
    assert error.startswith("WaitingError")
    assert "waiting for data" in logged
    assert "Traceback" not in logged
    assert "NoneType" not in logged


def test_a_server_that_wants_authentication_is_explained(finished, client, webhook):
    code, said = client(command, f"{webhook.url}/api", "run", "--project", finished.path)
    assert code == 2
    assert "Set PREFECT_API_AUTH_STRING" in said


def test_a_busy_port_is_explained(finished, client):
    client(flush)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        serve = ("serve", "--project", finished.path, "--port", busy.getsockname()[1])
        code, said = client(command, None, *serve)
    assert code == 2
    assert "Choose another with --port" in said


def test_it_stops_with_all_that_it_started(served, webhook):
    family = psutil.Process(served.process.pid).children(recursive=True)
    assert len(family) >= 2
    served.process.send_signal(signal.SIGTERM)
    assert served.process.wait(90) == 0
    assert not [process for process in family if alive(process)]
    log = served.log.read_text()
    assert "Traceback" not in log
    assert "s3cret" not in log
    projects = [call["project"] for call in webhook.calls]
    assert len(projects) == len(set(projects)), "an alert was sent twice"


def test_a_killed_run_takes_its_temporary_server_with_it(finished, home):
    arguments = ["-m", "liftloop", "run", "--project", finished.path, "--round", "2025-W03"]
    with subprocess.Popen([sys.executable, *arguments], env=isolated(home)) as run:
        children = psutil.Process(run.pid).children
        server = wait_for(
            lambda: [
                child
                for child in children()
                if "liftloop.flows.serving.server_process" in child.cmdline()
            ]
        )[0]
        assert unfinished(finished) == "running"
        run.kill()
    assert unfinished(finished) == "killed"
    assert wait_for(lambda: not alive(server), 60)
