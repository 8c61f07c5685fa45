"""Small steps on ingested rows that the validation of several sources shares."""

import re
import unicodedata
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.methods.arrays import Flags
from liftloop.readers.cells.spellings import as_seen
from liftloop.schemas.columns import secondary_column
from liftloop.tasks.engine.stage import StageContext

# What ingest and the shuffle add to a row: where it came from, why it could not be read (null if
# it could), and its unit's hash.
BOOKKEEPING_COLUMNS = ("file", "row", "problem", "unit_hash")

_FLAG_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_ZERO_DECIMALS = re.compile(r"^(-?\d+)[.,]0+$")
_TRAILING_ZEROS = re.compile(r"^(-?0\.\d*[1-9])0+$")  # not above 1, as version 1.10 is not 1.1


def fold_label(label: object) -> str:
    """Removes the differences that people do not mean.

    Those are case, spaces, invisible characters, a final period, `1.0` or `true` for `1`, and
    `0.50` for `0.5`.
    """
    lower_case = unicodedata.normalize("NFKC", str(label)).casefold()
    text = as_seen(lower_case).replace(" ", "")
    text = text.removesuffix(".") or text
    if text in _FLAG_WORDS:
        return _FLAG_WORDS[text]
    return _TRAILING_ZEROS.sub(r"\1", _ZERO_DECIMALS.sub(r"\1", text))


def read_all_parts(ctx: StageContext, name: str) -> pa.Table:
    """Loads all parts of a small output as one table."""
    tables = [ctx.store.get(part) for part in ctx.parts(name)]
    return pa.concat_tables(tables, promote_options="permissive").combine_chunks()


def is_readable(rows: pa.Table) -> Flags:
    """Marks the rows of which ingest could read every cell."""
    return rows["problem"].is_null().to_numpy()


def columns_starting_with(rows: pa.Table, prefix: str) -> list[str]:
    """The names of the columns that start with `prefix`."""
    return [name for name in rows.column_names if name.startswith(prefix)]


def with_column(rows: pa.Table, name: str, values: object) -> pa.Table:
    """The rows with a column replaced, or added at the end."""
    column = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
    if name in rows.column_names:
        return rows.set_column(rows.column_names.index(name), name, column)
    return rows.append_column(name, column)


def with_columns(rows: pa.Table, /, **columns: object) -> pa.Table:
    """`with_column` for each of several columns."""
    for name, values in columns.items():
        rows = with_column(rows, name, values)
    return rows


def without_columns(rows: pa.Table, names: Iterable[str]) -> pa.Table:
    """The rows without these columns, which they need not have."""
    return rows.drop_columns([name for name in names if name in rows.column_names])


def with_missing_outcomes_applied(rows: pa.Table, missing_outcome: str | None) -> pa.Table:
    """The rows with NaN outcomes made missing, and missing ones made 0 if the config says so."""
    secondary_prefix = secondary_column("")
    for name in ["outcome", *columns_starting_with(rows, secondary_prefix)]:
        values = pc.if_else(pc.is_nan(rows[name]), None, rows[name])
        if missing_outcome == "zero":
            values = values.fill_null(0.0)
        rows = with_column(rows, name, values)
    return rows


def require_distinct_files(ctx: StageContext, source: str) -> None:
    """Refuses a source of which one file is a copy of another.

    Without unit ids a repeated row cannot be told from a new one, but a repeated file can.
    """
    ingested = ctx.source(source)
    if ingested is None:
        return
    first_path_by_hash: dict[str, str] = {}
    for file in ingested.files:
        original = first_path_by_hash.setdefault(file.sha256, file.path)
        if original != file.path:
            raise DataError(
                f"{file.path} is a copy of {original}, so its rows would count twice. Remove one, "
                f"or narrow [{source}] path."
            )
