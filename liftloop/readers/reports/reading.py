"""Reads one download of a platform's report into rows that can be summed."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from liftloop.errors import DataError
from liftloop.readers.cells.covariates import CovariateType
from liftloop.readers.formats.raw import RawTable
from liftloop.readers.reports import breakdowns, dating, headers
from liftloop.readers.reports.cells import ReportCells, load_cells
from liftloop.readers.reports.currencies import currency_in_cell, currency_in_header
from liftloop.readers.reports.periods import Period, names_month_alone, periods_in_title
from liftloop.readers.reports.request import ReportRequest
from liftloop.readers.reports.totals import find_totals, total_labels
from liftloop.readers.slices import UNDATED, CutFile, Slice

# What is said of the download, for comparing it with others. No round keeps these columns.
DOWNLOAD_COLUMNS = ["covers_from", "covers_to", "ad"]
_ADDED_TYPES = {
    **dict.fromkeys(("first_day", "last_day", "covers_from", "covers_to"), pa.date32()),
    **dict.fromkeys(("currency", "result", "ad"), pa.string()),
    **dict.fromkeys(("quiet_before", "quiet_after"), pa.int32()),
    **dict.fromkeys(("is_copy", "is_conflict"), pa.bool_()),
}
_DAYS = ["first_day", "last_day"]


@dataclass(frozen=True)
class Report:
    """One download.

    Attributes:
        rows: Its rows less totals: `campaign_id`, `first_day`, `last_day`, the amounts and
            attributes, `currency`, `result` (what is counted, if rows say), `is_copy`,
            `is_conflict`, `quiet_before` and `quiet_after` (days next to the row that the title
            covers and no row does), the DOWNLOAD_COLUMNS, `file`, `row` and `problem`.
        totals: How many rows of totals were left out.
        types: What each attribute was found to be.
        notices: What the user should know of how it was read.
    """

    rows: pa.Table
    totals: int
    types: dict[str, CovariateType | None]
    notices: list[str]


def read_report(table: RawTable, file_name: str, request: ReportRequest) -> Report | None:
    """Reads an opened file, or gives None if it has no rows.

    Raises:
        DataError: It does not say which days it covers, or does not add up to its own totals.
    """
    request = dating.with_date_fields(request, table.header)
    cells = load_cells(table, file_name, request)
    if cells is None:
        return None
    notices = list(table.notices)
    stated = periods_in_title(table.titles, request.date_format)
    title = stated[0] if len(stated) == 1 else None
    rows = cells.typed.to_pandas(date_as_object=False)
    if "first_day" not in rows:
        title = dating.whole_file_period(request, table.titles, file_name)
        rows["first_day"], rows["last_day"] = map(pd.Timestamp, title)
    elif "period" in cells.positions:
        rows = _with_whole_periods(cells, rows, request, title, notices)

    rows = breakdowns.without_repeated_spend(cells, _with_gaps_as_zero(rows))
    is_subtotal = breakdowns.find_subtotals(cells, rows) & total_labels(cells, rows).isna()
    is_total = find_totals(cells, rows[~is_subtotal], notices)
    rows = rows.loc[is_total.index[~is_total]]
    total_count = len(cells.texts) - len(rows)
    if total_count:
        notices.append(f"{file_name}: left out {total_count:,} row(s) of totals.")

    rows = breakdowns.mark_repeats(cells, _with_undated_marked(rows, request), request)
    first, last = rows["first_day"].min(), rows["last_day"].max()
    rows = rows.assign(quiet_before=0, quiet_after=0)
    if title and pd.Timestamp(title.first) <= first and last <= pd.Timestamp(title.last):
        first, last = map(pd.Timestamp, title)
        rows["quiet_before"], rows["quiet_after"] = dating.quiet_days(rows, title)
    rows = rows.assign(
        currency=_currencies(cells).loc[rows.index],
        result=_kinds_of_result(cells, rows),
        ad=breakdowns.ad_names(cells, rows),
        covers_from=first,
        covers_to=last,
    )
    types = {field.name: field.type for field in cells.typed.schema} | _ADDED_TYPES
    columns = {name: _as_array(rows[name], kind) for name, kind in types.items()}
    return Report(pa.table(columns), total_count, cells.types, notices)


def cut_report(
    table: RawTable, file_name: str, request: ReportRequest, store_part: Callable[[pa.Table], Any]
) -> CutFile:
    """A download as ingest caches it: in one undated slice, as others may yet replace its rows."""
    report = read_report(table, file_name, request)
    if report is None:
        return CutFile()
    rows = report.rows
    labelled = [role for role, kind in report.types.items() if kind == "category"]
    return CutFile(
        rows=len(rows) + report.totals,
        slices={UNDATED: Slice(rows=len(rows), parts=[store_part(rows)])} if len(rows) else {},
        types=report.types,
        roles=rows.column_names,
        labels={
            role: rows[role].to_pandas().value_counts().to_dict()
            for role in ("campaign_id", *labelled)
        },
        notices=report.notices,
    )


def _as_array(values: pd.Series, kind: pa.DataType) -> pa.Array:
    if values.isna().all():
        return pa.nulls(len(values), kind)
    return pa.array(values, from_pandas=True).cast(kind)


def _with_whole_periods(
    cells: ReportCells,
    rows: pd.DataFrame,
    request: ReportRequest,
    title: Period | None,
    notices: list[str],
) -> pd.DataFrame:
    """The rows with dates that stand for weeks or months widened to those."""
    if (rows["last_day"] > rows["first_day"]).any():  # the cells hold ranges
        return rows
    position = cells.positions["period"]
    column = cells.header[position]
    kind = request.date_is
    if not kind and any(map(names_month_alone, cells.texts[position].unique())):
        kind = "month"
    if not kind:
        kind = dating.what_dates_stand_for(column, rows["first_day"], request.first_weekday)
        if kind != "day" and not headers.is_named(column, dating.KINDS_BY_NAME[kind]):
            notices.append(
                f"{rows['file'].iloc[0]}: by the gaps between its dates, {column!r} is read with "
                f'date_is = "{kind}". If that is wrong, set {request.setting("date_is")}.'
            )
    first, last = dating.widened(rows["first_day"], kind, title)
    return rows.assign(first_day=first, last_day=last)


def _with_gaps_as_zero(rows: pd.DataFrame) -> pd.DataFrame:
    """Platforms leave a cell empty for no conversions, and for no spend if there were none."""
    is_readable = rows["problem"].isna()
    for column in rows.columns.intersection(["attributed", "conversions"]):
        rows[column] = rows[column].mask(is_readable & rows[column].isna(), 0.0)
    did_nothing = is_readable & rows["spend"].isna() & (rows["attributed"] == 0)
    return rows.assign(spend=rows["spend"].mask(did_nothing, 0.0))


def _with_undated_marked(rows: pd.DataFrame, request: ReportRequest) -> pd.DataFrame:
    """The rows with a problem for each that lacks a day. Refuses a file in which all do."""
    is_undated = rows[_DAYS].isna().any(axis="columns")
    problems = rows["problem"].astype(object).mask(is_undated & rows["problem"].isna(), "no date")
    if len(rows) and is_undated.all():
        setting = request.setting('date_format = "%d %b %Y" (or the pattern that fits)')
        raise DataError(
            f"{rows['file'].iloc[0]}: no row has a readable date; row {rows['row'].iloc[0]} has "
            f"{problems.iloc[0]}. Set {setting}."
        )
    return rows.assign(problem=problems)


def _currencies(cells: ReportCells) -> pd.Series:
    """Each row's currency: that in the name of its spend, in a column of them, or in its spend."""
    spend = cells.positions["spend"]
    currencies = pd.Series(currency_in_header(cells.header[spend]), cells.texts.index, object)
    for position in (*cells.named(*headers.CURRENCY), spend):
        texts = cells.texts[position]
        found = texts.map({text: currency_in_cell(text) for text in texts.unique()})
        currencies = currencies.where(currencies.notna(), found)
    return currencies


def _kinds_of_result(cells: ReportCells, rows: pd.DataFrame) -> pd.Series | None:
    """What each row counts, if that is Meta's `Results`, whose meaning differs by ad set."""
    indicators = cells.named(*headers.RESULT_KIND)
    for role in ("attributed", "conversions"):
        name = cells.header[cells.positions[role]] if role in cells.positions else ""
        if indicators and name.casefold().startswith(headers.RESULTS):
            texts = cells.texts.loc[rows.index, indicators[0]]
            is_named = (texts != "") & ((rows[role] > 0) | (rows["spend"] > 0))
            return texts.map(_kind_of_result).where(is_named)
    return None


def _kind_of_result(indicator: str) -> str:
    """The short form of an indicator such as `actions:offsite_conversion.fb_pixel_purchase`."""
    if "purchase" in indicator.casefold():
        return "purchase"
    return re.sub(r"^\w+:(offsite_conversion\.)?(fb_pixel_|omni_)?", "", indicator)
