"""A range of rounds as one Prefect flow."""

from pathlib import Path

from prefect import flow

from liftloop.flows.sequence import RoundOutcome, run_rounds
from liftloop.flows.serving.announce import leave_summary
from liftloop.flows.serving.refusals import log_refusals_plainly


@flow(name="liftloop-backfill", persist_result=False)
def backfill(
    project: str,
    first: str | None = None,
    last: str | None = None,
    force: bool = False,
    forget_missing: bool = False,
    dask: str | None = None,
) -> list[RoundOutcome]:
    """Computes the missing rounds of a range and restates those whose inputs changed.

    It issues nothing.

    Args:
        project: The project's folder.
        first: The first round. Default: the project's start.
        last: The last round. Default: the last complete week.
        force: Recompute the range even where nothing changed.
        forget_missing: Restate rounds whose rows have gone from the sources.
        dask: The address of a Dask scheduler, in place of the config's.

    Returns:
        What happened to each round that was looked at, oldest first.
    """
    log_refusals_plainly()
    outcomes = run_rounds(
        Path(project), first, last, force=force, forget_missing=forget_missing, dask=dask
    )
    leave_summary(Path(project), outcomes[-1].round_id)
    return outcomes
