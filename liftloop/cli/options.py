"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Format(StrEnum):
    """How rows are printed."""

    table = "table"
    json = "json"
    csv = "csv"


class Style(StrEnum):
    """How a result that is not rows is printed."""

    text = "text"
    json = "json"


ProjectOption = Annotated[
    Path, typer.Option("--project", metavar="DIR", help="The folder that holds liftloop.toml.")
]
RoundOption = Annotated[
    str | None,
    typer.Option(
        "--round", metavar="ROUND", help="The round, such as 2026-W07. Default: the latest."
    ),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the rows.")]
StyleOption = Annotated[Style, typer.Option("--format", help="Text for people, or JSON.")]
PrefectOption = Annotated[
    bool,
    typer.Option(
        "--prefect/--no-prefect",
        help="Without Prefect a run stores the same and starts seconds sooner, "
        "but does not show in Prefect's UI.",
    ),
]
DaskOption = Annotated[
    str | None,
    typer.Option("--dask", metavar="ADDRESS", help="Run the heavy stages on this Dask scheduler."),
]
HERE = Path()
"""The default of `--project`: the current folder."""
RawOption = Annotated[
    bool,
    typer.Option(
        "--raw", help="Leave text that starts with =, +, - or @ as it is. Not for spreadsheets."
    ),
]
