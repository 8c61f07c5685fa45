"""Reads guessed platforms as a run would, to learn their days and what a run would refuse."""

from datetime import date, timedelta
from itertools import combinations
from pathlib import Path

import pandas as pd

from liftloop.errors import LiftloopError
from liftloop.readers.formats.opening import open_table
from liftloop.readers.guessing.tables import GuessedSource
from liftloop.readers.locations.inputs import LocalFile
from liftloop.readers.locations.locate import find_files
from liftloop.readers.locations.paths import partitions_of
from liftloop.readers.reports.currencies import may_be_same_currency
from liftloop.readers.reports.reading import read_report
from liftloop.readers.reports.request import ReportRequest
from liftloop.readers.request import Field
from liftloop.schemas.config.platform import Platform
from liftloop.schemas.rounds import first_day_of, last_complete_round

_COLUMNS = ["campaign_id", "first_day", "last_day", "currency", "result"]


def try_reading(source: GuessedSource, project: Path) -> pd.DataFrame:
    """A platform's rows. Its guess gains a warning for each file that cannot be read.

    It also sets the source's `days`: for each row, one that lies in the row's round.
    """
    guess = source.guess
    section = Platform(path=source.table.name, **guess.keys | {"attributes": []})
    options = source.table.samples[0].options
    request = ReportRequest(
        section=guess.section,
        fields=tuple(
            Field(column.role, column.name, column.kind)
            for column in section.columns()
            if column.kind != "feature" and column.kind != "id"
        ),
        encoding=options.get("encoding"),
        decimal=options.get("decimal"),
    )
    frames = []
    for path in source.table.paths:
        for file in find_files(path, project.resolve()):
            assert isinstance(file, LocalFile)
            try:
                table = open_table(file.path, file.name, request, partitions_of(file.name))
                report = read_report(table, file.name, request) if table else None
            except LiftloopError as error:
                guess.warnings.append(f"{error} Then check start in [project].")
                continue
            if report:
                frames.append(report.rows.select(_COLUMNS).to_pandas())
    rows = pd.concat(frames) if frames else pd.DataFrame(columns=_COLUMNS)
    periods = rows[["first_day", "last_day"]].dropna().drop_duplicates().to_numpy()
    source.days = {_day_in_round(first, last) for first, last in periods}
    return rows


def _day_in_round(first: date, last: date) -> date:
    """A period's last day, or the last complete week's if it runs on into the week under way."""
    last_sunday = first_day_of(last_complete_round("UTC"), 0) + timedelta(days=6)
    return last_sunday if first <= last_sunday < last <= last_sunday + timedelta(weeks=1) else last


def refusals_ahead(rows: pd.DataFrame) -> list[str]:
    """Warnings of what a run will refuse in the rows of all platforms."""
    warnings = []
    currencies = sorted(rows["currency"].dropna().unique())
    if not all(may_be_same_currency(*pair) for pair in combinations(currencies, 2)):
        warnings.append(
            f"The reports mix the currencies {' and '.join(currencies)}, which a run refuses. "
            "Download or convert them in one, or give each a project of its own."
        )
    results = sorted(rows["result"].dropna().unique())
    if len(results) > 1:
        warnings.append(
            f"The reports mix kinds of result ({', '.join(results)}), which a run refuses. Add a "
            "column such as Purchases to the download, and name it as attributed."
        )
    return warnings
