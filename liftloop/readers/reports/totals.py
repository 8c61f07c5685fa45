"""Finds a report's rows of totals, wherever they stand, and holds the other rows to them.

A label such as `Total: Account` in a row with no campaign marks a total. One in the campaigns' own
column, or an empty name, may also be a campaign or a slip, and the sums decide.
"""

import math
import re

import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.reports.cells import ReportCells

_TOTAL = re.compile(
    r"(?:grand |overall )?(?:totals?|totale|totaal|gesamt(?:summe|ergebnis)?|summe|合計|合计|итого)"
    r"(?: general| général)?(?: ?[:：] ?(?P<scope>.*)| of \d+ \w+| \(.*\))?"
    r"|(?:total )?results from \d+ [\w ]+",
    re.IGNORECASE,
)
_ACCOUNT = re.compile(r"account|konto|cuenta|compte|conta")
# Totals of all the rows that were downloaded.
_ALL_ROWS = re.compile(r"(filtered |all (but removed |enabled )?)?(campaigns|ad groups|ads)|")
_CAMPAIGN_TYPE = re.compile(r"search|display|video|shopping|performance max|demand gen|app|smart")
_ROUNDING = 0.005  # of each row's spend
_RELATIVE_TOLERANCE = 1e-3


def find_totals(cells: ReportCells, rows: pd.DataFrame, notices: list[str]) -> pd.Series:
    """Marks the rows of totals.

    Args:
        cells: The report.
        rows: Its typed rows. Spend that is repeated for each kind of conversion is there once.
        notices: Gains a warning if the rows fall short of the account's total.

    Raises:
        DataError: The other rows do not add up to any of the totals.
    """
    labels = total_labels(cells, rows)
    is_labelled = labels.notna()
    if not is_labelled.any():
        return is_labelled
    is_sure = is_labelled & (
        (rows["campaign_id"].isna() & (labels != "")) | labels.map(_has_usual_scope)
    )
    doubtful = list(labels[is_labelled & ~is_sure].unique())
    readings = [
        is_sure | (is_labelled & ~labels.isin(campaigns))
        for campaigns in ([], *([label] for label in doubtful), doubtful)
    ]
    misfits = [_misfit(rows, labels, reading) for reading in readings]
    if min(misfits) <= _RELATIVE_TOLERANCE:
        return readings[misfits.index(min(misfits))]

    is_total = is_sure | _stands_like_a_total(rows, labels)
    is_legible = rows.loc[~is_total, "problem"].isna().all()
    if is_legible and (rows.loc[is_total, "spend"] > 0).any():
        _report_mismatch(rows, labels, is_total, notices)
    return is_total


def total_labels(cells: ReportCells, rows: pd.DataFrame) -> pd.Series:
    """Each row's word for a total, "" if it has no name at all, and else None."""
    labels = pd.Series(None, index=rows.index, dtype=object)
    is_nameless = rows["campaign_id"].isna()
    labels[is_nameless] = ""
    for position, texts in cells.texts.loc[rows.index].items():
        candidates = texts if position in cells.campaign_positions else texts[is_nameless]
        words = [text for text in candidates.unique() if _TOTAL.fullmatch(text)]
        found = candidates[candidates.isin(words)]
        labels[found.index] = found
    return labels


def _scope(label: str) -> str:
    found = _TOTAL.fullmatch(label)
    return (found["scope"] or "").casefold() if found else ""


def _has_usual_scope(label: object) -> bool:
    scope = _scope(label) if isinstance(label, str) else ""
    return bool(scope) and any(
        usual.fullmatch(scope) for usual in (_ACCOUNT, _ALL_ROWS, _CAMPAIGN_TYPE)
    )


def _stated_sums(totals: pd.DataFrame, labels: pd.Series) -> list[float]:
    """What the totals may say of the whole file. Those by day or segment add up to it."""
    spend = totals["spend"]
    by_label = spend.groupby(labels)
    by_dating = spend.groupby([labels, totals["first_day"].isna()]).sum()
    return [spend.sum(), *by_label.max(), *by_label.sum(), *by_dating]


def _misfit(rows: pd.DataFrame, labels: pd.Series, is_total: pd.Series) -> float:
    """By what share the other rows' spend misses the nearest total, beyond rounding."""
    if not is_total.any() or is_total.all():
        return math.inf
    spend = rows.loc[~is_total, "spend"]
    stated = pd.Series(_stated_sums(rows[is_total], labels[is_total]))
    gap = (stated - spend.sum()).abs().min()
    return max(gap - _ROUNDING * (len(spend) + 1), 0) / max(abs(spend.sum()), 1)


def _stands_like_a_total(rows: pd.DataFrame, labels: pd.Series) -> pd.Series:
    """Marks the labelled rows that have no date, or stand first or last with the most spend."""
    at_edge = rows.index.isin(rows.index[[0, -1]])
    is_largest = rows["spend"] > rows.loc[labels.isna(), "spend"].max()
    is_alone = labels.notna() & ~labels.duplicated(keep=False)
    has_no_scope = labels.map(lambda label: isinstance(label, str) and not _scope(label))
    is_undated = labels.notna() & rows["first_day"].isna() & ((labels != "") | is_largest)
    return is_undated | (at_edge & is_largest & is_alone & has_no_scope)


def _report_mismatch(
    rows: pd.DataFrame, labels: pd.Series, is_total: pd.Series, notices: list[str]
) -> None:
    """Refuses rows that miss their total. Only an account may have spent more than was listed."""
    found = rows.loc[~is_total, "spend"].sum()
    scopes = labels[is_total].map(_scope)
    for whole in (_ALL_ROWS, _ACCOUNT):
        totals = rows[is_total][scopes.str.fullmatch(whole.pattern)].query("spend > 0")
        if totals.empty:
            continue
        totals = totals[labels[totals.index] == labels[totals.index[0]]]
        undated = totals[totals["first_day"].isna()]
        totals = totals if undated.empty else undated
        stated = totals["spend"].sum()
        place = totals.iloc[0]
        complaint = (
            f"{place['file']}: its rows' spend adds up to {found:,.2f}, but its total (row "
            f"{place['row']}) is {stated:,.2f}."
        )
        if whole is _ACCOUNT and 0 < found < stated:
            notices.append(f"Warning: {complaint} The download leaves out some campaigns.")
            return
        cause = "Rows are missing, or a segment such as the conversion action hides the cost"
        if found > stated:
            cause = "Some spend is in it twice"
        raise DataError(
            f"{complaint} {cause}. Download it again with no segment but the day. If you changed "
            "its rows on purpose, delete the totals too."
        )
