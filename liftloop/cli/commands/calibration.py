"""`liftloop calibration`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption, RawOption, RoundOption
from liftloop.cli.output import say, write_csv
from liftloop.errors import ConfigError


class MixModel(StrEnum):
    """The marketing-mix models whose forms are known."""

    robyn = "robyn"
    meridian = "meridian"
    pymc_marketing = "pymc-marketing"


def register(app: typer.Typer) -> None:
    """Adds `calibration` to the application."""
    app.command()(calibration)


def calibration(
    model: Annotated[MixModel, typer.Option("--for", help="The model to calibrate.")],
    project: ProjectOption = HERE,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="ATTRIBUTE",
            help="The attribute whose values are the model's channels, or campaign. "
            "Default: channel, or else platform.",
        ),
    ] = None,
    round_id: RoundOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: standard output."),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For Robyn, its dep_var. Default: conversions or revenue, by what is attributed.",
        ),
    ] = None,
    period_days: Annotated[
        int, typer.Option(min=1, help="For pymc-marketing, the days in a period of its data.")
    ] = 7,
    raw: RawOption = False,
) -> None:
    """Write the experiments as CSV, as a marketing-mix model takes them.

    It holds the studies themselves, null ones too, and never fused estimates.
    """
    from liftloop.project import Project

    if output and output.suffix.lower() != ".csv":
        raise ConfigError(f"The calibration is written as CSV. End the name {output} in .csv.")
    found = Project(project).calibration(
        model.value, by=by, round_id=round_id, metric=metric, period_days=period_days
    )
    for note in found.notes:
        say(note, error=True)
    if found.rows.empty:
        raise ConfigError(
            f"No study can calibrate {model.value}. Add one of a whole channel, or split the "
            "model's channels and name them with --by, as in --by campaign."
        )
    columns = list(found.rows.columns)
    rows = found.rows.itertuples(index=False)
    if output is None:
        write_csv(sys.stdout, columns, rows, raw=raw)
        return
    output.parent.mkdir(parents=True, exist_ok=True)
    with output.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, columns, rows, raw=raw)
    say(f"Wrote {output}", error=True)
