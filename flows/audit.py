"""An audit as a Prefect flow, for those who schedule theirs."""

from pathlib import Path

from prefect import flow

from liftloop.errors import AuditError
from liftloop.flows.replay import replay
from liftloop.flows.serving.refusals import log_refusals_plainly
from liftloop.warehouse.audit.verify import verify
from liftloop.warehouse.store import open_store


@flow(name="liftloop-audit", persist_result=False)
def audit(project: str, run: str | None = None) -> None:
    """Verifies the whole project and replays one run. It fails on any mismatch.

    Args:
        project: The project's folder.
        run: The run or round to replay. Default: the latest.
    """
    log_refusals_plainly()
    problems = verify(open_store(Path(project)))["problems"]
    if problems:
        raise AuditError("; ".join(f"{found['path']}: {found['detail']}" for found in problems))
    stages = replay(Path(project), run)["stages"]
    differing = [stage for stage in stages if stage["result"] == "differs"]
    differences = [text for stage in differing for text in stage["differences"]]
    if differences:
        raise AuditError(f"The replay differs. {'; '.join(differences)}")
