"""`liftloop tree`."""

import json
from enum import StrEnum
from typing import Annotated, Any

import typer

from liftloop.cells import cell
from liftloop.cli.options import HERE, ProjectOption, RoundOption
from liftloop.cli.output import print_json, print_table, say
from liftloop.errors import ConfigError, did_you_mean


class TreeFormat(StrEnum):
    rules = "rules"
    json = "json"
    sql = "sql"


class Dialect(StrEnum):
    standard = "standard"
    mysql = "mysql"
    bigquery = "bigquery"
    snowflake = "snowflake"


def register(app: typer.Typer) -> None:
    app.command()(tree)


def tree(
    campaign: Annotated[
        str | None, typer.Argument(help="The campaign. Default: every planned test, as rules.")
    ] = None,
    project: ProjectOption = HERE,
    round_id: RoundOption = None,
    form: Annotated[
        TreeFormat, typer.Option("--format", help="Rules in words, JSON, or SQL.")
    ] = TreeFormat.rules,
    dialect: Annotated[
        Dialect, typer.Option(help="How the SQL quotes names and text.")
    ] = Dialect.standard,
) -> None:
    """Show a planned test's strata and treated shares.

    The SQL is two CASE expressions, named stratum and treated_share, to put in a SELECT over your units.
    """
    from liftloop.warehouse.database import connect
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import Store

    store = Store(project)
    round_id = Ledger(store).find(round_id).round_id
    with connect(store) as db:

        def rows(table: str) -> list[dict[str, Any]]:
            found = db.sql(f"SELECT * FROM {table} WHERE round_id = '{round_id}'")
            return [dict(zip(found.columns, row, strict=True)) for row in found.fetchall()]

        designs = {
            row["campaign_id"]: row
            for row in rows("designs JOIN trees USING (round_id, campaign_id)")
        }
        strata = sorted(rows("strata"), key=lambda row: int(row["stratum"]))
    if not designs:
        raise ConfigError(
            f"{round_id} planned no tests, so it has no trees. `liftloop status` lists the rounds."
        )
    if campaign is not None and campaign not in designs:
        raise ConfigError(
            f"{round_id} planned no test of {campaign!r}.{did_you_mean(campaign, sorted(designs))}"
        )
    chosen = sorted(designs) if campaign is None else [campaign]

    if form is TreeFormat.rules:
        for name in chosen:
            _print_rules(
                designs[name],
                [row for row in strata if row["campaign_id"] == name],
                name == chosen[0],
            )
    elif len(chosen) > 1:
        raise ConfigError(f"Name the campaign whose tree to export: {', '.join(chosen)}.")
    elif form is TreeFormat.json:
        print_json(json.loads(designs[chosen[0]]["json"]))
    else:
        from liftloop.methods.trees import Tree

        found = Tree.from_json(designs[chosen[0]]["json"])
        stratum, share = (
            found.to_sql(dialect=dialect),
            found.to_sql("treated_share", dialect=dialect),
        )
        print(f"{stratum} AS stratum,\n{share} AS treated_share")


def _print_rules(design: dict[str, Any], strata: list[dict[str, Any]], first: bool) -> None:
    source = {
        "own": f"Learnt from {design['pilot_rows']:,} rows of its own experiments.",
        "others": f"Learnt from {design['pilot_rows']:,} rows of other campaigns' experiments.",
        "none": "There are no past experiments to learn from.",
    }[design["pilot"]]
    if not first:
        say()
    say(
        f"{design['campaign_id']}, planned in {design['round_id']}: {design['units']:,} units, "
        f"{design['holdout_share']:.0%} held out, detectable effect {cell(design['detectable_effect']) or 'unknown'}."
    )
    say(source)
    columns = ["stratum", "treated_share", "pilot_share", "rule"]
    print_table(columns, ([row[name] for name in columns] for row in strata))
