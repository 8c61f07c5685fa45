"""Chooses a project's rounds from the dates in its sources, and for how long a test is counted."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

from liftloop.readers.guessing.patterns import ROUND_ID
from liftloop.readers.guessing.tables import GuessedSource
from liftloop.readers.guessing.weekdays import choose_first_weekday
from liftloop.readers.guessing.whole_tests import count_as_one_round, is_one_steady_test
from liftloop.schemas.rounds import (
    first_day_of,
    last_complete_round,
    round_of,
    round_range,
    shift_round,
    weeks_between,
)

_LONGEST_GAP = 52  # weeks without a row, beyond which an earlier date is taken for a slip
_LONG_FOLLOW_UP = timedelta(weeks=4)  # after the last assignment
_UNDATED_SECTIONS = ("campaigns", "units", "audience")  # whose dates are not those of rounds
_FRIDAY = 4
_MOST_SLIPS = 0.01  # as a share of the rows
_FIRST_LIKELY_YEAR = 2001  # 1900, 1970 and 2000 begin with dates that stand for none


@dataclass
class Period:
    """The rounds of a project.

    Attributes:
        start: The first round.
        reason: Why it is that one.
        end: The last round, if the data stop before the last complete week.
        first_weekday: The day on which weeks start, with 0 for Monday.
        warnings: What the user should check.
    """

    start: str
    reason: str
    end: str | None = None
    first_weekday: int = 0
    warnings: list[str] = field(default_factory=list)


def choose_period(sources: dict[str, GuessedSource]) -> Period:
    """Chooses the rounds, and adds to a guess of assignments for how long they are followed."""
    days = {section: _days_of_rows(source) for section, source in sources.items()}
    period = (_period_of_events if days.get("events") else _period_of_rows)(sources, days)
    last = period.end or last_complete_round("UTC", first_weekday=period.first_weekday)
    for source in sources.values():
        if source.days and round_of(max(source.days), period.first_weekday) < last:
            source.guess.keys["wait"] = False
            source.guess.notes["wait"] = "its rows end before the others do"
    return period


def _period_of_rows(sources: dict[str, GuessedSource], days: dict[str, set[date]]) -> Period:
    """The rounds from the earliest rows to the latest."""
    first_weekday, warnings = choose_first_weekday(sources, days)
    rounds: set[str] = set()
    for section, source in sources.items():
        rounds |= _rounds_of(source, days[section], first_weekday)
    period = _period_of(rounds, "the week of the earliest rows", first_weekday)
    if rounds and period.start > min(rounds):
        first_day = first_day_of(period.start, first_weekday)
        if any(_has_many_before(sources[section], days[section], first_day) for section in days):
            period = replace(period, start=min(rounds), warnings=[])
    period.warnings += warnings
    if not rounds and any(source.is_dated for source in sources.values()):
        period.reason = "the last complete week, as the dates cannot be read yet"
    elif not rounds:
        period.end = period.start
    if period.end and period.end > period.start and is_one_steady_test(sources):
        count_as_one_round(sources)
        period.end = period.start
    return period


def _has_many_before(source: GuessedSource, days: set[date], first_day: date) -> bool:
    """Whether the rows before a day are an earlier test or log, and not a few slips."""
    if source.guess.section in _UNDATED_SECTIONS or not days or min(days) >= first_day:
        return False
    if min(days).year < _FIRST_LIKELY_YEAR:
        return False
    if source.days or not source.date_column:
        return True
    sample = source.table.sample
    is_early = sample.days(source.date_column) < (first_day - date(1970, 1, 1)).days
    return not sample.is_whole or bool(is_early.mean() > _MOST_SLIPS)


def _days_of_rows(source: GuessedSource) -> set[date]:
    if source.days is not None:
        return source.days
    return source.table.find_days(source.date_column) if source.date_column else set()


def _find_days(source: GuessedSource, key: str) -> set[date]:
    column = source.guess.keys.get(key)
    return source.table.find_days(column) if column else set()


def _rounds_of(source: GuessedSource, days: set[date], first_weekday: int = 0) -> set[str]:
    """The rounds that a source's dates show, or else the names of its files."""
    if source.guess.section in _UNDATED_SECTIONS:
        return set()
    if source.is_dated:
        return {round_of(day, first_weekday) for day in days}
    named_rounds = (ROUND_ID.search(Path(path).name) for path in source.table.paths)
    return {named[0] for named in named_rounds if named}


def _period_of(rounds: set[str], reason: str, first_weekday: int = 0) -> Period:
    """The period from the first to the last of the rounds with rows, less stray early ones."""
    last_complete = last_complete_round("UTC", first_weekday=first_weekday)
    if not rounds:
        return Period(last_complete, reason="the last complete week, as no dates were found")
    complete_rounds = sorted(round_id for round_id in rounds if round_id <= last_complete)
    usable_rounds = complete_rounds or [min(rounds)]
    period = Period(usable_rounds[0], reason, first_weekday=first_weekday)
    for earlier, later in pairwise(usable_rounds):
        if weeks_between(earlier, later) > _LONGEST_GAP:
            period.start = later
    if period.start != usable_rounds[0]:
        period.warnings.append(
            f"Rows before {period.start} are over a year older than the rest, and are left out."
        )
    is_current = shift_round(last_complete, 1) in rounds
    if usable_rounds[-1] < last_complete and not is_current:
        period.end = usable_rounds[-1]
    return period


def _period_of_events(sources: dict[str, GuessedSource], days: dict[str, set[date]]) -> Period:
    """The rounds from the first assignment or exposure. Earlier events are only looked back on."""
    of_events = _period_of(
        _rounds_of(sources["events"], days["events"]), "the week of the first event"
    )
    if "experiments" not in sources and "exposures" not in sources:
        last = of_events.end or max(of_events.start, last_complete_round("UTC"))
        reason = "the last week of events, from which the first tests are planned"
        return Period(last, reason, end=of_events.end)
    treated = _rounds_of_treatment(sources, days)
    if treated:
        period = _period_of(treated, "the week of the first assignment or exposure")
    else:
        period = replace(of_events)

    assignments = sources.get("experiments")
    if assignments and "outcome" not in assignments.guess.keys:
        period.end = of_events.end
        _follow_assignments(assignments, period, days)
    else:
        _keep_to_weeks_with_events(period, of_events, days["events"])
    if period.end and period.end < period.start:
        period.end = period.start
        period.warnings.append("The events end before anyone is assigned or exposed.")
    return period


def _rounds_of_treatment(sources: dict[str, GuessedSource], days: dict[str, set[date]]) -> set[str]:
    """The rounds in which units were assigned or exposed, or else in which campaigns ran."""
    campaigns = sources.get("campaigns")
    running: set[str] = set()
    if campaigns and (first_days := _find_days(campaigns, "start")):
        last_days = _find_days(campaigns, "end")
        has_open_end = (
            not last_days or campaigns.table.sample.text[campaigns.guess.keys["end"]].isna().any()
        )
        last_event = max(days["events"])
        last_day = last_event if has_open_end else min(max(last_days), last_event)
        running = {
            round_of(min(first_days)),
            *round_range(round_of(min(first_days)), round_of(last_day)),
        }
    rounds: set[str] = set()
    for section in ("experiments", "exposures"):
        if section in sources:
            rounds |= _rounds_of(sources[section], days[section]) or running
    return rounds


def _keep_to_weeks_with_events(period: Period, of_events: Period, event_days: set[date]) -> None:
    """Narrows logs to the weeks that events cover, less a part week at its ends."""
    first = of_events.start
    last = of_events.end
    if last and last > max(first, period.start):
        days_of_last = [day for day in event_days if round_of(day) == last]
        if max(days_of_last).weekday() < _FRIDAY and (period.end or last) >= last:
            period.warnings.append(f"The events stop early in {last}, so that week is left out.")
            last = shift_round(last, -1)
    period.end = min(filter(None, (period.end, last)), default=None)
    if period.start < first:
        is_partial = min(day for day in event_days if round_of(day) == first).weekday() > 0
        has_next = first < (period.end or last_complete_round("UTC"))
        period.start = shift_round(first, 1) if is_partial and has_next else first
        period.reason = "the first week that the events cover, as exposures start earlier"


def _follow_assignments(
    assignments: GuessedSource, period: Period, days: dict[str, set[date]]
) -> None:
    """Counts a test that has ended up to its last event, and any other week by week."""
    guess = assignments.guess
    last_round = period.end or last_complete_round("UTC")
    after_last = first_day_of(shift_round(last_round, 1), 0)
    last_event = max(
        (day for day in days["events"] if day < after_last), default=min(days["events"])
    )
    if period.end:
        guess.keys["until"] = last_event
        guess.notes["until"] = "the last event: effects are per unit, from assignment to this day"
        guess.comments.append(
            "If the test goes on, remove until and [project] end: effects are then per week. Or "
            "put window_days = 14 in its place, to count that long from each assignment."
        )
    else:
        guess.comments.append(
            "Units are followed week by week, and effects are per unit and week. Add "
            "window_days = 14 to count that long from each assignment, or until = the last day of "
            "a test that has ended."
        )

    assigned = days["experiments"]
    if assignments.is_dated and not assigned:
        guess.warnings.append(
            f"Until its dates can be read, the first round, {period.start}, is only a guess. Move "
            "start in [project] to the week of the first assignment."
        )
    elif not _rounds_of(assignments, assigned):
        guess.warnings.append(
            f"The assignments have no date, so everyone counts from the start of {period.start}. "
            "If the test began later, move start in [project]: earlier events then serve as "
            "covariates."
        )
    elif assigned and last_event - max(assigned) > _LONG_FOLLOW_UP:
        guess.warnings.append(
            f"The last assignment is on {max(assigned)}, and events count up to {last_event}. If "
            "the test stopped earlier, set until to its last day."
        )
    if assigned and min(days["events"]) - min(assigned) > timedelta(weeks=1):
        guess.warnings.append(
            f"Assignments start on {min(assigned)}, but events only on {min(days['events'])}. "
            "Check that none are missing."
        )
