"""`liftloop check`."""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption, Style, StyleOption
from liftloop.cli.output import print_json, print_table, progress, say, write_csv
from liftloop.errors import ConfigError, DataError

if TYPE_CHECKING:
    import pyarrow as pa

    from liftloop.flows.check import CheckedRound

_SHOWN = 5


def register(app: typer.Typer) -> None:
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

    with progress(), _writer(bad_rows) as write:
        rounds = check_rounds(project, round_id, write)
    if style is Style.json:
        print_json([asdict(checked) for checked in rounds])
    else:
        _print_counts(rounds)
        _print_failed_checks(rounds)
        if bad_rows:
            say(f"\nThe quarantined rows are listed in {bad_rows}.")
        elif any(counts["rows_quarantined"] for checked in rounds for counts in checked.counts):
            say("\nTo list the quarantined rows, add --bad-rows FILE.")
    if stopped := [checked for checked in rounds if checked.problems]:
        others = [checked.round_id for checked in stopped[1:]]
        more = (
            f"\n{len(others)} more would stop: {_some(others)}. See each with --round."
            if others
            else ""
        )
        raise DataError(
            f"A run would stop at {stopped[0].round_id}. " + "\n".join(stopped[0].problems) + more
        )
    if style is Style.text:
        say("\nThe inputs can be run. Nothing was stored.")


@contextmanager
def _writer(path: Path | None) -> Iterator[Callable[[pa.Table], None] | None]:
    if path is None:
        yield None
        return
    from liftloop.schemas import catalog

    columns = list(catalog.tables()["quarantine"].types)
    header = ",".join(columns)
    if path.is_dir() or not path.parent.is_dir():
        raise ConfigError(
            f"--bad-rows needs a file in a folder that exists, and {path} is not one."
        )
    if path.is_file():
        with path.open("rb") as old:
            if old.read(len(header)) not in (b"", header.encode()):
                raise ConfigError(
                    f"{path} holds something else, and was not overwritten. Give --bad-rows a new name."
                )
    with path.open("w", encoding="utf-8", newline="") as file:

        def write(rows: pa.Table) -> None:
            text = io.StringIO(newline="")
            write_csv(text, columns, zip(*rows.to_pydict().values(), strict=True))
            file.write(text.getvalue().partition("\n")[2])

        write_csv(file, columns, [])
        yield write


def _print_counts(rounds: list[CheckedRound]) -> None:
    by_source = defaultdict(list)
    for checked in rounds:
        for counts in checked.counts:
            by_source[counts["source"]].append(counts)
    rows = []
    for source, found in by_source.items():
        counted = found[-1:] if source == "campaigns" else found  # every round reads the same list
        used, quarantined = (
            sum(counts[key] for counts in counted) for key in ("rows_used", "rows_quarantined")
        )
        span = " to ".join(dict.fromkeys([found[0]["round_id"], found[-1]["round_id"]]))
        rows.append((source, span, used + quarantined, used, quarantined))
    if rows:
        print_table(("source", "rounds", "rows", "used", "quarantined"), rows)


def _print_failed_checks(rounds: list[CheckedRound]) -> None:
    from liftloop.schemas import catalog

    failed = defaultdict(list)
    for checked in rounds:
        for found in checked.checks:
            if not found["passed"] and not (checked.problems and found["name"] == "valid_rows"):
                failed[found["name"]].append(found)
    for name, findings in failed.items():
        meaning, advice = catalog.checks()[name]
        say(f"\nWarning, {name}: {meaning}")
        for found in findings[:_SHOWN]:
            say(
                f"  {' '.join(filter(None, [found['round_id'], found['campaign_id']]))}: {found['detail']}"
            )
        if len(findings) > _SHOWN:
            say(f"  and {len(findings) - _SHOWN:,} more; --format json lists them all")
        say(f"  {advice}")


def _some(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN]) + (", ..." if len(names) > _SHOWN else "")
