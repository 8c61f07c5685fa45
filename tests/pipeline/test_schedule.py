"""These tests share one `liftloop serve`, with its real Prefect server."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import httpx
import psutil
import pytest

from liftloop import Project
from liftloop.schemas.rounds import last_complete_round, round_bounds, shift_round
from tests.pipeline import shop

ZONE = "Pacific/Auckland"


def wait_for(look, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.5)
    return found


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
    return {name: value for name, value in os.environ.items() if "PREFECT" not in name} | {
        "PREFECT_HOME": str(home)
    }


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
    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            server.calls.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.calls = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def served(tmp_path_factory, home, webhook):
    """Serves, every minute, a project that is three weeks behind and has no data yet."""
    folder = tmp_path_factory.mktemp("served")
    weeks = [shift_round(last_complete_round(ZONE), back) for back in (-2, -1, 0)]
    schedule = (
        '[schedule]\ncron = "* * * * *"\nretries = 1\nretry_minutes = 0.01\nwebhook_env = "HOOK"\n'
    )
    config = shop.CONFIG.replace('"2025-W01"', f'"{weeks[0]}"\ntimezone = "{ZONE}"')
    (folder / "liftloop.toml").write_text(config + schedule)
    log = folder / "serve.log"
    env = isolated(home) | {
        "HOOK": f"http://127.0.0.1:{webhook.server_port}/s3cret",
        "PREFECT_RUNNER_POLL_FREQUENCY": "2",
        "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "2",
    }
    command = [sys.executable, "-m", "liftloop", "serve", "--project", folder, "--port", "0"]
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=env, stdout=output, stderr=output) as process,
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
    assert (webhook.calls[0]["state"], webhook.calls[0]["round_id"]) == (
        "waiting",
        served.weeks[-1],
    )
    assert "waiting for data" in summary_of(served, run)["data"]
    assert "Looking again" in served.log.read_text()
    assert not list(served.project.path.glob("store/manifests/*"))
    assert "Prefect" in httpx.get(served.ui, follow_redirects=True, trust_env=False).text


def test_the_cron_fires_and_publishes_the_missed_weeks_in_order(served):
    staging = served.project.path / "incoming"
    (staging / "logs").mkdir(parents=True)
    shop.deliver(SimpleNamespace(path=staging), shop.files(served.weeks))
    for name in ("tests.csv", "logs"):
        (staging / name).rename(served.project.path / name)
    run = wait_for(
        lambda: [run for run in flow_runs(served, "Completed") if run["auto_scheduled"]]
    )[0]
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
    config = shop.CONFIG + '[schedule]\nwebhook_env = "HOOK"\n'  # a retry would take half an hour
    project = make_project(config, shop.files() | {"logs/2025-W02.csv": broken})
    deployment = served.api.post("/deployments/filter", json={}).json()[0]
    slot = round_bounds("2025-W02", "UTC")[1] + timedelta(hours=6)
    assert slot < datetime.now(UTC)
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": slot.isoformat()}}
    body = {"parameters": {"project": str(project.path)}, "state": state}
    served.api.post(
        f"/deployments/{deployment['id']}/create_flow_run", json=body
    ).raise_for_status()
    wait_for(lambda: flow_runs(served, "Refused"))
    assert (webhook.calls[-1]["state"], webhook.calls[-1]["round_id"]) == ("refused", "2025-W02")
    assert project.sql("FROM runs")["round_id"].tolist() == ["2025-W01"]


def test_run_reports_its_stages_to_the_users_own_server(served, finished, home):
    shop.correct(finished, "2025-W03")
    command = [
        sys.executable,
        "-m",
        "liftloop",
        "run",
        "--project",
        finished.path,
        "--round",
        "2025-W03",
    ]
    done = subprocess.run(
        command, env=isolated(home) | {"PREFECT_API_URL": f"{served.ui}/api"}, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    named = {
        "task_runs": {
            "name": {"any_": ["estimate 2025-W03"]},
            "state": {"type": {"any_": ["COMPLETED"]}},
        }
    }
    assert len(wait_for(lambda: served.api.post("/task_runs/filter", json=named).json())) == 1


def test_the_audit_flow_completes_on_a_sound_project_and_fails_on_a_harmed_one(
    served, finished, home
):
    program = "import sys; from liftloop.flows.audit import audit; audit(sys.argv[1])"
    command = [sys.executable, "-c", program, finished.path]
    env = isolated(home) | {"PREFECT_API_URL": f"{served.ui}/api"}
    sound = subprocess.run(command, env=env, capture_output=True, text=True)
    assert sound.returncode == 0, sound.stderr

    artifact = finished.sql("SELECT path FROM history.artifacts WHERE output = 'effects'")["path"][
        0
    ]
    (finished.path / artifact).write_bytes(b"not what was stored")
    harmed = subprocess.run(command, env=env, capture_output=True, text=True)
    assert harmed.returncode == 1
    assert f"AuditError: {artifact}" in harmed.stderr

    named = {"flows": {"name": {"any_": ["liftloop-audit"]}}, "sort": "START_TIME_ASC"}
    runs = served.api.post("/flow_runs/filter", json=named).json()
    assert [run["state_name"] for run in runs] == ["Completed", "Failed"]


def test_it_stops_with_all_that_it_started(served):
    family = psutil.Process(served.process.pid).children(recursive=True)
    assert len(family) >= 2
    served.process.send_signal(signal.SIGTERM)
    assert served.process.wait(90) == 0
    assert not [process for process in family if alive(process)]
    log = served.log.read_text()
    assert "Traceback" not in log
    assert "s3cret" not in log


def test_a_killed_run_takes_its_temporary_server_with_it(finished, home):
    command = [
        sys.executable,
        "-m",
        "liftloop",
        "run",
        "--project",
        finished.path,
        "--round",
        "2025-W03",
    ]
    with subprocess.Popen(command, env=isolated(home)) as run:
        children = psutil.Process(run.pid).children
        server = wait_for(
            lambda: [
                child for child in children() if "liftloop.flows.serving.server" in child.cmdline()
            ]
        )[0]
        run.kill()
    assert wait_for(lambda: not alive(server), 60)


def test_a_busy_port_is_explained(finished, home):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        command = [sys.executable, "-m", "liftloop", "serve", "--port", str(busy.getsockname()[1])]
        done = subprocess.run(
            command, cwd=finished.path, env=isolated(home), capture_output=True, text=True
        )
    assert done.returncode == 2
    assert "Choose another with --port" in done.stderr
