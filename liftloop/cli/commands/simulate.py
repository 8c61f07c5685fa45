"""`liftloop simulate`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from liftloop.cli.output import say


class Scenario(StrEnum):
    """The marketplaces that can be simulated."""

    retail = "retail"
    paper = "paper"


def register(app: typer.Typer) -> None:
    """Adds `simulate` to the application."""
    app.command()(simulate)


def simulate(
    project: Annotated[
        Path | None,
        typer.Option(
            "--project",
            metavar="DIR",
            help="A new or empty folder to write. "
            "Default: this one if it is empty, else ./liftloop-simulated.",
        ),
    ] = None,
    scenario: Annotated[
        Scenario,
        typer.Option(help="A shop with zero-heavy revenue, or the simulation of the fusion paper."),
    ] = Scenario.retail,
    rounds: Annotated[int, typer.Option(min=1, help="Weeks of data.")] = 4,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="ROUND",
            help="The first round. Default: so that the last is the last complete week.",
        ),
    ] = None,
    campaigns: Annotated[
        int | None, typer.Option(min=2, help="Default: 24 (retail) or 100 (paper).")
    ] = None,
    customers: Annotated[
        int | None,
        typer.Option(
            min=100, help="Rows of logs a week. Default: 20,000 (retail) or 5,000 (paper)."
        ),
    ] = None,
    tests: Annotated[
        int | None,
        typer.Option(
            min=1, help="Campaigns tested a week. Default: 4 (retail), or 15 and then 5 (paper)."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 1,
) -> None:
    """Write a project of simulated data, with its true effects.

    The folder gets a config, weekly logs, tests of campaigns drawn at random, and truth.csv.
    Nothing is run.
    """
    from liftloop.schemas.rounds import last_complete_round, shift_round
    from liftloop.simulate import PaperMarketplace, RetailMarketplace, write_project

    if project is None:
        here_is_empty = not any(Path().iterdir())
        project = Path() if here_is_empty else Path("liftloop-simulated")
    sizes = {}  # a size that is left out keeps the scenario's own default
    if campaigns is not None:
        sizes["campaigns"] = campaigns
    if customers is not None:
        sizes["customers"] = customers
    marketplace_class = RetailMarketplace if scenario is Scenario.retail else PaperMarketplace
    market = marketplace_class(**sizes, seed=seed)
    start = start or shift_round(last_complete_round("UTC"), -(rounds - 1))
    written = write_project(
        project,
        market,
        start=start,
        rounds=rounds,
        tests=tests,
        targeting=scenario is Scenario.retail,
    )
    say(f"Wrote {len(market.campaigns):,} campaigns, {written[0]} to {written[-1]}, in {project}.")
    say(f"The true effects are in {project / 'truth.csv'}.")
    say(f"Next: liftloop run --project {shlex.quote(str(project))} --round {written[-1]}")
