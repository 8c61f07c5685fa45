"""Recognises ad platforms' reports by their columns, and guesses a `[platform]` for each."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import find_arms
from liftloop.readers.guessing.estimates import guess_estimates
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.tables import GuessedSource, Table, combine
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name
from liftloop.readers.reports import headers
from liftloop.readers.reports.currencies import without_currency
from liftloop.readers.reports.dating import usual_date_column
from liftloop.readers.reports.periods import periods_in_title
from liftloop.schemas.config.platform import kind_by_name

_NAMES = (*headers.CAMPAIGN, *headers.AD_SET, *headers.AD)
_VALUES = (*headers.VALUE, "attributed", "revenue", "sales")
_GOOGLE_COLUMNS = ("impr.", "campaign status", "conv. value", "conv. rate", "cost / conv.")
_SEGMENT_OR_ACCOUNT = ("device", "account.*")


class ReportFiles(NamedTuple):
    """The downloads of one platform.

    Attributes:
        name: `google`, `meta`, or else after the first file.
        table: The files.
        is_export: Whether they are known as a platform's own, and not just by plain names.
    """

    name: str
    table: Table
    is_export: bool

    @property
    def header(self) -> list[str]:
        """The columns that all the files have, whatever currency their names end in."""
        first, *others = (sample.table.header for sample in self.table.samples)
        return [name for name in first if all(headers.is_named(name, other) for other in others)]

    def result_column(self, kind: str) -> str | None:
        """The column with the `count` of attributed conversions, or with their `value`."""
        chosen = self.table.sample.chosen.get("outcome")
        if chosen and (kind_by_name(chosen) or "value") == kind:
            return chosen
        numbers = self.table.sample.numbers
        header = self.header
        names = headers.COUNT if kind == "count" else _VALUES
        found = [header[at] for at in headers.positions_of(names, header)]
        filled = [
            column
            for column in found
            if column in self.table.sample.text
            and (column not in numbers or self.table.sample.zero_share(column) < 1)
        ]
        return next(iter(filled or (found if kind == "count" else [])), None)


def find_reports(tables: list[Table]) -> list[ReportFiles]:
    """The tables that are platforms' reports, those of one platform together."""
    groups: dict[tuple[str, ...], list[Table]] = defaultdict(list)
    for table in tables:
        header = table.sample.table.header
        campaign = headers.first_named(_NAMES, header)
        spend = headers.first_named(headers.SPEND, header)
        if campaign is None or spend is None:
            continue
        if vendor := _vendor_of(table, spend):
            groups[vendor, fold_name(campaign), without_currency(spend)].append(table)
        elif _is_plain_report(table):
            groups["", _file_word(table), *sorted(map(without_currency, header))].append(table)
    return [
        ReportFiles(vendor or name, combine(group), is_export=bool(vendor))
        for (vendor, name, *_), group in groups.items()
    ]


def _vendor_of(table: Table, spend: str) -> str | None:
    raw = table.sample.table
    if headers.is_named(spend, headers.META_SPEND):
        return "meta"
    looks_like_google = periods_in_title(raw.titles) or headers.first_named(
        _GOOGLE_COLUMNS, raw.header
    )
    return "google" if looks_like_google and headers.is_named(spend, headers.GOOGLE_SPEND) else None


def _is_plain_report(table: Table) -> bool:
    """Whether a table of campaigns and spend has results and dates, and no people or arms."""
    sample = table.sample
    header = sample.table.header
    is_dated = (
        "date" in sample.chosen
        or usual_date_column(header)
        or headers.period_columns(header)
        or periods_in_title(sample.table.titles)
    )
    has_results = headers.first_named((*_VALUES, *headers.COUNT), header)
    has_people = any(
        is_named(column, vocabulary.UNIT) and not is_named(column, _SEGMENT_OR_ACCOUNT)
        for column in header
    )
    if not is_dated or has_people or not (has_results or "outcome" in sample.chosen):
        return False
    is_other = {"unit", "arm"} & sample.chosen.keys() or guess_estimates(ColumnPool(sample))
    return not is_other and not find_arms(ColumnPool(sample))


def _file_word(table: Table) -> str:
    """The first word of a file's name, which its other downloads are likely to share."""
    word = re.search("[a-z]{2,}", Path(table.name).name.split(".")[0].casefold())
    return word[0] if word else "report"


def usable_reports(reports: list[ReportFiles], warnings: list[str]) -> list[ReportFiles]:
    """Leaves out reports with no results, and a second layout of a platform, with warnings."""
    usable: dict[str, ReportFiles] = {}
    by_campaign_first = sorted(
        reports, key=lambda report: not headers.first_named(headers.CAMPAIGN, report.header)
    )
    for report in by_campaign_first:
        if not (report.result_column("count") or report.result_column("value")):
            warnings.append(
                f"{report.table.name} was not used: it looks like a platform's report, but has no "
                "column of conversions or of their value. Add one to the download, or pass "
                "--outcome."
            )
        elif report.name in usable:
            warnings.append(
                f"{report.table.name} was not used: it has other columns than "
                f"{usable[report.name].table.name}, and may hold the same spend. If it does not, "
                "add a [platform.NAME] for it."
            )
        else:
            usable[report.name] = report
    return list(usable.values())


def guess_platform(report: ReportFiles, kind: str, section: str) -> GuessedSource:
    """Reads a report as `section`, with an attributed `count` or `value` if it has that kind."""
    header = report.header
    count = report.result_column("count")
    value = report.result_column("value")
    attributed = (value or count) if kind == "value" else (count or value)
    campaign = headers.first_named(_NAMES, header)
    assert campaign is not None
    assert attributed is not None

    guess = Guess(section=section)
    if section == "platform" and report.is_export:
        guess.keys["name"] = report.name
    guess.keys["campaign"] = campaign
    guess.keys |= _date_keys(report)
    guess.keys["spend"] = headers.first_named(headers.SPEND, header)
    guess.keys["attributed"] = attributed
    guess.keys["attributed_is"] = "value" if attributed == value else "count"
    guess.notes["attributed_is"] = '"count" of conversions, or their "value"'
    if attributed == value and count and not headers.is_named(count, headers.RESULTS):
        guess.keys["conversions"] = count
    attributes = [headers.first_named(headers.CAMPAIGN_TYPE, header)]
    if not report.is_export:
        attributes += [headers.first_named([name], header) for name in ("platform", "channel")]
    guess.keys["attributes"] = [column for column in attributes if column]
    guess.drop_unset_keys()

    if not headers.is_named(campaign, headers.CAMPAIGN):
        guess.warnings.append(
            f"It names no campaigns, so each {campaign} stands for one. To change that, add the "
            "campaign's name to the download."
        )
    if kind_by_name(attributed) is None:
        guess.warnings.append(f"Check attributed_is: {attributed} is taken to be money.")
    return GuessedSource(guess, report.table)


def _date_keys(report: ReportFiles) -> dict[str, str]:
    header = report.header
    if column := report.table.sample.chosen.get("date") or usual_date_column(header):
        return {"date": column}
    pair = headers.period_columns(header)
    return {"start": pair[0], "end": pair[1]} if pair else {}
