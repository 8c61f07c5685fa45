"""`liftloop demo`."""

from __future__ import annotations

import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from liftloop.cli.options import PrefectOption
from liftloop.cli.output import print_table, say
from liftloop.quoting import sql_text

if TYPE_CHECKING:
    import pandas as pd

    from liftloop.project import Project
    from liftloop.simulate import RetailMarketplace

_START = "2026-W01"
_TESTS_PER_ROUND = 3


class _RoundErrors(NamedTuple):
    """A row of the closing table: each method's root mean squared error in one round."""

    round_id: str
    campaigns_tested: int
    observational: float
    shrinkage: float
    fused: float
    coverage: str


def register(app: typer.Typer) -> None:
    """Adds `demo` to the application."""
    app.command()(demo)


def demo(
    project: Annotated[
        Path | None,
        typer.Option(
            "--project",
            metavar="DIR",
            help="A new or empty folder to work in. Default: ./liftloop-demo.",
        ),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, max=52, help="Weeks to run.")] = 5,
    campaigns: Annotated[int, typer.Option(min=2, help="Campaigns in the shop.")] = 24,
    customers: Annotated[int, typer.Option(min=1000, help="Customers of the shop.")] = 48_000,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another shop.")] = 1,
    prefect: PrefectOption = True,
) -> None:
    """Run several rounds on a simulated shop whose true effects are known.

    Each round's plan and assignments decide the tests of the next. Running it again replaces an
    earlier demo, but never a folder with files of your own.
    """
    from liftloop.cli.progress import round_progress
    from liftloop.cli.summary import print_summary
    from liftloop.project import Project
    from liftloop.report.stored import write_report
    from liftloop.schemas.rounds import shift_round
    from liftloop.simulate import RetailMarketplace, sandbox, write_project
    from liftloop.simulate.project import write_week

    market = RetailMarketplace(campaigns, customers, seed=seed)
    market.units_per_test = customers // _TESTS_PER_ROUND
    folder = sandbox.claim(project)
    say(
        f"Simulating a shop with {campaigns:,} campaigns and {customers:,} customers in {folder}.",
        error=True,
    )
    with sandbox.writing(folder):
        write_project(
            folder, market, start=_START, rounds=1, tests=_TESTS_PER_ROUND, targeting=True
        )
    shop = Project(folder, prefect=prefect)
    with round_progress():
        shop.run(_START)
        for week in range(1, rounds):
            round_id = shift_round(_START, week)
            results = _run_planned_tests(shop, market, week, planned_in=shift_round(round_id, -1))
            with sandbox.writing(folder):
                write_week(folder, round_id, market.observations(week), results)
            shop.run(round_id)
    say()
    print_summary(shop.path)
    _print_errors(shop, market.truth)
    say(f"\nThe report is in {write_report(folder)}.")
    say(f"Try: liftloop show effects --project {shlex.quote(str(folder))}")


def _run_planned_tests(
    shop: Project, market: RetailMarketplace, week: int, planned_in: str
) -> pd.DataFrame:
    """Simulates the tests assigned in round `planned_in`, with each row's chance of treatment."""
    assignments = shop.sql(f"SELECT * FROM assignments WHERE round_id = {sql_text(planned_in)}")
    chances = assignments[["campaign_id", "unit_id", "probability"]].rename(
        columns={"unit_id": "customer_id"}
    )
    return market.run_assignments(week, assignments).merge(chances)


def _print_errors(shop: Project, truth: pd.DataFrame) -> None:
    """Prints how far each round's estimates are from the true effects."""
    effects = shop.sql("SELECT * FROM effects WHERE estimate IS NOT NULL")
    effects = effects.merge(truth, on="campaign_id")
    effects["squared_error"] = (effects["estimate"] - effects["effect"]) ** 2
    effects["covered"] = effects["effect"].between(effects["ci_low"], effects["ci_high"])
    rows = [_round_errors(round_id, group) for round_id, group in effects.groupby("round_id")]
    columns = (
        "round",
        "campaigns tested",
        "logs alone",
        "shrinkage",
        "fused",
        "truth in fused interval",
    )
    say("\nError against the truth (root mean square, in revenue per customer):")
    print_table(columns, rows)


def _round_errors(round_id: str, effects: pd.DataFrame) -> _RoundErrors:
    by_method = effects.groupby("method")["squared_error"].mean() ** 0.5

    def error_of(method: str) -> float:
        return round(float(by_method.get(method, math.nan)), 2)

    covered = effects.loc[effects["method"] == "fused", "covered"]
    return _RoundErrors(
        round_id=round_id,
        campaigns_tested=len(effects[effects["method"] == "adjusted"]),
        observational=error_of("observational"),
        shrinkage=error_of("shrinkage"),
        fused=error_of("fused"),
        coverage=f"{covered.sum()} of {len(covered)}",
    )
