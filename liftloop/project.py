"""A project folder, from Python."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from liftloop.loading import load
from liftloop.schemas.config.load import load_config
from liftloop.schemas.config.project import resolve_range
from liftloop.warehouse.audit import diff, trace, verify
from liftloop.warehouse.clean import clean
from liftloop.warehouse.database import connect, query_errors, refresh, select
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.running import noting_run
from liftloop.warehouse.store import Store, open_store

# The methods import the pipeline when they need it, so that reading a project starts quickly.
if TYPE_CHECKING:
    import pandas as pd

    from liftloop.flows.check import CheckedRound
    from liftloop.flows.outcome import RoundOutcome
    from liftloop.methods.platforms.calibration import Calibration


class Project:
    """The folder that holds a `liftloop.toml`, and its stored rounds.

    Args:
        path: The folder.
        prefect: Whether rounds run as Prefect flows. Without, they store the same and start seconds
            sooner, but do not show in Prefect's UI.
        dask: The address of a Dask scheduler for the heavy stages, in place of the config's.

    Attributes:
        path: The folder.
    """

    def __init__(
        self, path: str | Path = ".", *, prefect: bool = True, dask: str | None = None
    ) -> None:
        self.path = open_store(Path(path)).project
        self._prefect = prefect
        self._dask = dask

    def __repr__(self) -> str:
        return f"Project({str(self.path)!r})"

    def run(self, round_id: str | None = None) -> list[RoundOutcome]:
        """Runs and issues a round, after any earlier ones that are missing or out of date.

        Args:
            round_id: An ISO week, such as `2026-W07`. Default: the last complete week.

        Returns:
            What happened to each round that was looked at, oldest first.
        """
        from liftloop.flows.unchanged import run_unless_unchanged

        _, last = resolve_range(load_config(self.path).project, None, round_id)
        if self._dask:  # a run says so if it cannot use the cluster
            return self._run(last)
        return run_unless_unchanged(Store(self.path), last, lambda: self._run(last))

    def _run(self, round_id: str) -> list[RoundOutcome]:
        if not self._prefect:
            load("liftloop.flows.sequence")
            from liftloop.flows.sequence import run_rounds

            return run_rounds(
                self.path, last=round_id, issue=True, dask=self._dask, recent_only=True
            )

        with self._in_prefect(round_id):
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
        """Computes the missing rounds of a range and restates those whose inputs changed.

        It issues nothing.

        Args:
            first: The first round. Default: the project's start.
            last: The last round. Default: the last complete week.
            dry_run: Only say what would be done, and why.
            force: Recompute the range even where nothing changed.
            forget_missing: Restate rounds whose rows have gone from the sources, instead of keeping
                the stored copy.

        Returns:
            What happened to each round that was looked at, oldest first.
        """
        # This refuses a bad range before a server starts.
        _, last_round = resolve_range(load_config(self.path).project, first, last)
        if dry_run:
            from liftloop.flows.sequence import preview_rounds

            return preview_rounds(
                self.path, first, last, force=force, forget_missing=forget_missing
            )
        if not self._prefect:
            load("liftloop.flows.sequence")
            from liftloop.flows.sequence import run_rounds

            return run_rounds(
                self.path, first, last, force=force, forget_missing=forget_missing, dask=self._dask
            )

        with self._in_prefect(last_round):
            from liftloop.flows.backfill import backfill

            return backfill(str(self.path), first, last, force, forget_missing, self._dask)

    @contextmanager
    def _in_prefect(self, last_round: str) -> Iterator[None]:
        """Provides a server. A kill in the seconds that this takes is noted like any other."""
        from liftloop.flows.serving.provide import providing_server

        with noting_run(Store(self.path), last_round), providing_server():
            yield

    def check(self, round_id: str | None = None) -> list[CheckedRound]:
        """Reads and validates the inputs as a run would, and stores nothing.

        Args:
            round_id: The one round to check. Default: every round up to the last with rows.

        Returns:
            Each round's row counts, checks and reasons to stop.
        """
        from liftloop.flows.check import check_rounds

        return check_rounds(self.path, round_id)

    def sql(self, query: str) -> pd.DataFrame:
        """Runs a read-only query on the warehouse.

        Args:
            query: One statement in DuckDB's SQL.

        Returns:
            Its rows.
        """
        with connect(Store(self.path)) as db, query_errors():
            return select(db, query).df()

    def report(self, round_id: str | None = None, output: str | Path | None = None) -> Path:
        """Writes a round's report as one HTML file that opens offline.

        Args:
            round_id: A round or a run. Default: the latest.
            output: The file to write. Default: one named after the round, in the project's folder.

        Returns:
            The file's path.
        """
        from liftloop.report.stored import write_report

        return write_report(self.path, round_id, None if output is None else Path(output))

    def calibration(
        self,
        model: str,
        *,
        by: str | None = None,
        round_id: str | None = None,
        metric: str | None = None,
        period_days: int = 7,
    ) -> Calibration:
        """Gives a round's studies as a marketing-mix model takes them, and never fused estimates.

        Args:
            model: `robyn`, `meridian` or `pymc-marketing`.
            by: The attribute whose values are the model's channels, or `campaign`. Default:
                `channel`, or else `platform`, or else `campaign`.
            round_id: A round or a run. Default: the latest.
            metric: For Robyn, its `dep_var`. Default: `conversions` or `revenue`.
            period_days: For pymc-marketing, the days in a period of its data.

        Returns:
            The `rows`, in the model's columns and units, and `notes` on what was left out.
        """
        from liftloop.tasks.reporting.calibration import stored_calibration

        return stored_calibration(
            Store(self.path),
            model,
            by=by,
            round_id=round_id,
            metric=metric,
            period_days=period_days,
        )

    def verify(self) -> dict[str, Any]:
        """Checks that the manifests, the artifacts and the warehouse are as they were stored.

        Returns:
            `ok`, which says whether all match, and `problems`, which lists what does not.
        """
        return verify.verify(Store(self.path))

    def replay(self, run: str | None = None) -> dict[str, Any]:
        """Recomputes a run from what is stored, and compares.

        Args:
            run: A run, such as `2026-W07.2`, or a round. Default: the latest.

        Returns:
            `ok`, which says whether the run is reproduced, the result of each of its `stages`, and
            the `versions_changed` since.
        """
        from liftloop.flows.replay import replay

        return replay(self.path, run)

    def trace(
        self, campaign: str, run: str | None = None, method: str | None = None
    ) -> dict[str, Any]:
        """Follows a campaign's effect back to what it rests on.

        Args:
            campaign: The campaign's id.
            run: A run or a round. Default: the latest.
            method: A `method` of the table `effects`. Default: the headline.

        Returns:
            The `effect`, and the `stages`, `inputs`, `row_counts` and `config` behind it.
        """
        return trace.trace(Store(self.path), campaign, run, method)

    def diff(self, first: str | None = None, second: str | None = None) -> dict[str, Any]:
        """Compares two runs.

        Args:
            first: A run or a round. Default: the latest. Given alone, it is compared with its
                version before, or else with the round before.
            second: The run to compare `first` with.

        Returns:
            The `effects` and `picks` that changed, and the `causes`: data, config or code.
        """
        return diff.diff(Store(self.path), first, second)

    def rebuild(self) -> None:
        """Builds the warehouse afresh from the stored runs."""
        store = Store(self.path)
        Ledger(store).find()  # refuses a project in which nothing has been run
        refresh(store, force=True)

    def forget(self, ids: Iterable[str | int], *, dry_run: bool = False) -> dict[str, Any]:
        """Erases units from all that the project stores, and keeps them out. It does not ask.

        Published estimates stand. Sources, exports and backups are not touched.

        Args:
            ids: The units' ids. Case does not matter, and `101.0` is `101`.
            dry_run: Only say what would be erased.

        Returns:
            How many `units` were named, `found` and `already_forgotten`; their `other_spellings`;
            the `rows`, `artifacts`, `rounds` and other `files` that held them; the runs whose
            manifests name one and are `unreached`; and whether they were `erased`.
        """
        from liftloop.flows.privacy.forget import forget

        return forget(self.path, ids, dry_run=dry_run)

    def clean(self, *, dry_run: bool = False) -> dict[str, Any]:
        """Removes stored files that no run refers to.

        Args:
            dry_run: Only list them.

        Returns:
            The `files`, and their size in `bytes`.
        """
        return clean(Store(self.path), dry_run=dry_run)
