"""`liftloop demo`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from liftloop.cli.options import PrefectOption
from liftloop.cli.output import say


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
    """Run several rounds on the raw orders and impressions of a simulated shop.

    The shop runs the tests that liftloop issues, and stops the campaigns that it cuts. The demo
    ends with what that earned, against trusting the logs, changing nothing and knowing the truth.
    Running it again replaces an earlier demo, but never a folder with files of your own.
    """
    from liftloop.cli.demo_rounds import START, run_demo
    from liftloop.cli.demo_text import decisions_section, profit_section
    from liftloop.cli.progress import round_progress
    from liftloop.cli.summary import print_section, print_summary
    from liftloop.report.stored import write_report
    from liftloop.schemas.rounds import shift_round
    from liftloop.simulate import sandbox
    from liftloop.simulate.event_shop import EventShop

    folder = sandbox.claim(project)
    say(
        f"Simulating a shop with {campaigns:,} campaigns and {customers:,} customers in {folder}.",
        error=True,
    )
    with round_progress(shift_round(START, rounds - 1)):
        following = run_demo(folder, EventShop(campaigns, customers, seed), rounds, prefect=prefect)
    say()
    print_summary(folder)
    for section in (decisions_section(following), profit_section(following)):
        say()
        print_section(section)
    say(f"\nThe report is in {write_report(folder)}.")
    say(f"Try: liftloop show decisions --project {shlex.quote(str(folder))}")
