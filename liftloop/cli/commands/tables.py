"""`liftloop show`, `sql` and `export`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from liftloop.cli.options import HERE, Format, FormatOption, ProjectOption, RawOption
from liftloop.cli.output import print_rows, say, write_csv
from liftloop.errors import ConfigError, did_you_mean
from liftloop.quoting import sql_name

if TYPE_CHECKING:
    import duckdb

    from liftloop.warehouse.store import Store

_TABLE_ROWS_SHOWN = 200

TableArgument = Annotated[
    str, typer.Argument(help="A table, such as effects, plans, checks or quarantine.")
]
CampaignOption = Annotated[
    str | None, typer.Option("--campaign", metavar="ID", help="Only this campaign.")
]
MethodOption = Annotated[
    str | None, typer.Option("--method", metavar="NAME", help="Only this method, such as fused.")
]


def register(app: typer.Typer) -> None:
    """Adds `show`, `sql` and `export` to the application."""
    for command in (show, sql, export):
        app.command()(command)


def show(
    table: TableArgument = "effects",
    project: ProjectOption = HERE,
    round_id: Annotated[
        str | None,
        typer.Option(
            "--round",
            metavar="ROUND",
            help="A round, a run such as 2026-W07.1, or all. Default: the latest.",
        ),
    ] = None,
    campaign: CampaignOption = None,
    method: MethodOption = None,
    limit: Annotated[
        int | None,
        typer.Option(min=1, help="At most this many rows. Default: 200 in a table, otherwise all."),
    ] = None,
    form: FormatOption = Format.table,
) -> None:
    """Print a result table."""
    from liftloop.warehouse.database import connect, select
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import open_store

    store = open_store(project)
    if not round_id:
        round_id = "all" if table == "runs" else Ledger(store).find().round_id
    if limit is None and form is Format.table:
        limit = _TABLE_ROWS_SHOWN
    with connect(store) as db:
        result = select(db, _checked_query(db, store, table, round_id, campaign, method))
        shown = result.limit(limit) if limit else result
        print_rows(result.columns, _stream_rows(shown), form)
        if limit and len(result) > limit:
            say(
                f"... {limit:,} of {len(result):,} rows. "
                "See more with --limit or `liftloop export`.",
                error=True,
            )


def sql(
    query: Annotated[
        str,
        typer.Argument(help="One SELECT. Earlier versions of rounds are in the schema `history`."),
    ],
    project: ProjectOption = HERE,
    form: FormatOption = Format.table,
) -> None:
    """Run a read-only query on the warehouse."""
    from liftloop.warehouse.database import connect, select
    from liftloop.warehouse.store import open_store

    with connect(open_store(project)) as db:
        result = select(db, query).project("*")  # tells apart columns of the same name
        print_rows(result.columns, _stream_rows(result), form)


def export(
    table: TableArgument,
    project: ProjectOption = HERE,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv or .parquet file. Default: CSV on standard output.",
        ),
    ] = None,
    round_id: Annotated[
        str,
        typer.Option("--round", metavar="ROUND", help="A round, a run such as 2026-W07.1, or all."),
    ] = "all",
    campaign: CampaignOption = None,
    method: MethodOption = None,
    raw: RawOption = False,
) -> None:
    """Write a table as CSV or Parquet.

    In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    from liftloop.warehouse.database import connect, select
    from liftloop.warehouse.store import open_store

    if output and output.suffix.lower() not in (".csv", ".parquet"):
        raise ConfigError(f"Cannot tell the format of {output}. End its name in .csv or .parquet.")
    store = open_store(project)
    with connect(store) as db:
        if table == "targeting" and round_id == "all":
            _warn_of_old_targeting(db)
        result = select(db, _checked_query(db, store, table, round_id, campaign, method))
        if output is None:
            write_csv(sys.stdout, result.columns, _stream_rows(result), raw=raw)
            return
        _write_file(result, output, raw=raw)
    say(f"Wrote {output}", error=True)


def _warn_of_old_targeting(db: "duckdb.DuckDBPyConnection") -> None:
    """Warns if several rounds are exported: the older ones know nothing of today's holdouts."""
    rounds = db.sql("SELECT DISTINCT round_id FROM targeting ORDER BY round_id").fetchall()
    if len(rounds) > 1:
        (latest,) = rounds[-1]
        say(f"This holds {len(rounds)} rounds. Act only on the last: --round {latest}", error=True)


def _write_file(result: "duckdb.DuckDBPyRelation", output: Path, *, raw: bool) -> None:
    """Writes CSV or Parquet, by the suffix. The file gets its name only once it is complete."""
    from liftloop.warehouse.database import query_errors

    output.parent.mkdir(parents=True, exist_ok=True)
    unfinished = output.with_name(f".{output.name}.part")
    try:
        if output.suffix.lower() == ".csv":
            with unfinished.open("w", encoding="utf-8", newline="") as file:
                write_csv(file, result.columns, _stream_rows(result), raw=raw)
        else:
            with query_errors():
                result.write_parquet(str(unfinished.absolute()))
        unfinished.replace(output)
    finally:
        unfinished.unlink(missing_ok=True)


def _checked_query(
    db: "duckdb.DuckDBPyConnection",
    store: "Store",
    table: str,
    run: str,
    campaign: str | None,
    method: str | None,
) -> str:
    """The SQL for the rows asked for. If there are none, a misspelt filter is refused."""
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.queries import table_query

    filters = {"campaign_id": campaign, "method": method}
    query = table_query(Ledger(store), table, None if run == "all" else run, **filters)
    given = {column: value for column, value in filters.items() if value is not None}
    if given and not db.sql(query).limit(1).fetchall():
        for column, value in given.items():
            _require_known_value(db, table, column, value)
    return query


def _require_known_value(
    db: "duckdb.DuckDBPyConnection", table: str, column: str, value: str
) -> None:
    """Refuses a value that a column holds in no round, unless the column holds none at all."""
    distinct = db.sql(f"SELECT DISTINCT {sql_name(column)} FROM {sql_name(table)} ORDER BY 1")
    known = [name for (name,) in distinct.fetchall() if name]
    if known and value not in known:
        raise ConfigError(f"Table {table} has no {column} {value!r}.{did_you_mean(value, known)}")


def _stream_rows(result: "duckdb.DuckDBPyRelation") -> Iterator[tuple[Any, ...]]:
    """Yields a result's rows. A query can still fail while they are fetched."""
    from liftloop.warehouse.database import query_errors

    with query_errors():
        yield from result.iter_rows()
