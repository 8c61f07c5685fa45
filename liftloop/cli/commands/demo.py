"""`liftloop demo`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.options import PrefectOption
from liftloop.cli.output import print_table, say

if TYPE_CHECKING:
    import pandas as pd

    from liftloop.project import Project
    from liftloop.simulate import RetailMarketplace

_START = "2026-W01"
_TESTS = 3


def register(app: typer.Typer) -> None:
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

    Each round's plan and assignments decide the tests of the next. Running it again replaces an earlier demo, but
    never a folder with files of your own.
    """
    from liftloop.cli.running import running
    from liftloop.cli.summary import print_summary
    from liftloop.project import Project
    from liftloop.report.stored import write_report
    from liftloop.schemas.rounds import shift_round
    from liftloop.simulate import RetailMarketplace, sandbox, write_project
    from liftloop.simulate.project import write_week

    market = RetailMarketplace(campaigns, customers, seed=seed)
    market.units_per_test = customers // _TESTS
    folder = sandbox.claim(project)
    say(
        f"Simulating a shop with {campaigns:,} campaigns and {customers:,} customers in {folder}.",
        error=True,
    )
    with sandbox.writing(folder):
        write_project(folder, market, start=_START, rounds=1, tests=_TESTS, targeting=True)
    shop = Project(folder, prefect=prefect)
    with running():
        shop.run(_START)
        for week in range(1, rounds):
            round_id = shift_round(_START, week)
            tests = _run_plan(shop, market, week, planned_in=shift_round(round_id, -1))
            with sandbox.writing(folder):
                write_week(folder, round_id, market.observations(week), tests)
            shop.run(round_id)
    say()
    print_summary(shop.path)
    _print_errors(shop, market.truth)
    say(f"\nThe report is in {write_report(folder)}.")
    say(f"Try: liftloop show effects --project {shlex.quote(str(folder))}")


def _run_plan(shop: Project, market: RetailMarketplace, week: int, planned_in: str) -> pd.DataFrame:
    """The results of the tests that the round before assigned."""
    assignments = shop.sql(f"SELECT * FROM assignments WHERE round_id = '{planned_in}'")
    chances = assignments[["campaign_id", "unit_id", "probability"]].rename(
        columns={"unit_id": "customer_id"}
    )
    return market.run_assignments(week, assignments).merge(chances)


def _print_errors(shop: Project, truth: pd.DataFrame) -> None:
    effects = shop.sql("SELECT * FROM effects WHERE estimate IS NOT NULL").merge(
        truth, on="campaign_id"
    )
    effects["squared_error"] = (effects["estimate"] - effects["effect"]) ** 2
    effects["covered"] = effects["effect"].between(effects["ci_low"], effects["ci_high"])
    rows = []
    for round_id, found in effects.groupby("round_id"):
        error = found.groupby("method")["squared_error"].mean() ** 0.5
        errors = [
            round(float(error.get(method, "nan")), 2)
            for method in ("observational", "shrinkage", "fused")
        ]
        covered = found.loc[found["method"] == "fused", "covered"]
        tested = int((found["method"] == "adjusted").sum())
        rows.append((round_id, tested, *errors, f"{covered.sum()} of {len(covered)}"))
    say("\nError against the truth (root mean square, in revenue per customer):")
    print_table(
        (
            "round",
            "campaigns tested",
            "logs alone",
            "shrinkage",
            "fused",
            "truth in fused interval",
        ),
        rows,
    )
