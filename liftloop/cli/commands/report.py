"""`liftloop report`."""

from pathlib import Path
from typing import Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption, RoundOption
from liftloop.cli.output import say


def register(app: typer.Typer) -> None:
    """Adds `report` to the application."""
    app.command()(report)


def report(
    project: ProjectOption = HERE,
    round_id: RoundOption = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Where to write it. Default: report.html in the project, "
            "or report-ROUND.html with --round.",
        ),
    ] = None,
) -> None:
    """Write a round's report as one HTML file that opens offline."""
    from liftloop.report.stored import write_report

    say(f"Wrote {write_report(project, round_id, output)}")
