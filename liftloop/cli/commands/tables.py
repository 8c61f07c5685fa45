"""`liftloop show`, `sql` and `export`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from liftloop.cli.options import HERE, Format, FormatOption, ProjectOption
from liftloop.cli.output import print_rows, say, write_csv
from liftloop.errors import ConfigError, did_you_mean

if TYPE_CHECKING:
    import duckdb

    from liftloop.warehouse.store import Store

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

    store = _store(project)
    round_id = round_id or ("all" if table == "runs" else Ledger(store).find().round_id)
    limit = limit or (200 if form is Format.table else None)
    with connect(store) as db:
        result = select(db, _query(db, store, table, round_id, campaign, method))
        print_rows(result.columns, _rows(result.limit(limit) if limit else result), form)
        if limit and len(result) > limit:
            say(
                f"... {limit:,} of {len(result):,} rows. See more with --limit or `liftloop export`.",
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

    with connect(_store(project)) as db:
        result = select(db, query).project("*")  # tells apart columns of the same name
        print_rows(result.columns, _rows(result), form)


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
    raw: Annotated[
        bool,
        typer.Option(
            "--raw", help="Leave text that starts with =, +, - or @ as it is. Not for spreadsheets."
        ),
    ] = False,
) -> None:
    """Write a table as CSV or Parquet.

    In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    import sys

    from liftloop.warehouse.database import connect, query_errors, select

    if output and output.suffix.lower() not in (".csv", ".parquet"):
        raise ConfigError(f"Cannot tell the format of {output}. End its name in .csv or .parquet.")
    store = _store(project)
    with connect(store) as db:
        result = select(db, _query(db, store, table, round_id, campaign, method))
        if output is None:
            write_csv(sys.stdout, result.columns, _rows(result), raw=raw)
            return
        output.parent.mkdir(parents=True, exist_ok=True)
        unfinished = output.with_name(f".{output.name}.part")
        try:
            if output.suffix.lower() == ".csv":
                with unfinished.open("w", encoding="utf-8", newline="") as file:
                    write_csv(file, result.columns, _rows(result), raw=raw)
            else:
                with query_errors():
                    result.write_parquet(str(unfinished.absolute()))
            unfinished.replace(output)
        finally:
            unfinished.unlink(missing_ok=True)
    say(f"Wrote {output}", error=True)


def _store(project: Path) -> "Store":
    from liftloop.warehouse.store import open_store

    return open_store(project)


def _query(
    db: "duckdb.DuckDBPyConnection",
    store: "Store",
    table: str,
    run: str,
    campaign: str | None,
    method: str | None,
) -> str:
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.queries import table_query

    query = table_query(
        Ledger(store), table, None if run == "all" else run, campaign_id=campaign, method=method
    )
    for column, value in (("campaign_id", campaign), ("method", method)):
        if value is not None and not db.sql(query).limit(1).fetchall():
            known = [
                row[0]
                for row in db.sql(f'SELECT DISTINCT {column} FROM "{table}" ORDER BY 1').fetchall()
                if row[0]
            ]
            if known and value not in known:
                raise ConfigError(
                    f"Table {table} has no {column} {value!r}.{did_you_mean(value, known)}"
                )
    return query


def _rows(result: "duckdb.DuckDBPyRelation") -> Iterator[tuple[Any, ...]]:
    from liftloop.warehouse.database import query_errors

    with query_errors():
        yield from result.iter_rows()
