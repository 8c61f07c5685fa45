"""Steps that the validation of several sources shares."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.errors import DataError
from liftloop.tasks.engine.stage import StageContext

_NOT_CONTENT = ("file", "row", "problem", "unit_hash")
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def fold(label: object) -> str:
    """A label without the differences that people do not mean: case, spaces, `1.0` or `true` for `1`."""
    text = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return _FLAGS.get(text) or re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def whole(ctx: StageContext, name: str) -> pa.Table:
    """All parts of a small output."""
    tables = [ctx.store.get(part) for part in ctx.parts(name)]
    return pa.concat_tables(tables, promote_options="permissive").combine_chunks()


def prefixed(rows: pa.Table, prefix: str) -> list[str]:
    """The names of the columns that start with `prefix`."""
    return [name for name in rows.column_names if name.startswith(prefix)]


def with_column(rows: pa.Table, name: str, values: object) -> pa.Table:
    """The rows with a column replaced, or added."""
    column = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
    if name in rows.column_names:
        return rows.set_column(rows.column_names.index(name), name, column)
    return rows.append_column(name, column)


def with_outcomes(rows: pa.Table, missing_outcome: str | None) -> pa.Table:
    """The rows with NaN outcomes made missing, and missing ones made 0 if the config says so."""
    for name in ["outcome", *prefixed(rows, "y.")]:
        values = pc.if_else(pc.is_nan(rows[name]), None, rows[name])
        rows = with_column(
            rows, name, values.fill_null(0.0) if missing_outcome == "zero" else values
        )
    return rows


def repeated(hashes: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which rows share their hash with another, and so need a closer look."""
    ordered = np.sort(hashes)
    return np.asarray(pd.Series(hashes).isin(ordered[1:][ordered[1:] == ordered[:-1]]))


def repeat_facts(
    rows: pa.Table, key: Sequence[str], suspects: NDArray[np.bool_] | None = None
) -> dict[str, NDArray[np.int32]]:
    """How each row relates to the others with its key. Unreadable rows, and those not `suspects`, stand alone.

    `versions` counts the different rows with its key, `later_versions` those that first appear after it does, and
    `earlier_copies` the rows before it that are just the same.
    """
    facts = {
        name: np.zeros(len(rows), np.int32)
        for name in ("versions", "later_versions", "earlier_copies")
    }
    facts["versions"] += 1
    readable = rows["problem"].is_null().to_numpy()
    at = np.flatnonzero(readable if suspects is None else readable & suspects)
    if not len(at):
        return facts
    content = rows.drop_columns([name for name in _NOT_CONTENT if name in rows.column_names]).take(
        at
    )
    group, version = codes(content.select(key)), codes(content)
    first = np.unique(version, return_index=True)[1]
    facts["versions"][at] = np.bincount(group[first])[group]
    facts["later_versions"][at] = (
        pd.Series(first).groupby(group[first]).cumcount(ascending=False).to_numpy()[version]
    )
    facts["earlier_copies"][at] = pd.Series(version).groupby(version).cumcount()
    return facts


def codes(rows: pa.Table) -> NDArray[np.intp]:
    """A number for each distinct row, in order of first appearance. Missing cells equal each other."""
    found = np.zeros(len(rows), np.intp)
    for column in rows.columns:
        if pa.types.is_list(column.type):
            column = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
        encoded = column.combine_chunks().dictionary_encode()
        found = pd.factorize(
            found * (len(rows) + 1) + encoded.indices.fill_null(-1).to_numpy() + 1
        )[0]
    return found


def require_distinct_files(ctx: StageContext, source: str) -> None:
    """Without unit ids a repeated row cannot be told from a new one, but a repeated file can."""
    found = ctx.source(source)
    first: dict[str, str] = {}
    for file in found.files if found else ():
        if (other := first.setdefault(file.sha256, file.path)) != file.path:
            raise DataError(
                f"{file.path} is a copy of {other}, so its rows would count twice. Remove one, or narrow "
                f"[{source}] path."
            )
