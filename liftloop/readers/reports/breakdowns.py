"""Works out how a campaign's several rows of one period add up.

Ads and segments are summed. But a report may repeat spend for each kind of conversion, have a
campaign's own row above its segments, or have been pasted together from two downloads.
"""

import re

import numpy as np
import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.reports import headers
from liftloop.readers.reports.cells import ReportCells
from liftloop.readers.reports.request import ReportRequest

_KEY = ["campaign_id", "first_day", "last_day"]
_NUMBER = r"(?:[<>] ?)?(?:[A-Z]{3} ?|[$€£¥₹])?[-+]?[\d.,' \u00a0\u202f]*(?:[eE][-+]?\d+)? ?[%€]?"
# Columns that may differ between two downloads of the same row.
_CHANGING = re.compile(r"status|delivery|ranking|edit|download|export|update|sync|load|as.of", re.I)
_ID = re.compile(r"(?:^|[ _.])id$", re.IGNORECASE)
_VENDORS = re.compile(r"google|meta|facebook|tiktok|bing|microsoft|linkedin|pinterest|snap|amazon")
_ALL = ("", "All")


def without_repeated_spend(cells: ReportCells, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with spend counted once, where they are segmented by the kind of conversion.

    Spend that such rows repeat stays on one of them. Where it is on a row of its own that has all
    the conversions too, that row's are dropped.
    """
    actions = cells.named(*headers.ACTION)
    if not actions:
        return rows
    rows = rows.copy()
    has_action = (cells.texts[actions] != "").any(axis="columns")
    others = [at for at in _label_positions(cells) if at not in actions]
    groups = _groups(rows, cells.texts[others])
    spend = rows["spend"].mask(has_action & rows["problem"].isna() & rows["spend"].isna(), 0.0)
    is_repeated = spend.where(spend > 0).groupby(groups).transform("nunique") == 1
    repeats = pd.DataFrame({"group": groups, "spend": spend}).duplicated()
    rows["spend"] = spend.mask(is_repeated & repeats, 0.0)
    is_parent = ~has_action & has_action.groupby(groups).transform("any")
    for column in rows.columns.intersection(["attributed", "conversions"]):
        rows[column] = rows[column].mask(is_parent, 0.0)
    return rows


def find_subtotals(cells: ReportCells, rows: pd.DataFrame) -> pd.Series:
    """Marks the rows that say `All`, or nothing, for an ad or segment, and sum those that do."""
    is_subtotal = pd.Series(False, index=rows.index)
    positions = cells.named(*headers.AD_SET, *headers.AD, *headers.SEGMENT)
    if "period" in cells.positions:
        is_subtotal |= cells.texts.loc[rows.index, cells.positions["period"]] == "All"
    texts = cells.texts.loc[rows.index, positions]
    is_open = texts.isin(_ALL)
    for pattern in is_open[is_open.any(axis="columns")].drop_duplicates().to_numpy():
        has_pattern = (is_open == pattern).all(axis="columns")
        # The finest rows are those that leave open only what every row does.
        is_finest = (is_open == is_open.all()).all(axis="columns") & ~has_pattern
        groups = _groups(rows, texts.loc[:, ~pattern])
        below = rows["spend"].where(is_finest).groupby(groups).transform("sum")
        is_sum = np.isclose(rows["spend"], below, rtol=1e-3, atol=0.02) & (below > 0)
        is_subtotal |= has_pattern & is_sum
    return is_subtotal


def mark_repeats(cells: ReportCells, rows: pd.DataFrame, request: ReportRequest) -> pd.DataFrame:
    """Adds `is_copy` and `is_conflict`, for rows that nothing shows to be different ads."""
    if request.sums_repeats:
        return rows.assign(is_copy=False, is_conflict=False)
    _require_one_vendor(cells, rows, request)
    texts = cells.texts.loc[rows.index]
    is_copy = texts.duplicated()
    groups = _groups(rows, texts[_label_positions(cells)])
    if cells.named(*headers.AD, *headers.AD_SET):
        # Two ads may have one name, but hardly one spend as well.
        groups = _groups(rows, pd.DataFrame({"group": groups, "spend": rows["spend"]}))
        is_judged = rows["spend"] > 0
    else:
        is_judged = (rows["spend"] != 0) | (rows["attributed"] != 0)
    is_judged &= ~is_copy & rows["problem"].isna()
    is_conflict = is_judged & (is_judged.groupby(groups).transform("sum") > 1)
    return rows.assign(is_copy=is_copy, is_conflict=is_conflict)


def ad_names(cells: ReportCells, rows: pd.DataFrame) -> pd.Series | None:
    """The ad set, or else the ad, of each row, if the report has such a column."""
    positions = cells.named(*headers.AD_SET, *headers.AD)
    return cells.texts.loc[rows.index, positions[0]] if positions else None


def _label_positions(cells: ReportCells) -> list[int]:
    """The columns that may tell a campaign's rows apart: ids and labels, but no measures."""
    usual = cells.named(*headers.AD_SET, *headers.AD, *headers.SEGMENT, *headers.ACTION)
    amounts = [cells.positions.get(role) for role in ("spend", "attributed", "conversions")]
    positions = []
    for at, name in enumerate(cells.header):
        if at in usual or _ID.search(name):
            positions.append(at)
        elif at not in amounts and not _CHANGING.search(name):
            is_number = cells.texts[at].drop_duplicates().str.fullmatch(_NUMBER)
            positions += [] if is_number.all() else [at]
    return positions


def _groups(rows: pd.DataFrame, labels: pd.DataFrame) -> pd.Series:
    """Numbers the rows alike if they have the same campaign, period and labels."""
    keys = [rows[column] for column in _KEY] + [values for _, values in labels.items()]
    return rows.groupby(keys, dropna=False, sort=False).ngroup()


def _require_one_vendor(cells: ReportCells, rows: pd.DataFrame, request: ReportRequest) -> None:
    """Refuses a file of several platforms' rows in which two use the same name for a campaign."""
    for at in cells.named(*headers.VENDOR):
        texts = cells.texts.loc[rows.index, at].str.casefold()
        vendors = texts.str.extract(f"({_VENDORS.pattern})")[0].replace("facebook", "meta")
        counts = vendors.groupby(rows["campaign_id"]).nunique()
        if (counts > 1).any():
            names = [cells.header[position] for position in (at, *cells.campaign_positions)]
            raise DataError(
                f"{rows['file'].iloc[0]}: campaign {counts.idxmax()!r} is on several platforms in "
                f"column {cells.header[at]!r}. To keep them apart, set "
                f'{request.setting(f"campaign = {names}")}; to add them up, repeated_rows = "sum".'
            )
