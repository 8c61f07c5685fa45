"""Where the rows of the source files went, over all rounds.

A file gains rows of later weeks without restating any round, so no manifest can hold this. The
last command's count lies beside the history, and is no part of it.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from liftloop.warehouse.store import Store

_FILE_NAME = "inventory.json"
_MOST_NOTICES = 5
_DATE_STUDIES = " To use a study, give it a `date` in an open round: the day it was reported."


@dataclass(frozen=True)
class FileRows:
    """One file that a source matches.

    Attributes:
        source: The source.
        file: Its path.
        is_standing: Whether every round reads its rows again.
        is_opened: False if its name puts it outside the rounds, and it is too large or broken to
            count. Its rows are then unknown.
        before: Its rows from before those that the first round takes.
        within: Those that some round takes.
        after: Those of later weeks than the last round.
        left_out: Those of `within` that no round judges: totals, and rows that were replaced.
        moved: Those that the time zone puts in another week than their written date is in.
        first: The first week in which it has rows, if they are dated.
        last: The last such week.
        notices: What the user should know of how it was read.
    """

    source: str
    file: str
    is_standing: bool = False
    is_opened: bool = True
    before: int = 0
    within: int = 0
    after: int = 0
    left_out: int = 0
    moved: int = 0
    first: str | None = None
    last: str | None = None
    notices: list[str] = field(default_factory=list)


class SourceRows(NamedTuple):
    """A source's `rows`, and the five ways in which they went."""

    source: str
    rows: int
    used: int
    quarantined: int
    filtered: int
    before_start: int
    after_last_round: int


@dataclass(frozen=True)
class Inventory:
    """The files of a project, counted against its rounds from `start` to `last`.

    Attributes:
        start: The first round.
        last: The last one.
        timezone: The project's.
        stops_at_end: Whether `last` is `[project] end`, so that later rows would never be read.
        files: Each file. Queries have none.
        counts: By source, the sums of `rows_used`, `rows_quarantined` and `rows_filtered`.
        closed: The last round that is closed under `[retention]`, or "".
    """

    start: str
    last: str
    timezone: str
    stops_at_end: bool
    files: list[FileRows]
    counts: dict[str, dict[str, int]]
    closed: str = ""

    def by_source(self) -> list[SourceRows]:
        """A row for each source, and for each kind of built rows."""
        table = []
        for source in dict.fromkeys([*self.counts, *(file.source for file in self.files)]):
            files = [file for file in self.files if file.source == source]
            counts = Counter(self.counts.get(source, {}))
            counts["rows_filtered"] += sum(file.left_out for file in files)
            judged = counts["rows_used"], counts["rows_quarantined"], counts["rows_filtered"]
            outside = sum(file.before for file in files), sum(file.after for file in files)
            rows = max(sum(judged), sum(file.within for file in files)) + sum(outside)
            table.append(SourceRows(source, rows, *judged, *outside))
        return table

    def notes(self) -> list[str]:
        """Says in words which rows no round takes, which moved, and how files were read."""
        notes = []
        for source in dict.fromkeys(file.source for file in self.files):
            notes += self._notes_on(source, [file for file in self.files if file.source == source])
        notices = [notice for file in self.files for notice in file.notices]
        notices.sort(key=lambda notice: not notice.startswith("Warning"))
        if len(notices) > _MOST_NOTICES:
            notices[_MOST_NOTICES:] = [f"There are {len(notices) - _MOST_NOTICES:,} more notices."]
        return notes + notices

    def _notes_on(self, source: str, files: list[FileRows]) -> list[str]:
        notes = []
        early = [file for file in files if file.before]
        if early:
            first = min(early, key=lambda file: file.first or "")
            count = f"{sum(file.before for file in early):,} rows of [{source}]"
            since = f"from {first.first} on, as in {first.file}"
            if source == "events":
                notes.append(f"{count} are older than the lookback ({since}), and are not used.")
            else:
                notes.append(
                    f"Warning: {count} are from before the first round, {self.start} ({since}), "
                    "and are not used. To use them, move `start` in [project]."
                )
        if late := [file for file in files if file.after]:
            last = max(late, key=lambda file: file.last or "")
            note = (
                f"{sum(file.after for file in late):,} rows of [{source}] are from after "
                f"{self.last} (up to {last.last}, as in {last.file}), and are not used"
            )
            if self.stops_at_end:
                notes.append(f"Warning: {note}. To use them, move or remove `end` in [project].")
            else:
                notes.append(f"{note} until their rounds are run.")
        judged = sum(self.counts.get(source, {}).values())
        unread = sum(file.within - file.left_out for file in files if not file.is_standing) - judged
        if self.closed and unread > 0:
            notes.append(
                f"Warning: {unread:,} rows of [{source}] came too late, and are not used: rounds "
                f"up to {self.closed} are closed under [retention]."
                + (_DATE_STUDIES if source == "estimates" else "")
            )
        if moved := sum(file.moved for file in files):
            notes.append(
                f"{moved:,} rows of [{source}] fall in another week in the time zone "
                f"{self.timezone} than their written dates do."
            )
        if closed := [file.file for file in files if not file.is_opened]:
            notes.append(
                f"{len(closed):,} file(s) of [{source}], such as {closed[0]}, are named after "
                f"weeks outside {self.start} to {self.last}, and were not read."
            )
        return notes


def sum_counts(
    row_counts: Iterable[Mapping[str, Any]], standing: Sequence[str]
) -> dict[str, dict[str, int]]:
    """Adds up rows of `row_counts`, oldest first. Of a `standing` source, only the last counts."""
    sums: dict[str, Counter[str]] = {}
    for row in row_counts:
        total = sums.setdefault(row["source"], Counter())
        if row["source"] in standing:
            total.clear()
        total.update(
            {name: row[name] for name in ("rows_used", "rows_quarantined", "rows_filtered")}
        )
    return {source: dict(total) for source, total in sums.items()}


def save_inventory(store: Store, inventory: Inventory) -> None:
    """Keeps the count for the summary and the report."""
    store.write_text(store.root / _FILE_NAME, json.dumps(asdict(inventory)))


def load_inventory(store: Store, round_id: str) -> Inventory | None:
    """The count that the last command left, if it went up to this round."""
    try:
        values = json.loads((store.root / _FILE_NAME).read_bytes())
        inventory = Inventory(**values | {"files": [FileRows(**file) for file in values["files"]]})
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return inventory if inventory.last == round_id else None
