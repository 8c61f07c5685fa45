"""The weekly round as a Prefect flow."""

from pathlib import Path

from prefect import flow

from liftloop.flows.sequence import RoundOutcome, run_rounds
from liftloop.flows.serving.announce import leave_summary
from liftloop.flows.serving.refusals import log_refusals_plainly
from liftloop.schemas.config import load_config
from liftloop.schemas.config.project import resolve_range


@flow(name="liftloop-round", persist_result=False)
def weekly_round(
    project: str, round_id: str | None = None, dask: str | None = None
) -> list[RoundOutcome]:
    """Runs and issues one round, after any earlier ones that are missing or out of date.

    Args:
        project: The project's folder.
        round_id: The round. Default: the last complete week.
        dask: The address of a Dask scheduler, in place of the config's.

    Returns:
        What happened to each round that was looked at, oldest first.
    """
    log_refusals_plainly()
    _, round_id = resolve_range(load_config(Path(project)).project, None, round_id)
    outcomes = run_rounds(Path(project), last=round_id, issue=True, dask=dask, recent_only=True)
    leave_summary(Path(project), round_id)
    return outcomes
