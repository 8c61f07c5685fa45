"""An audit as a Prefect flow, for those who schedule theirs."""

from pathlib import Path

from prefect import flow

from liftloop.errors import AuditError
from liftloop.flows.replay import replay
from liftloop.warehouse.audit.verify import verify
from liftloop.warehouse.store import open_store


@flow(name="liftloop-audit", persist_result=False)
def audit(project: str, run: str | None = None) -> None:
    """Verifies the whole project and replays one run (default: the latest). It fails on any mismatch."""
    if problems := verify(open_store(Path(project)))["problems"]:
        raise AuditError(
            "; ".join(f"{problem['path']}: {problem['detail']}" for problem in problems)
        )
    if differences := [
        text for stage in replay(Path(project), run)["stages"] for text in stage["differences"]
    ]:
        raise AuditError(f"The replay differs. {'; '.join(differences)}")
