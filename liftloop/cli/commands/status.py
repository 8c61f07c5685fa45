"""`liftloop status`."""

from typing import Any

import typer

from liftloop.cli.holdings_text import print_holdings
from liftloop.cli.options import HERE, ProjectOption, Style, StyleOption
from liftloop.cli.output import print_json, print_table, say

_LATEST_ROUNDS_SHOWN = 10


def register(app: typer.Typer) -> None:
    """Adds `status` to the application."""
    app.command()(status)


def status(project: ProjectOption = HERE, style: StyleOption = Style.text) -> None:
    """Say where the project stands: its rounds, and what is due, waiting or refused."""
    from liftloop.warehouse.status import project_status
    from liftloop.warehouse.store import open_store

    standing = project_status(open_store(project))
    if style is Style.json:
        print_json(standing)
    else:
        _print_status(standing)


def _print_status(standing: dict[str, Any]) -> None:
    from liftloop.warehouse.looks import describe_not_looked_at

    _print_rounds(standing["rounds"])
    print_holdings(standing["store"])
    for line in describe_not_looked_at(standing["not_looked_at"]):
        say(line)
    out_of_date = standing["out_of_date"]
    if out_of_date:
        say(
            f"Out of date from {out_of_date[0]}: a restatement was cut short. "
            "Run `liftloop backfill`."
        )
    attempt = standing["held_up"]
    if attempt:
        say(f"{attempt['round_id']}: {attempt['state']} at {attempt['at']}. {attempt['message']}")
    if standing["unfinished"]:
        say(_describe_unfinished(**standing["unfinished"]))
    due = standing["due"]
    if due:
        span = due[0] if len(due) == 1 else f"{due[0]} to {due[-1]}"
        say(f"Due: {span}. Run `liftloop run`.")


def _describe_unfinished(round_id: str, state: str, started_at: str) -> str:
    if state == "running":
        return f"A run up to {round_id} has been going on since {started_at}."
    return (
        f"The last run, up to {round_id} and started at {started_at}, was {state}. Published "
        "rounds are safe: run it again."
    )


def _print_rounds(rounds: list[dict[str, Any]]) -> None:
    if not rounds:
        say("No round has been published.")
        return
    say(f"{len(rounds)} round(s) published, {rounds[0]['round_id']} to {rounds[-1]['round_id']}.")
    columns = [name for name in rounds[0] if name != "round_id"]  # `run_id` shows the round too
    latest = rounds[-_LATEST_ROUNDS_SHOWN:]
    print_table(columns, [[row[name] for name in columns] for row in latest])
