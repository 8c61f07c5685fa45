"""`liftloop status`."""

from typing import Any

import typer

from liftloop.cli.options import HERE, ProjectOption, Style, StyleOption
from liftloop.cli.output import print_json, print_table, say


def register(app: typer.Typer) -> None:
    app.command()(status)


def status(project: ProjectOption = HERE, form: StyleOption = Style.text) -> None:
    """Say where the project stands: its rounds, and what is due, waiting or refused."""
    from liftloop.warehouse.status import project_status
    from liftloop.warehouse.store import open_store

    standing = project_status(open_store(project))
    if form is Style.json:
        print_json(standing)
    else:
        _print(standing)


def _print(standing: dict[str, Any]) -> None:
    rounds, due, attempt = standing["rounds"], standing["due"], standing["held_up"]
    if rounds:
        say(
            f"{len(rounds)} round(s) published, {rounds[0]['round_id']} to {rounds[-1]['round_id']}."
        )
        print_table(list(rounds[0])[1:], [list(row.values())[1:] for row in rounds[-10:]])
    else:
        say("No round has been published.")
    if standing["out_of_date"]:
        say(
            f"Out of date from {standing['out_of_date'][0]}: a restatement was cut short. Run `liftloop backfill`."
        )
    if attempt:
        say(f"{attempt['round_id']}: {attempt['state']} at {attempt['at']}. {attempt['message']}")
    if due:
        say(f"Due: {due[0]}{f' to {due[-1]}' if len(due) > 1 else ''}. Run `liftloop run`.")
