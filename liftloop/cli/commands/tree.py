"""`liftloop tree`."""

import json
from enum import StrEnum
from typing import Annotated, Any

import typer

from liftloop.cells import cell
from liftloop.cli.options import HERE, ProjectOption, RoundOption
from liftloop.cli.output import print_json, print_table, say
from liftloop.errors import ConfigError, did_you_mean
from liftloop.quoting import sql_text


class TreeFormat(StrEnum):
    """How a tree is printed."""

    rules = "rules"
    json = "json"
    sql = "sql"


class Dialect(StrEnum):
    """The kinds of SQL that a tree can be written in."""

    standard = "standard"
    mysql = "mysql"
    bigquery = "bigquery"
    snowflake = "snowflake"


def register(app: typer.Typer) -> None:
    """Adds `tree` to the application."""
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

    The SQL is two CASE expressions, named stratum and treated_share, to put in a SELECT over your
    units.
    """
    from liftloop.warehouse.database import connect, fetch_dicts
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import open_store

    store = open_store(project)
    run = Ledger(store).find(round_id)
    round_id = run.round_id
    in_round = f"WHERE round_id = {sql_text(round_id)}"
    with connect(store) as db:
        design_rows = fetch_dicts(
            db.sql(
                f"SELECT * FROM designs LEFT JOIN trees USING (round_id, campaign_id) {in_round}"
            )
        )
        strata = fetch_dicts(db.sql(f"SELECT * FROM strata {in_round}"))
    designs = {row["campaign_id"]: row for row in design_rows}
    if not designs:
        raise ConfigError(
            f"{round_id} planned no tests, so it has no trees. `liftloop status` lists the rounds."
        )
    is_clustered = run.config.get("experiments", {}).get("cluster")
    if is_clustered or any(design["json"] is None for design in design_rows):
        raise ConfigError(
            "Tests that are randomised by cluster get no tree. The table `designs` has their sizes."
        )
    if campaign is not None and campaign not in designs:
        hint = did_you_mean(campaign, sorted(designs))
        raise ConfigError(f"{round_id} planned no test of {campaign!r}.{hint}")
    campaigns = sorted(designs) if campaign is None else [campaign]

    if form is TreeFormat.rules:
        for position, name in enumerate(campaigns):
            if position > 0:
                say()
            _print_rules(designs[name], [row for row in strata if row["campaign_id"] == name])
        return
    if len(campaigns) > 1:
        raise ConfigError(f"Name the campaign whose tree to export: {', '.join(campaigns)}.")
    tree_json = designs[campaigns[0]]["json"]
    if form is TreeFormat.json:
        print_json(json.loads(tree_json))
    else:
        _print_sql(tree_json, dialect)


def _print_rules(design: dict[str, Any], strata: list[dict[str, Any]]) -> None:
    """Prints one test's size, what its tree was learnt from, and a row for each stratum."""
    detectable_effect = cell(design["detectable_effect"]) or "unknown"
    say(
        f"{design['campaign_id']}, planned in {design['round_id']}: {design['units']:,} units, "
        f"{design['holdout_share']:.0%} held out, detectable effect {detectable_effect}."
    )
    if design["pilot"] == "own":
        say(f"Learnt from {design['pilot_rows']:,} rows of its own experiments.")
    elif design["pilot"] == "others":
        say(f"Learnt from {design['pilot_rows']:,} rows of other campaigns' experiments.")
    else:
        say("There are no past experiments to learn from.")
    columns = ["stratum", "treated_share", "pilot_share", "rule"]
    in_order = sorted(strata, key=lambda row: int(row["stratum"]))
    print_table(columns, [[row[name] for name in columns] for row in in_order])


def _print_sql(tree_json: str, dialect: Dialect) -> None:
    from liftloop.methods.trees import Tree

    stored_tree = Tree.from_json(tree_json)
    stratum = stored_tree.to_sql(dialect=dialect)
    treated_share = stored_tree.to_sql("treated_share", dialect=dialect)
    # `say` would escape control characters in a category, and so change what the SQL matches.
    print(f"{stratum} AS stratum,\n{treated_share} AS treated_share")
