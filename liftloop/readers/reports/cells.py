"""Loads a whole report, both as text and as typed rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.readers.cells.arrow import in_plain_layout, is_text
from liftloop.readers.cells.covariates import CovariateType
from liftloop.readers.columns import find_columns
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.names import fold_name
from liftloop.readers.reports import headers
from liftloop.readers.reports.periods import ends_of
from liftloop.readers.reports.request import ReportRequest
from liftloop.readers.request import Field, is_campaign
from liftloop.readers.rows import RowReader
from liftloop.readers.slices import MAX_PASSES

_DASHES = r"^\s*[-–—]{1,2}\s*$"


@dataclass(frozen=True)
class ReportCells:
    """A report's rows, totals and all.

    Attributes:
        header: The names of its columns.
        texts: Every cell by the position of its column, trimmed, with dashes made empty.
        positions: The position of each requested column, by role.
        typed: The requested columns by role, with `file`, `row` and `problem`. The campaign's are
            joined as `campaign_id`, and a `period` is split into `first_day` and `last_day`.
        types: What each attribute was found to be.
    """

    header: list[str]
    texts: pd.DataFrame
    positions: dict[str, int]
    typed: pa.Table
    types: dict[str, CovariateType | None]

    @property
    def campaign_positions(self) -> list[int]:
        """The positions of the columns that make up a campaign's id."""
        return [at for role, at in self.positions.items() if is_campaign(role)]

    def named(self, *names: str) -> list[int]:
        """The positions of the columns with these names, less those of the campaign."""
        found = headers.positions_of(names, self.header)
        return [at for at in found if at not in self.campaign_positions]


def load_cells(table: RawTable, file_name: str, request: ReportRequest) -> ReportCells | None:
    """Reads a report, or gives None if it has no rows."""
    fields = tuple(_as_spelled(field, table.header) for field in request.fields)
    columns = find_columns(replace(request, fields=fields), table.header, file_name)
    raw = _whole_table(table)
    if raw is None:
        return None
    texts = pd.DataFrame({at: _as_texts(array) for at, array in enumerate(raw.columns)})

    ids = [(field, at) for field, at in columns if is_campaign(field.role)]
    joined = pc.binary_join_element_wise(*(_filled(texts[at]) for _, at in ids), "/")
    id_name = "/".join(field.name for field, _ in ids)
    arrays = {Field("campaign_id", id_name, "text"): joined.fill_null("")}
    for field, at in columns:
        array = _filled(texts[at]).fill_null("") if is_text(raw.columns[at]) else raw.columns[at]
        if field.role == "period":
            first, last = _split_periods(array)
            arrays[replace(field, role="first_day")] = first
            arrays[Field("last_day", f"the end of {field.name}", "date")] = last
        elif not is_campaign(field.role):
            arrays[field] = array
    typed, types = _typed(arrays, raw, table, file_name, request)
    positions = {field.role: at for field, at in columns}
    return ReportCells(table.header, texts, positions, typed, types)


def _as_spelled(field: Field, header: list[str]) -> Field:
    """The field under the header's name for it, which may end in another currency."""
    if fold_name(field.name) in map(fold_name, header):
        return field
    return replace(field, name=headers.first_named([field.name], header) or field.name)


def _whole_table(table: RawTable) -> RawBatch | None:
    """All of a table as one batch, or None if it has no rows."""
    positions = list(range(len(table.header)))
    batches = [batch for batch in table.batches(positions) if len(batch.row_numbers)]
    if not batches:
        return None
    problems: dict[int, str] = {}
    start = 0
    for batch in batches:
        problems |= {start + at: problem for at, problem in batch.problems.items()}
        start += len(batch.row_numbers)
    return RawBatch(
        columns=[
            pa.concat_arrays([in_plain_layout(batch.columns[at]) for batch in batches])
            for at in positions
        ],
        row_numbers=np.concatenate([batch.row_numbers for batch in batches]),
        problems=problems,
    )


def _as_texts(array: pa.Array) -> pd.Series:
    try:
        texts = pc.utf8_trim_whitespace(array.cast(pa.string())).fill_null("")
    except pa.ArrowException:  # lists and the like, which no report's columns are
        return pd.Series([""] * len(array))
    return pc.replace_substring_regex(texts, _DASHES, "").to_pandas()


def _filled(texts: pd.Series) -> pa.Array:
    return pa.array(texts.to_numpy(object), pa.string(), mask=(texts == "").to_numpy())


def _split_periods(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    if not is_text(array):
        return array, array
    encoded = array.dictionary_encode()
    first, last = zip(*map(ends_of, encoded.dictionary.to_pylist()), strict=True)
    return pa.array(first).take(encoded.indices), pa.array(last).take(encoded.indices)


def _typed(
    arrays: dict[Field, pa.Array],
    raw: RawBatch,
    table: RawTable,
    file_name: str,
    request: ReportRequest,
) -> tuple[pa.Table, dict[str, CovariateType | None]]:
    """Types the fields' cells as those of any other source are typed."""
    by_name = {field.name: array for field, array in arrays.items()}
    columns = list(by_name.values())
    prepared = RawTable(
        header=list(by_name),
        batches=lambda positions: iter([replace(raw, columns=[columns[at] for at in positions])]),
        decimal=table.decimal,
    )
    reader = RowReader(prepared, file_name, replace(request, fields=tuple(arrays)))
    for _ in range(MAX_PASSES):
        [typed] = reader.batches()
        if reader.finish_pass():
            return typed, reader.covariate_types
    raise reader.unsettled_error()
