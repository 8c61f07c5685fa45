"""Keeps the weekly schedule running: a Prefect server, a deployment and a process for its runs."""

import asyncio
import logging
import os
import signal
import sys
import threading
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

from prefect.client.orchestration import get_client
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import get_current_settings
from prefect.states import Scheduled
from prefect.types.entrypoint import EntrypointType

from liftloop.errors import ConfigError, LiftloopError
from liftloop.flows.schedule import scheduled_round
from liftloop.flows.serving.alerts import alert_on_killed_runs
from liftloop.flows.serving.children import follow_parent, spawn, stop
from liftloop.flows.serving.server import LocalServer, configured_api, require_access
from liftloop.flows.serving.webhook import Alert, post
from liftloop.schemas.config import Config, load_config
from liftloop.schemas.config.schedule import last_slot
from liftloop.schemas.manifest import digest
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")


def serve(project: Path, cron: str | None, port: int) -> None:
    """Serves until interrupted, then stops all that it started.

    Args:
        project: The project's folder.
        cron: When rounds run, in place of the config's schedule.
        port: Where the Prefect server listens, unless the user has one of their own.
    """
    config = load_config(project)
    cron = cron or config.schedule.cron
    last_slot(cron, datetime.now(ZoneInfo(config.project.timezone)))  # refuses a bad expression
    variable = config.schedule.webhook_env
    if variable and not os.environ.get(variable):
        raise ConfigError(
            f"[schedule] webhook_env names {variable}, which is not set. Set it to the webhook's "
            "URL."
        )
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with ExitStack() as started:
        children = []
        api_url = configured_api()
        ui_url = get_current_settings().ui_url
        if api_url is None:
            server = LocalServer(port, temporary=False)
            started.callback(stop, server.process)
            children.append(server.process)
            api_url = server.api_url
            ui_url = server.ui_url
            require_access(api_url)
        print(f"Prefect UI: {ui_url}", flush=True)
        # The flow's own lines say it all.
        quiet = {"PREFECT_LOGGING_LOGGERS_PREFECT_TASK_RUNS_LEVEL": "CRITICAL"}
        env = {**quiet, **os.environ, "PREFECT_API_URL": api_url}
        runner = spawn(__name__, [str(project.resolve()), cron], env=env)
        started.callback(stop, runner)
        children.append(runner)
        while not stopping.wait(0.5) and all(child.poll() is None for child in children):
            pass
        log.info("Stopping.")
    if not stopping.is_set():
        message = "Prefect stopped by itself. Published rounds are safe: start `serve` again."
        # With the runner gone, no hook tells of the run that it had, nor that none will follow.
        alert_on_killed_runs(project, variable)
        if variable:
            round_id = config.project.last_round_due()
            post(Alert(project.resolve().name, round_id, "stopped", message), variable)
        raise LiftloopError(message)


def _execute_runs(project: Path, cron: str) -> None:
    follow_parent()
    config = load_config(project)
    name = _deployment_name(project)
    runner = Runner(name=name, limit=1)
    deployment = runner.add_flow(
        scheduled_round,
        name=name,
        schedule=Cron(cron, timezone=config.project.timezone),
        parameters={"project": str(project), "webhook_env": config.schedule.webhook_env},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    print(f'Rounds run at "{cron}", {config.project.timezone} time. Stop with Ctrl-C.', flush=True)
    _catch_up(project, config, cron, UUID(str(deployment)))
    asyncio.run(runner.start())


def _deployment_name(project: Path) -> str:
    """The folder's name, with a short hash that tells apart two folders of one name."""
    plain = "".join(letter if letter.isalnum() else "-" for letter in project.name)
    return f"{plain}-{digest(str(project))[:6]}"


def _catch_up(project: Path, config: Config, cron: str, deployment: UUID) -> None:
    """Queues the schedule's last slot if its round was missed, rather than wait for the next."""
    slot = last_slot(cron, datetime.now(ZoneInfo(config.project.timezone)))
    round_id = config.project.last_round_due(slot)
    stored = Ledger(Store(project)).latest(round_id)
    if round_id >= config.project.start and not (stored and stored.issued):
        print(f"Catching up to {round_id}.", flush=True)
        with get_client(sync_client=True) as client:
            client.create_flow_run_from_deployment(deployment, state=Scheduled(scheduled_time=slot))


if __name__ == "__main__":
    _execute_runs(Path(sys.argv[1]), sys.argv[2])
