"""Finds rows of platforms' reports that cannot be added up or compared.

Throughout, `earlier` is `platform_campaigns` of the round before, or None.
"""

from datetime import date, timedelta
from itertools import combinations
from typing import Any, NamedTuple

import pandas as pd

from liftloop.readers.reports.currencies import may_be_same_currency


class _Period(NamedTuple):
    first: date
    last: date
    place: str

    def __str__(self) -> str:
        days = str(self.first) if self.first == self.last else f"{self.first} to {self.last}"
        return f"{days} ({self.place})"


def overlaps(rows: pd.DataFrame, earlier: pd.DataFrame | None) -> list[str | None]:
    """For each of one platform's rows, the words for another period that shares a day with it.

    Rows with the very same period are a campaign's ads or segments, and do not count.
    """
    key = ["campaign_id", "first_day", "last_day"]
    latest: dict[str, _Period] = {}
    if earlier is not None:
        for campaign, first, last in earlier[key].to_numpy():
            latest[campaign] = _Period(first, last, "an earlier round")
    found = {}
    periods = rows[rows["problem"].isna()].dropna(subset=key).drop_duplicates(key).sort_values(key)
    for campaign, first, last, file, row in periods[[*key, "file", "row"]].to_numpy():
        if last < first:
            continue
        before = latest.get(campaign)
        if before and first <= before.last:
            found[campaign, first, last] = f"{campaign} has {first} to {last} here, and {before}"
        if not before or last > before.last:
            latest[campaign] = _Period(first, last, f"{file}, row {row}")
    return [found.get(tuple(period)) for period in rows[key].to_numpy()]


def weeks_read_as_days(source: str, rows: pd.DataFrame, earlier: pd.DataFrame | None) -> str | None:
    """Says so if a platform has a single day, a week after its last. No one file shows that."""
    days = {*rows["first_day"], *rows["last_day"]}
    if earlier is None or earlier.empty or len(days) != 1:
        return None
    (day,) = days
    before = day - timedelta(weeks=1)
    if not earlier["first_day"].max() == earlier["last_day"].max() == before:
        return None
    return (
        f"[{source}] has rows for {before} and {day} ({rows['file'].iloc[0]}) and none between, so "
        'its dates may stand for weeks. Set date_is to "week", "week_end" or "day".'
    )


def disagreements(rows: pd.DataFrame, earlier: pd.DataFrame | None) -> list[str]:
    """Why a round's clean rows of all platforms cannot go with each other or with earlier ones."""
    seen = rows.assign(place=rows["file"] + ", row " + rows["row"].astype(str)).astype(object)
    if earlier is not None:
        seen = pd.concat([earlier.assign(place="an earlier round").astype(object), seen])
    found = (_mixed_currencies(seen), _mixed_results(seen), _shared_name(seen))
    return [problem for problem in found if problem]


def _first_of_each(seen: pd.DataFrame, column: str) -> list[Any]:
    return list(seen.dropna(subset=column).drop_duplicates(column).itertuples())


def _mixed_currencies(seen: pd.DataFrame) -> str | None:
    for one, other in combinations(_first_of_each(seen, "currency"), 2):
        if not may_be_same_currency(one.currency, other.currency):
            return (
                f"The reports mix currencies: [{one.source}] has {one.currency} ({one.place}) and "
                f"[{other.source}] has {other.currency} ({other.place}). liftloop converts none. "
                "Download or convert them in one currency, or give each a project of its own."
            )
    return None


def _mixed_results(seen: pd.DataFrame) -> str | None:
    kinds = _first_of_each(seen, "result")
    if len(kinds) < 2:
        return None
    one, other = kinds[:2]
    return (
        f"The reports mix kinds of result: [{one.source}] counts {one.result} ({one.place}) and "
        f"[{other.source}] counts {other.result} ({other.place}). Name as attributed a column "
        'that means the same for every campaign, such as "Purchases".'
    )


def _shared_name(seen: pd.DataFrame) -> str | None:
    homes = seen.drop_duplicates(["campaign_id", "source"])
    shared = homes[homes.duplicated("campaign_id", keep=False)]
    if shared.empty:
        return None
    campaign = shared["campaign_id"].iloc[0]
    one, other = list(shared.loc[shared["campaign_id"] == campaign, "source"])[:2]
    prefix = other.removeprefix("platform.") + "/"
    return (
        f"[{one}] and [{other}] both have a campaign {campaign!r}, and they would be taken for "
        f'one. Set prefix = "{prefix}" under [{other}], and use the longer ids in other sources.'
    )
