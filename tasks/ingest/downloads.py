"""Puts the downloads of one platform's report together, and cuts their rows into rounds.

Unlike other sources' files, these cannot be cut one by one: a later download replaces rows of an
earlier one. Reports are small, so all of them are held in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd
import pyarrow as pa

from liftloop.readers.reports.reading import DOWNLOAD_COLUMNS
from liftloop.readers.reports.revisions import Download, find_replaced
from liftloop.readers.slices import UNDATED, SliceRange
from liftloop.schemas.config.project import ProjectSettings
from liftloop.schemas.manifest import digest
from liftloop.schemas.rounds import last_complete_round, round_of
from liftloop.tasks.ingest.cache import ParsedInput
from liftloop.warehouse.store import Store

WHOLE_FILE = SliceRange(UNDATED, UNDATED)
_MOST_REMEMBERED = 16


@dataclass(frozen=True)
class CutDownload:
    """What rounds take of one file.

    Attributes:
        download: All its rows but the totals.
        rows: Those that no later download replaces.
        rounds: The round of each of them.
    """

    download: Download
    rows: pa.Table
    rounds: pd.Series

    def rows_of(self, round_id: str) -> pa.Table:
        """Its rows of one round."""
        return self.rows.filter((self.rounds == round_id).to_numpy(bool))


# Every round asks about the same files, so the answers are kept by a hash of all that they rest on.
_remembered: dict[str, dict[str, CutDownload]] = {}


def cut_downloads(
    files: Sequence[ParsedInput], section: str, project: ProjectSettings, store: Store
) -> dict[str, CutDownload]:
    """By name, what rounds take of each of a platform's files that has rows."""
    parts = {file.input.name: part for file in files for part in file.parts(WHOLE_FILE)}
    last_complete = last_complete_round(project.timezone, first_weekday=project.first_weekday)
    hashes = {name: part.sha256 for name, part in parts.items()}
    key = digest([hashes, project.model_dump(), last_complete])
    if cut := _remembered.get(key):
        return cut

    tables = {name: store.get(part) for name, part in parts.items()}
    downloads = [
        Download(name, table.to_pandas(date_as_object=False)) for name, table in tables.items()
    ]
    replaced = find_replaced(downloads, section)
    cut = {}
    for download in downloads:
        stands = ~replaced[download.name].to_numpy()
        rows = tables[download.name].drop_columns(DOWNLOAD_COLUMNS).filter(stands)
        rounds = _rounds_of(download.rows, project, last_complete)[stands]
        cut[download.name] = CutDownload(download, rows, rounds)
    if len(_remembered) >= _MOST_REMEMBERED:
        _remembered.clear()
    _remembered[key] = cut
    return cut


def round_of_period(first: date, last: date, project: ProjectSettings, last_complete: str) -> str:
    """The round of a period's last day.

    A period that runs from a complete week into the one under way, as "last 30 days" does, need
    not wait: until that week is over, it belongs to the last complete one.
    """
    weekday = project.first_weekday
    is_under_way = round_of(last - timedelta(weeks=1), weekday) == last_complete
    if is_under_way and max(round_of(first, weekday), project.start) <= last_complete:
        return last_complete
    return round_of(last, weekday)


def _rounds_of(rows: pd.DataFrame, project: ProjectSettings, last_complete: str) -> pd.Series:
    """Each row's round. One with no date takes that of a neighbour, within the project's rounds."""
    rounds = pd.Series(None, rows.index, object)
    for (first, last), index in rows.groupby(["first_day", "last_day"]).groups.items():
        rounds[index] = round_of_period(first.date(), last.date(), project, last_complete)
    neighbours = rounds.ffill().bfill().map(lambda near: max(near, project.start))
    if end := project.end:
        neighbours = neighbours.map(lambda near: min(near, end))
    return rounds.fillna(neighbours)
