"""The flow that a schedule runs."""

import time
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.runtime import flow_run
from prefect.states import Completed, Failed, State

from liftloop.errors import DataError, LiftloopError, WaitingError
from liftloop.flows.serving.announce import call_webhook, leave_failure, leave_summary
from liftloop.schemas.config import load_config
from liftloop.schemas.config.project import ProjectSettings
from liftloop.schemas.config.schedule import Schedule


@flow(name="liftloop-scheduled-round", persist_result=False)
def scheduled_round(project: str, webhook_env: str | None = None) -> State:
    """Runs the last week that was complete at this run's scheduled time, and any that were missed.

    Data that has not arrived is retried, and the run then ends as `Waiting`. Bad data ends it at
    once, as `Refused`.

    Args:
        project: The project's folder.
        webhook_env: Stands in for `[schedule] webhook_env` when the config itself cannot be read.

    Returns:
        The run's final state.
    """
    folder = Path(project)
    round_id = "(unknown round)"
    schedule = Schedule.model_validate({"webhook_env": webhook_env})
    try:
        config = load_config(folder)
        schedule = config.schedule
        round_id = config.project.last_round_due(flow_run.scheduled_start_time)
        if round_id < config.project.start:
            return Completed(
                name="Skipped",
                message=f"The first round, {config.project.start}, has not ended yet.",
            )
        _run_with_retries(folder, round_id, schedule, config.project)
    except Exception as error:
        state = _state_name(error)
        call_webhook(schedule, folder, round_id, state, str(error))
        leave_failure(f"{round_id}: {state}", str(error))
        if not isinstance(error, LiftloopError):
            raise
        return Failed(name=state.capitalize(), message=str(error))
    leave_summary(folder, round_id)
    return Completed(message=f"{round_id} is published.")


def _state_name(error: Exception) -> str:
    if isinstance(error, WaitingError):
        return "waiting"
    return "refused" if isinstance(error, DataError) else "failed"


def _run_with_retries(
    project: Path, round_id: str, schedule: Schedule, settings: ProjectSettings
) -> None:
    from liftloop.flows.sequence import run_rounds

    for retries_left in range(schedule.retries, -1, -1):
        try:
            # A run that starts a week late still fills in its own round, but that plan's week is
            # over.
            run_rounds(project, last=round_id, issue=round_id >= settings.last_round_due())
            return
        except WaitingError as error:
            if not retries_left:
                raise
            get_run_logger().warning(
                f"{error} Looking again in {schedule.retry_minutes:g} minutes."
            )
            time.sleep(schedule.retry_minutes * 60)
