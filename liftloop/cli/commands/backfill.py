"""`liftloop backfill`."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.options import HERE, DaskOption, PrefectOption, ProjectOption, Style, StyleOption
from liftloop.cli.output import print_json, print_table, say

if TYPE_CHECKING:
    from liftloop.flows.sequence import RoundOutcome


def register(app: typer.Typer) -> None:
    """Adds `backfill` to the application."""
    app.command()(backfill)


def backfill(
    project: ProjectOption = HERE,
    first: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="ROUND", help="The first round. Default: the project's start."
        ),
    ] = None,
    last: Annotated[
        str | None,
        typer.Option(
            "--to", metavar="ROUND", help="The last round. Default: the last complete week."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what would be computed, and why.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Recompute the range even where nothing changed.")
    ] = False,
    forget_missing: Annotated[
        bool,
        typer.Option(
            "--forget-missing",
            help="Restate rounds whose rows have gone from the sources, without them.",
        ),
    ] = False,
    dask: DaskOption = None,
    prefect: PrefectOption = True,
    style: StyleOption = Style.text,
) -> None:
    """Compute a range of past rounds, and restate those whose inputs changed.

    Rounds build on each other, so those before and after the range are brought up to date too.
    Nothing is issued.
    """
    from liftloop.cli.progress import round_progress
    from liftloop.project import Project
    from liftloop.schemas.config import load_config
    from liftloop.schemas.config.project import resolve_range

    folder = Project(project, prefect=prefect, dask=dask)
    _, last_round = resolve_range(load_config(folder.path).project, first, last)
    with round_progress(last_round):
        outcomes = folder.backfill(
            first, last, dry_run=dry_run, force=force, forget_missing=forget_missing
        )
    if style is Style.json:
        print_json([asdict(outcome) for outcome in outcomes])
        return
    if dry_run:
        _print_forecast(outcomes)
    actions = Counter(outcome.action for outcome in outcomes)
    counts = ", ".join(f"{count} {action}" for action, count in actions.items())
    reminder = " Nothing was stored." if dry_run else ""
    say(f"{outcomes[0].round_id} to {outcomes[-1].round_id}: {counts}.{reminder}")
    if not dry_run:
        _print_warnings_on_rows(folder.path, last_round)


def _print_warnings_on_rows(project: Path, last_round: str) -> None:
    """Says which rows of the files no round will take."""
    from liftloop.warehouse.inventory import load_inventory
    from liftloop.warehouse.store import Store

    inventory = load_inventory(Store(project), last_round)
    for note in inventory.notes() if inventory else []:
        if note.startswith("Warning"):
            say(note, error=True)


def _print_forecast(outcomes: list[RoundOutcome]) -> None:
    """Prints the rounds that a backfill would change, if there are any."""
    rows = [
        (outcome.round_id, outcome.action, "; ".join(outcome.reasons), ", ".join(outcome.stages))
        for outcome in outcomes
        if outcome.action != "unchanged"
    ]
    if rows:
        print_table(("round", "would be", "why", "stages, at most"), rows)
