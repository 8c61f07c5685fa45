"""`liftloop simulate`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from liftloop.cli.output import say
from liftloop.errors import ParameterError

_ADVERTISER_CAMPAIGNS = 40
_STUDIES = 8


class Scenario(StrEnum):
    """The marketplaces that can be simulated."""

    retail = "retail"
    paper = "paper"
    harsh = "harsh"
    platforms = "platforms"


class Setting(StrEnum):
    """The sizes of the harsh marketplace."""

    quick = "quick"
    realistic = "realistic"
    precise = "precise"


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
        typer.Option(
            help="A shop with zero-heavy revenue, the simulation of the fusion paper, a shop "
            "with few buyers and weak tests, or an advertiser with only platforms' reports and "
            "lift studies."
        ),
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
        int | None,
        typer.Option(
            min=2, help="Default: 24 (retail), 100 (paper), 16 (harsh) or 40 (platforms)."
        ),
    ] = None,
    customers: Annotated[
        int | None,
        typer.Option(
            min=100,
            help="Rows of logs a week. Default: 20,000 (retail), 5,000 (paper) or by --setting.",
        ),
    ] = None,
    tests: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="Campaigns tested a week. Default: 4 (retail), 15 and then 5 (paper), or half of "
            "them, once (harsh). For platforms, the studies in all: 8.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 1,
    situation: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="For harsh, how tests differ from logs. Repeat it to combine partial_reach, "
            "holdouts_in_logs, long_test, staggered_entry, top_fifth, peak_week, lagged_purchases, "
            "lagged_weekly, lagged_unseen, exposed_respond_more and small_holdout.",
        ),
    ] = None,
    setting: Annotated[
        Setting | None,
        typer.Option(help="For harsh, the share of buyers, the lift and the size. Default: quick."),
    ] = None,
    unsaid: Annotated[
        bool,
        typer.Option("--unsaid", help="Leave out the keys that say what the tests measured."),
    ] = False,
) -> None:
    """Write a project of simulated data, with its true effects.

    The folder gets a config, weekly logs, tests of campaigns drawn at random, and truth.csv.
    Nothing is run.
    """
    from liftloop.schemas.rounds import last_complete_round, shift_round
    from liftloop.simulate import (
        HarshMarketplace,
        Marketplace,
        PaperMarketplace,
        RetailMarketplace,
        write_project,
    )
    from liftloop.simulate.advertiser_project import write_advertiser

    if scenario is not Scenario.harsh and (situation or setting):
        raise ParameterError("--situation and --setting need --scenario harsh.")
    if project is None:
        here_is_empty = not any(Path().iterdir())
        project = Path() if here_is_empty else Path("liftloop-simulated")
    sizes: dict[str, Any] = {}  # a size that is left out keeps the scenario's own default
    if campaigns is not None:
        sizes["campaigns"] = campaigns
    if customers is not None:
        sizes["customers"] = customers
    start = start or shift_round(last_complete_round("UTC"), -(rounds - 1))
    if scenario is Scenario.platforms:
        if customers or unsaid:
            raise ParameterError("--scenario platforms has no --customers and no --unsaid.")
        sizes = {"campaigns": _ADVERTISER_CAMPAIGNS, **sizes, "studies": tests or _STUDIES}
        written = write_advertiser(project, start=start, rounds=rounds, seed=seed, **sizes)
        _say_written(project, sizes["campaigns"], written)
        return
    market: Marketplace
    if scenario is Scenario.harsh:
        market = HarshMarketplace(
            **sizes,
            situations=situation or (),
            setting=setting or Setting.quick,
            tests=tests,
            seed=seed,
        )
    else:
        marketplace_class = RetailMarketplace if scenario is Scenario.retail else PaperMarketplace
        market = marketplace_class(**sizes, seed=seed)
    written = write_project(
        project,
        market,
        start=start,
        rounds=rounds,
        tests=None if scenario is Scenario.harsh else tests,
        targeting=scenario is Scenario.retail,
        said=not unsaid,
    )
    _say_written(project, len(market.campaigns), written)


def _say_written(project: Path, campaigns: int, written: list[str]) -> None:
    say(f"Wrote {campaigns:,} campaigns, {written[0]} to {written[-1]}, in {project}.")
    say(f"The true effects are in {project / 'truth.csv'}.")
    say(f"Next: liftloop run --project {shlex.quote(str(project))} --round {written[-1]}")
