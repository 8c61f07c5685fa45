"""A project folder, from Python."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from liftloop.schemas.config.load import load_config
from liftloop.schemas.config.project import resolve_range
from liftloop.warehouse.audit import diff, trace, verify
from liftloop.warehouse.clean import clean
from liftloop.warehouse.database import connect, query_errors, refresh, select
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store, open_store

if TYPE_CHECKING:
    import pandas as pd

    from liftloop.flows.check import CheckedRound
    from liftloop.flows.sequence import RoundOutcome


class Project:
    """The folder that holds a `liftloop.toml`, and its stored rounds.

    Args:
        path: The folder.
        prefect: Whether rounds run as Prefect flows. Without, they store the same and start seconds sooner, but do
            not show in Prefect's UI.
        dask: The address of a Dask scheduler for the heavy stages, in place of the config's.
    """

    def __init__(
        self, path: str | Path = ".", *, prefect: bool = True, dask: str | None = None
    ) -> None:
        self.path = open_store(Path(path)).project
        self._prefect, self._dask = prefect, dask

    def __repr__(self) -> str:
        return f"Project({str(self.path)!r})"

    def run(self, round_id: str | None = None) -> list[RoundOutcome]:
        """Runs and issues a round (default: the last complete week), after earlier ones that are missing or stale."""
        _, round_id = resolve_range(load_config(self.path).project, None, round_id)
        if not self._prefect:
            from liftloop.flows.sequence import run_rounds

            return run_rounds(self.path, last=round_id, issue=True, dask=self._dask)
        from liftloop.flows.serving.server import prefect_api

        with prefect_api():
            from liftloop.flows.round import weekly_round

            return weekly_round(str(self.path), round_id, self._dask)

    def backfill(
        self,
        first: str | None = None,
        last: str | None = None,
        *,
        dry_run: bool = False,
        force: bool = False,
        forget_missing: bool = False,
    ) -> list[RoundOutcome]:
        """Computes the missing rounds of a range and restates those whose inputs changed. It issues nothing.

        Args:
            first: The first round (default: the project's start).
            last: The last round (default: the last complete week).
            dry_run: Only say what would be done, and why.
            force: Recompute the range even where nothing changed.
            forget_missing: Restate rounds whose rows have gone from the sources, instead of keeping the stored copy.
        """
        first, last = resolve_range(load_config(self.path).project, first, last)
        if dry_run or not self._prefect:
            from liftloop.flows.sequence import preview_rounds, run_rounds

            if dry_run:
                return preview_rounds(
                    self.path, first, last, force=force, forget_missing=forget_missing
                )
            return run_rounds(
                self.path, first, last, force=force, forget_missing=forget_missing, dask=self._dask
            )
        from liftloop.flows.serving.server import prefect_api

        with prefect_api():
            from liftloop.flows.backfill import backfill

            return backfill(str(self.path), first, last, force, forget_missing, self._dask)

    def check(self, round_id: str | None = None) -> list[CheckedRound]:
        """Reads and validates one round's inputs, or every round's, and stores nothing."""
        from liftloop.flows.check import check_rounds

        return check_rounds(self.path, round_id)

    def sql(self, query: str) -> pd.DataFrame:
        """The result of a read-only query on the warehouse."""
        with connect(Store(self.path)) as db, query_errors():
            return select(db, query).df()

    def report(self, round_id: str | None = None, output: str | Path | None = None) -> Path:
        """Writes a round's report (default: the latest) as one HTML file, and gives its path."""
        from liftloop.report.stored import write_report

        return write_report(self.path, round_id, None if output is None else Path(output))

    def verify(self) -> dict[str, Any]:
        """Checks manifests, artifacts and the warehouse. `ok` says whether all match, and `problems` what does not."""
        return verify.verify(Store(self.path))

    def replay(self, run: str | None = None) -> dict[str, Any]:
        """Recomputes a run or round (default: the latest) from what is stored. `ok` says whether it is reproduced."""
        from liftloop.flows.replay import replay

        return replay(self.path, run)

    def trace(
        self, campaign: str, run: str | None = None, method: str | None = None
    ) -> dict[str, Any]:
        """The lineage of a campaign's effect: by default the headline one of the latest round."""
        return trace.trace(Store(self.path), campaign, run, method)

    def diff(self, first: str | None = None, second: str | None = None) -> dict[str, Any]:
        """The effects and picks that changed between two runs, and the causes. One run is compared with the last."""
        return diff.diff(Store(self.path), first, second)

    def rebuild(self) -> None:
        """Builds the warehouse afresh from the stored runs."""
        Ledger(Store(self.path)).find()
        refresh(Store(self.path), force=True)

    def clean(self, *, dry_run: bool = False) -> dict[str, Any]:
        """Removes stored files that no run refers to, and lists them."""
        return clean(Store(self.path), dry_run=dry_run)
