"""The `events` stage: validates events and units, and stores them in the form that joins need.

A part of `event_rows` is sorted by `unit_hash`, so that a range of units is found without reading
the rest. Its columns are the local `day`, the instant `time`, whether the event is `timed` or has
only a day, an amount for each outcome, with ids `id_columns`, and for built logs the `unit_id`.
`lost_event_rows` has the quarantined events in the same form, so that their weight can be judged.
"""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.errors import DataError
from liftloop.schemas.columns import amount_column
from liftloop.schemas.config.events import Events
from liftloop.schemas.config.root import builds_logs
from liftloop.schemas.event_suites import event_rules, unit_rules
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.shared.parts import in_batches, load_parts, order_by_hash
from liftloop.tasks.validation.account import account_for_rows, refusal_message
from liftloop.tasks.validation.event_amounts import amounts_of, labels_in
from liftloop.tasks.validation.event_checks import check_conditions, check_days, check_units_named
from liftloop.tasks.validation.event_repeats import Repeats, find_repeats, id_columns
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.lost_events import report_lost_events, with_guessed_cells
from liftloop.tasks.validation.rows import require_distinct_files
from liftloop.tasks.validation.shuffle import unit_hashes
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.times_of_day import is_timed
from liftloop.tasks.validation.unit_lists import validate_unit_list

BATCH_ROWS = 1_000_000
_JUDGED = ("unit_id", "event_id", "file", "row", "problem")  # the columns that the rules need
_ROW_GROUP = 16_384  # the least that a search by unit reads of a part


class _Seen(NamedTuple):
    """Some events' tally, their labels in the columns of `where`, and the main ones by day."""

    tally: Tally
    labels: dict[str, set[str]]
    by_day: pd.Series


class _Judged(NamedTuple):
    """A batch's part of each output that it has rows for, and what was seen of it."""

    parts: dict[str, Artifact]
    seen: _Seen


@dataclass(frozen=True)
class _BatchJudge:
    """Judges batches of ingested events. It can be sent to a worker."""

    judge: Judge
    section: Events
    timezone: str
    first_day: datetime.date
    keeps_ids: bool

    def __call__(self, batch: tuple[list[Artifact], Repeats]) -> _Judged:
        """Judges the rows of some parts, given those that repeat an id, and stores them."""
        parts, repeats = batch
        rows = load_parts(self.judge.store, parts)
        amounts = amounts_of(self.section, rows)
        facts = {"lacks_value": amounts.lacks_value, "is_huge": amounts.largest > LARGEST}
        if self.section.id:
            amounts, id_facts = repeats.apply(amounts)
            facts |= id_facts
        judged = amounts.matches.any(axis=0) | rows["problem"].is_valid().to_numpy()
        wanted_rows = rows.select([name for name in _JUDGED if name in rows.column_names]).filter(
            judged
        )
        passed, tally = self.judge.screen(
            wanted_rows, {name: fact[judged] for name, fact in facts.items()}
        )
        tally.filtered = len(rows) - len(wanted_rows)

        hashes = unit_hashes(rows)
        columns = {
            "unit_hash": hashes,
            "day": rows["date"],
            "time": rows["time"],
            "timed": is_timed(rows, self.timezone),
            **{amount_column(index): amount for index, amount in enumerate(amounts.by_outcome)},
        }
        if self.keeps_ids:
            columns["unit_id"] = rows["unit_id"]
        if self.section.id:
            columns |= id_columns(rows, amounts)
        used = np.flatnonzero(judged)[passed]
        table = pa.table(columns)
        outputs = {"event_rows": table.take(used[order_by_hash(hashes[used])])}
        is_lost = judged & rows["unit_id"].is_valid().to_numpy()
        is_lost[used] = False
        if self.section.id:
            is_lost &= ~facts["repeats_id"] | facts["contradicts_id"]
        if is_lost.any():
            outputs["lost_event_rows"] = with_guessed_cells(table, self.first_day).filter(is_lost)
        days, counts = rows["date"].filter(amounts.matches[0]).drop_null().value_counts().flatten()
        seen = _Seen(
            tally=tally,
            labels=labels_in(self.section, rows),
            by_day=pd.Series(counts.to_numpy(), pd.Index(days.to_pylist(), dtype=object)),
        )
        store = self.judge.store
        stored = {name: store.put(own, _ROW_GROUP) for name, own in outputs.items() if len(own)}
        return _Judged(stored, seen)


@stage("events", version=1, skip=needs("events"))
def events(ctx: StageContext) -> None:
    """Writes `event_rows` and `unit_rows`, and refuses a round with too many bad ones."""
    problems = screen_events(ctx)
    if problems:
        raise DataError(refusal_message(ctx.round_id, problems))


def screen_events(ctx: StageContext) -> list[str]:
    """Writes the stage's outputs, and returns the reasons to stop the round."""
    section = ctx.config.events
    if section is None:
        return []
    tallies = {}
    labels: dict[str, set[str]] = {}
    by_day = pd.Series([], pd.Index([], dtype=object), dtype="int64")
    if ctx.parts("raw_events"):
        tallies["events"], labels, by_day = _validate_events(ctx, section)
    check_conditions(ctx, section, labels)
    check_days(ctx, by_day)
    check_units_named(ctx, tallies.get("events", Tally()))
    report_lost_events(ctx)
    if ctx.config.units and ctx.parts("raw_units"):
        rules = unit_rules(ctx.config.units)
        tallies["units"] = validate_unit_list(ctx, "units", rules, output="unit_rows", hashed=True)
    problems = [account_for_rows(ctx, source, tally) for source, tally in tallies.items()]
    return [problem for problem in problems if problem]


def _validate_events(ctx: StageContext, section: Events) -> _Seen:
    """Writes the clean events, and returns what was seen of all."""
    batches = in_batches(ctx.parts("raw_events"), BATCH_ROWS)
    if section.id:
        repeats = find_repeats(ctx, section, batches)
    else:
        require_distinct_files(ctx, "events")
        repeats = [Repeats.none()] * len(batches)
    judge = Judge("events", ctx.round_id, event_rules(section), ctx.store)
    judge_batch = _BatchJudge(
        judge,
        section,
        ctx.config.project.timezone,
        first_day=ctx.config.project.first_day(ctx.round_id),
        keeps_ids=builds_logs(ctx.config),
    )

    tally = Tally()
    labels: dict[str, set[str]] = {}
    by_day = []
    results = ctx.map(judge_batch, zip(batches, repeats, strict=True))
    for done, (parts, judged) in enumerate(results, start=1):
        ctx.progress(f"events, part {done} of {len(batches)}")
        for name, part in parts.items():
            ctx.write_parts(name, [part])
        tally.add(judged.tally)
        by_day.append(judged.by_day)
        for column, seen in judged.labels.items():
            labels.setdefault(column, set()).update(seen)
    return _Seen(tally, labels, pd.concat(by_day).groupby(level=0).sum())
