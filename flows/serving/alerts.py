"""Sends one alert for each scheduled run that does not complete.

Prefect calls the hook of a failed run in the run's own process, and that of a killed or cancelled
one in the runner's or the worker's. One run can set off two. So a hook knows only the run's
parameters, and claims the alert with a file in the store before it posts.
"""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from liftloop.errors import LiftloopError
from liftloop.flows.serving.webhook import Alert, post
from liftloop.schemas.config import load_config
from liftloop.warehouse.running import unfinished_runs
from liftloop.warehouse.store import Store

if TYPE_CHECKING:
    from prefect import Flow
    from prefect.client.schemas.objects import FlowRun, State

UNKNOWN_ROUND = "(unknown round)"
_CLAIM_SECONDS = 90 * 24 * 3600
_AFTERMATH = "Published rounds are safe, and the next run picks up the rest."


def alert_on_state(flow: Flow[..., Any], flow_run: FlowRun, state: State) -> None:
    """The hook for a scheduled run that has failed, crashed or been cancelled."""
    project = Path(flow_run.parameters["project"])
    variable = flow_run.parameters.get("webhook_env")
    round_id = UNKNOWN_ROUND
    with suppress(LiftloopError, OSError):
        config = load_config(project)
        variable = config.schedule.webhook_env
        round_id = config.project.last_round_due(flow_run.expected_start_time)

    message = state.message or state.name or ""
    if state.is_failed():
        name = state.name.lower() if state.name in ("Waiting", "Refused") else "failed"
    else:
        name = "crashed" if state.is_crashed() else "cancelled"
        message = f"{message.rstrip('.')}. {_AFTERMATH}"
    _send_once(Alert(project.name, round_id, name, message), project, str(flow_run.id), variable)


def alert_on_killed_runs(project: Path, variable: str | None) -> None:
    """Alerts on scheduled runs that died along with whatever would have run their hooks."""
    store = Store(project)
    for run in unfinished_runs(store):
        if run.flow_run and run.state != "running":
            message = f"The run that started at {run.started_at} was {run.state}. {_AFTERMATH}"
            alert = Alert(store.project.name, run.round_id, "crashed", message)
            _send_once(alert, project, run.flow_run, variable)


def allow_alert(project: Path, flow_run: str) -> None:
    """Drops old claims, and that of a run which starts again, as after Retry in Prefect's UI."""
    for claim in _claims(project).glob("*"):
        with suppress(OSError):
            if claim.name == flow_run or time.time() - claim.stat().st_mtime > _CLAIM_SECONDS:
                claim.unlink()


def _send_once(alert: Alert, project: Path, flow_run: str, variable: str | None) -> None:
    """Posts the alert unless another hook has."""
    if not variable:
        return
    claim = _claims(project) / flow_run
    with suppress(OSError):
        claim.parent.mkdir(exist_ok=True)
    try:
        claim.touch(exist_ok=False)
    except FileExistsError:
        return
    except OSError:
        pass  # With no store, or a full disk, an alert too many is better than none.
    if not post(alert, variable):
        with suppress(OSError):
            claim.unlink()


def _claims(project: Path) -> Path:
    return Store(project).root / "alerts"
