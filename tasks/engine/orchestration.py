"""Makes a piece of work a Prefect task when it runs inside a flow."""

import sys
from collections.abc import Callable
from typing import TypeVar

from liftloop.errors import LiftloopError

Output = TypeVar("Output")


def as_task(name: str, round_id: str, work: Callable[[], Output]) -> Output:
    """Does `work`, as a task run if a flow is running and directly otherwise.

    Prefect's cache stays off: it would hash whole frames, and cannot see a file change. The
    runner reuses by content.
    """
    if "prefect" not in sys.modules:
        return work()
    from prefect import task
    from prefect.cache_policies import NO_CACHE
    from prefect.context import FlowRunContext
    from prefect.states import Failed, State

    if FlowRunContext.get() is None:
        return work()
    results: list[Output] = []
    refusals: list[LiftloopError] = []

    @task(
        name=name, task_run_name=f"{name} {round_id}", cache_policy=NO_CACHE, persist_result=False
    )
    def run() -> State | None:
        try:
            results.append(work())
        except LiftloopError as error:  # expected, so it is logged without a traceback
            refusals.append(error)
            return Failed(message=str(error))
        return None

    state = run(return_state=True)
    if refusals:
        raise refusals[0]
    state.result()
    return results[0]
