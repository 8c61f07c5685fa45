"""Decides between downloads that hold the same days of a campaign: the later one wins.

Which is later is told from their rows and names alone, as copying a file changes its times.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import combinations

import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.reports.periods import Period

_KEY = ["campaign_id", "first_day", "last_day"]
_DAY_IN_NAME = re.compile(r"(?<!\d)(20\d\d)([-_.]?)(\d\d)\2(\d\d)(?!\d)")
_WEEK_IN_NAME = re.compile(r"(20\d\d)-W(\d\d)")
_COPY_NUMBER = re.compile(r"(?: ?\((\d+)\)|[-_ ]v(\d+))(?=(?:\.\w+)*$)")
_TELLING_AMOUNTS = 3  # so many equal amounts with cents are no coincidence
_SPEND_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Download:
    """One file of a report.

    Attributes:
        name: Its path.
        rows: Its rows as `reading` gives them, with days as timestamps.
    """

    name: str
    rows: pd.DataFrame

    @cached_property
    def span(self) -> Period:
        """The days that it covers."""
        first = self.rows.iloc[0]
        return Period(first["covers_from"].date(), first["covers_to"].date())

    @cached_property
    def named_day(self) -> date | None:
        """The latest day in its path. A week stands for its Sunday."""
        days = []
        for year, _, month, day in _DAY_IN_NAME.findall(self.name):
            with suppress(ValueError):
                days.append(date(int(year), int(month), int(day)))
        for year, week in _WEEK_IN_NAME.findall(self.name):
            with suppress(ValueError):
                days.append(date.fromisocalendar(int(year), int(week), 7))
        return max(days, default=None)

    @property
    def copy_number(self) -> int:
        """The number in a name such as `report (2).csv` or `report_v2.csv`, or 0."""
        found = _COPY_NUMBER.search(self.name)
        return int(found[1] or found[2]) if found else 0

    @property
    def earliest_day(self) -> date:
        """The first day on which it can have been made."""
        return max(self.span.last, self.named_day or date.min)

    def covers(self, rows: pd.DataFrame) -> pd.Series:
        """Marks the rows whose days all lie within its span."""
        first, last = map(pd.Timestamp, self.span)
        return (rows["first_day"] >= first) & (rows["last_day"] <= last)


def find_replaced(downloads: Sequence[Download], section: str) -> dict[str, pd.Series]:
    """Marks, for each download by name, the rows that a later one replaces.

    Raises:
        DataError: Two differ on the same days, and it is not clear that one revises the other.
    """
    marks = {each.name: pd.Series(False, each.rows.index) for each in downloads}
    in_order = sorted(
        downloads,
        key=lambda each: (
            each.earliest_day,
            each.named_day or date.min,
            each.copy_number,
            -each.span.first.toordinal(),
            each.name,
        ),
    )
    doubts = []
    for earlier, later in combinations(in_order, 2):
        if earlier.span.last < later.span.first or later.span.last < earlier.span.first:
            continue
        is_replaced = replaced_by(earlier.rows, later)
        if not is_replaced.any():
            continue
        _require_same_ads(earlier, later, is_replaced, section)
        if _is_known_to_precede(earlier, later):
            marks[earlier.name] |= is_replaced
        else:
            doubts.append((earlier, later, is_replaced))
    # A doubt is idle where a third download replaces the rows in any case.
    for earlier, later, is_replaced in doubts:
        _require_same_numbers(earlier, later, is_replaced & ~marks[earlier.name], section)
        marks[earlier.name] |= is_replaced
    return marks


def replaced_by(rows: pd.DataFrame, later: Download) -> pd.Series:
    """Marks the rows for whose campaign and days a later download has rows of its own.

    A row stays if the download has only some of its days, or has them only within a period that
    starts earlier. Validation refuses such overlaps.
    """
    is_replaced = pd.Series(False, rows.index)
    old = rows[later.covers(rows)].dropna(subset=_KEY)
    new = later.rows.dropna(subset=_KEY)
    if old.empty or new.empty:
        return is_replaced
    old = old.assign(campaign_id=old["campaign_id"].replace(_renames(old, new)))
    is_touched = _last_day_of_row_starting_by(old, old["last_day"], new) >= old["first_day"]
    day_before = old["first_day"] - pd.Timedelta(days=1)
    is_straddled = _last_day_of_row_starting_by(old, day_before, new) >= old["first_day"]
    is_replaced[old.index] = is_touched & ~is_straddled
    return is_replaced


def _last_day_of_row_starting_by(old: pd.DataFrame, by: pd.Series, new: pd.DataFrame) -> pd.Series:
    """For each old row, the end of its campaign's last new period that starts by a day."""
    types = {"campaign_id": object, "first_day": "datetime64[s]"}
    asked = old[["campaign_id"]].assign(first_day=by).astype(types).sort_values("first_day")
    periods = new[_KEY].astype(types).sort_values(["first_day", "last_day"])
    found = pd.merge_asof(asked, periods, on="first_day", by="campaign_id")
    return found["last_day"].set_axis(asked.index).loc[old.index]


def _sums(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return rows[~rows["is_copy"]].groupby(_KEY)[columns].sum().round(2)


def _renames(old: pd.DataFrame, new: pd.DataFrame) -> dict[str, str]:
    """The new name of each campaign that is gone while another has come with its very spend."""
    is_gone = ~old["campaign_id"].isin(new["campaign_id"])
    if not is_gone.any():
        return {}
    gone = _sums(old[is_gone], ["spend"]).query("spend > 0").reset_index()
    come = _sums(new[~new["campaign_id"].isin(old["campaign_id"])], ["spend"]).reset_index()
    matches = gone.merge(come, on=["first_day", "last_day", "spend"], suffixes=("", "_now"))
    period_counts = gone["campaign_id"].value_counts()
    is_same_report = not is_gone.all()
    renames = {}
    for (name, name_now), spend in matches.groupby(["campaign_id", "campaign_id_now"])["spend"]:
        telling = spend[spend % 1 != 0].nunique()
        if is_same_report:
            is_telling = telling > 0 or spend.nunique() > 1
        else:
            is_telling = telling >= _TELLING_AMOUNTS
        if is_telling and 2 * len(spend) >= period_counts[name]:
            renames[name] = name_now
    return renames


def _is_known_to_precede(earlier: Download, later: Download) -> bool:
    """Whether names or spans show that two downloads were made in the order given."""
    if earlier.named_day and later.named_day and earlier.named_day != later.named_day:
        is_download_day = earlier.named_day >= earlier.span.last
        if earlier.named_day > later.named_day or is_download_day:
            return earlier.named_day < later.named_day
    is_numbered = _COPY_NUMBER.sub("", earlier.name) == _COPY_NUMBER.sub("", later.name)
    if is_numbered:
        return earlier.copy_number < later.copy_number
    if earlier.earliest_day == later.earliest_day:
        return False
    # Some days from the middle of another download may well have been fetched after it.
    return earlier.span.first <= later.span.first or later.earliest_day > later.span.last


def _require_same_numbers(
    earlier: Download, later: Download, is_replaced: pd.Series, section: str
) -> None:
    amounts = list(earlier.rows.columns.intersection(["spend", "attributed", "conversions"]))
    old = _sums(earlier.rows[is_replaced], amounts)
    differs = (old != _sums(later.rows, amounts).reindex(old.index)).any(axis="columns")
    if differs.any():
        campaign, first_day, _ = differs.idxmax()
        raise DataError(
            f"{earlier.name} and {later.name} differ on {campaign!r} from {first_day.date()}, and "
            "nothing shows which was downloaded later. Put the day of the download in each name, "
            f"as in report_2026-01-31.csv, or leave the older file out of [{section}] path."
        )


def _require_same_ads(
    earlier: Download, later: Download, is_replaced: pd.Series, section: str
) -> None:
    """Refuses files that divide a campaign's ads between them, as neither revises the other."""
    old = earlier.rows[is_replaced]
    new = later.rows.merge(old[_KEY].drop_duplicates())
    is_gone = ~old["ad"].isin(new["ad"])
    if old["ad"].isna().all() or new["ad"].isna().all() or not is_gone.any():
        return
    # Ads that were only renamed leave the spend as it was, but for a last day that was not over.
    old = old[old["campaign_id"].isin(new["campaign_id"])]
    before, now = old["spend"].sum(), new["spend"].sum()
    margin = _SPEND_TOLERANCE * before
    if now < before - margin or (is_gone.all() and now > before + margin):
        raise DataError(
            f"{earlier.name} and {later.name} hold different ads of a campaign for the same days, "
            f"with a spend of {before:,.2f} and {now:,.2f}. Give [{section}] all of a campaign's "
            "ads in one file."
        )
