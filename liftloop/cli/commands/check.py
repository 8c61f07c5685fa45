"""`liftloop check`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption, Style, StyleOption
from liftloop.cli.output import append_csv, print_json, print_table, say, write_csv
from liftloop.cli.progress import progress
from liftloop.errors import ConfigError, DataError

if TYPE_CHECKING:
    import pyarrow as pa

    from liftloop.flows.check import CheckedRound

_EXAMPLES_SHOWN = 5


def register(app: typer.Typer) -> None:
    """Adds `check` to the application."""
    app.command()(check)


def check(
    project: ProjectOption = HERE,
    round_id: Annotated[
        str | None,
        typer.Option(
            "--round", metavar="ROUND", help="Only this round. Default: all that have rows."
        ),
    ] = None,
    bad_rows: Annotated[
        Path | None,
        typer.Option(
            "--bad-rows", metavar="FILE", help="Write the rows that would be quarantined as CSV."
        ),
    ] = None,
    style: StyleOption = Style.text,
) -> None:
    """Read and validate the inputs, and store nothing.

    Exits with 3 if a run would refuse a round, or wait for its data.
    """
    from liftloop.flows.check import check_rounds

    with progress(), _bad_rows_writer(bad_rows) as write_bad_rows:
        rounds = check_rounds(project, round_id, write_bad_rows)
    if style is Style.json:
        print_json([asdict(checked) for checked in rounds])
    else:
        _print_counts(rounds[-1])
        _print_failed_checks(rounds)
        if bad_rows:
            say(f"\nThe quarantined rows are listed in {bad_rows}.")
        elif any(counts["rows_quarantined"] for checked in rounds for counts in checked.counts):
            say("\nTo list the quarantined rows, add --bad-rows FILE.")
    stopped = [checked for checked in rounds if checked.problems]
    if stopped:
        raise DataError(_why_a_run_would_stop(stopped))
    if style is Style.text:
        say("\nThe inputs can be run. Nothing was stored.")


@contextmanager
def _bad_rows_writer(path: Path | None) -> Iterator[Callable[[pa.Table], None] | None]:
    """Gives a function that adds quarantined rows to a new CSV file, or None without a path."""
    if path is None:
        yield None
        return
    from liftloop.schemas import catalog

    columns = list(catalog.tables()["quarantine"].types)
    _require_safe_to_write(path, header=",".join(columns))
    with path.open("w", encoding="utf-8", newline="") as file:

        def write_bad_rows(rows: pa.Table) -> None:
            values_by_column = rows.to_pydict().values()
            append_csv(file, zip(*values_by_column, strict=True))

        write_csv(file, columns, rows=[])
        yield write_bad_rows


def _require_safe_to_write(path: Path, header: str) -> None:
    """Refuses a path unless it is new, empty, or an earlier list of bad rows with this header."""
    if path.is_dir() or not path.parent.is_dir():
        raise ConfigError(
            f"--bad-rows needs a file in a folder that exists, and {path} is not one."
        )
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(len(header))
    if start and start != header.encode():
        raise ConfigError(
            f"{path} holds something else, and was not overwritten. Give --bad-rows a new name."
        )


def _print_counts(checked: CheckedRound) -> None:
    """Prints where the rows of each source would go: in all rounds, or else in this one."""
    from liftloop.cli.summary import print_section
    from liftloop.warehouse.summary import rows_section

    if checked.inventory:
        print_section(rows_section(checked.inventory))
    elif checked.counts:
        columns = ("rows_used", "rows_quarantined", "rows_filtered", "rows_other_rounds")
        rows = [
            (row["source"], row["rows_in"] + row["rows_filtered"], *(row[name] for name in columns))
            for row in checked.counts
        ]
        say(f"Rows of the files that {checked.round_id} reads:")
        print_table(("source", "rows", "used", "quarantined", "filtered", "other rounds"), rows)


def _print_failed_checks(rounds: list[CheckedRound]) -> None:
    """Prints a warning for each kind of check that failed, with a few examples and the advice."""
    from liftloop.schemas import catalog

    failures_by_name = defaultdict(list)
    for checked in rounds:
        for row in checked.checks:
            # Where a round would stop, the error at the end speaks of its invalid rows.
            left_to_the_error = checked.problems and row["name"] == "valid_rows"
            if not row["passed"] and not left_to_the_error:
                failures_by_name[row["name"]].append(row)
    for name, failures in failures_by_name.items():
        explanation = catalog.checks()[name]
        say(f"\nWarning, {name}: {explanation.meaning}")
        for row in failures[:_EXAMPLES_SHOWN]:
            campaign = f" {row['campaign_id']}" if row["campaign_id"] else ""
            say(f"  {row['round_id']}{campaign}: {row['detail']}")
        if len(failures) > _EXAMPLES_SHOWN:
            say(f"  and {len(failures) - _EXAMPLES_SHOWN:,} more; --format json lists them all")
        say(f"  {explanation.advice}")


def _why_a_run_would_stop(stopped: list[CheckedRound]) -> str:
    """Gives the problems of the first round that would stop, and names the later ones."""
    first, *later = stopped
    message = f"A run would stop at {first.round_id}. " + "\n".join(first.problems)
    if later:
        listed = ", ".join(checked.round_id for checked in later[:_EXAMPLES_SHOWN])
        if len(later) > _EXAMPLES_SHOWN:
            listed += ", ..."
        message += f"\n{len(later)} more would stop: {listed}. See each with --round."
    return message
