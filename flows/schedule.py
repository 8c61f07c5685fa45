"""The flow that a schedule runs."""

from pathlib import Path
from typing import Any

from prefect import Task, flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import TaskRun
from prefect.runtime import flow_run
from prefect.states import Completed, Failed, State

from liftloop.errors import DataError, LiftloopError, WaitingError
from liftloop.flows.serving.alerts import (
    UNKNOWN_ROUND,
    alert_on_killed_runs,
    alert_on_state,
    allow_alert,
)
from liftloop.flows.serving.announce import leave_failure, leave_summary
from liftloop.flows.serving.refusals import log_refusals_plainly
from liftloop.schemas.config import Config, load_config
from liftloop.warehouse.running import noting_run
from liftloop.warehouse.store import Store


@flow(
    name="liftloop-scheduled-round",
    persist_result=False,
    on_failure=[alert_on_state],
    on_crashed=[alert_on_state],
    on_cancellation=[alert_on_state],
)
def scheduled_round(project: str, webhook_env: str | None = None) -> State:
    """Runs the last week that was complete at this run's scheduled time, and any that were missed.

    Data that has not arrived is retried, and the run then ends as `Waiting`. Bad data ends it at
    once, as `Refused`. A run that does not complete sends one alert.

    Args:
        project: The project's folder.
        webhook_env: Stands in for `[schedule] webhook_env` when the config itself cannot be read.

    Returns:
        The run's final state.
    """
    log_refusals_plainly()
    folder = Path(project)
    round_id = UNKNOWN_ROUND
    try:
        config = load_config(folder)
        round_id = config.project.last_round_due(flow_run.scheduled_start_time)
        if round_id < config.project.start:
            return Completed(
                name="Skipped",
                message=f"The first round, {config.project.start}, has not ended yet.",
            )
        alert_on_killed_runs(folder, config.schedule.webhook_env)
        allow_alert(folder, flow_run.id)
        with noting_run(Store(folder), round_id, flow_run.id):
            _run_with_retries(folder, round_id, config)
    except Exception as error:
        state = _state_name(error)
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


def _run_with_retries(project: Path, round_id: str, config: Config) -> None:
    """Runs the rounds as a task, since only a task's retries can depend on the error."""
    from liftloop.flows.sequence import run_rounds

    schedule = config.schedule
    logger = get_run_logger()

    def is_waiting(_task: Task[..., Any], _run: TaskRun, state: State) -> bool:
        if not isinstance(state.data, WaitingError):
            return False
        logger.warning(f"{state.data} Looking again in {schedule.retry_minutes:g} minutes.")
        return True

    @task(
        name="rounds",
        task_run_name=f"rounds up to {round_id}",
        retries=schedule.retries,
        retry_delay_seconds=schedule.retry_minutes * 60,
        retry_condition_fn=is_waiting,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    def run() -> None:
        # A run that starts a week late still fills in its own round, but that plan's week is over.
        issue = round_id >= config.project.last_round_due()
        run_rounds(project, last=round_id, issue=issue, recent_only=True)

    run()
