"""Recognises tables that mean something only together: events, with who was assigned or exposed."""

import re
from pathlib import Path
from typing import NamedTuple

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import Arms, find_arms, find_assigned_arms
from liftloop.readers.guessing.events import are_weekly_logs, guess_events
from liftloop.readers.guessing.experiments import guess_assignments
from liftloop.readers.guessing.keys import Link, find_link, is_unique
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.side_tables import (
    as_exposures,
    find_campaigns,
    find_exposures,
    find_units,
    guess_exposures,
    is_list_of_customers,
)
from liftloop.readers.guessing.tables import GuessedSource, Table
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name

_FILE_OF_EVENTS = re.compile("order|purchas|transaction|conver|sale|payment|revenue")
_NEARLY_ALL = 0.95


class _Events(NamedTuple):
    """A table read as events, and how it joins the table of who was treated."""

    table: Table
    guess: Guess
    link: Link
    are_logs: bool


def guess_joined(tables: list[Table]) -> list[GuessedSource]:
    """The sources of a project that is built from events. Empty if the tables make none."""
    sources = _with_assignments(tables) or _with_exposures(tables) or _with_customers(tables)
    if not sources:
        return []
    found = {source.guess.section: source for source in sources}
    for section, find in (
        ("exposures", find_exposures),
        ("campaigns", find_campaigns),
        ("units", find_units),
    ):
        used = [source.table for source in found.values()]
        rest = [table for table in tables if table not in used]
        if section not in found and (source := find(rest, found)):
            found[section] = source
    for source in found.values():
        source.guess.drop_unset_keys()
    return list(found.values())


def _with_assignments(tables: list[Table]) -> list[GuessedSource]:
    """A table of assignments and its events, or nothing."""
    for table, arms in _tables_with_arms(tables):
        others = [other for other in tables if other is not table]
        events = _find_events(others, table)
        if events is None:
            continue
        unit = events.link.other
        pool = ColumnPool(table.sample, taken=[unit, arms.column])
        has_exposures = any(
            as_exposures(other, others) for other in others if other is not events.table
        )
        # Beside impressions, a vaguely named column is likelier a trait of customers than an arm.
        if has_exposures and find_arms(ColumnPool(table.sample)) is None:
            continue
        if _holds_results(pool, unit, events, has_exposures):
            continue
        assignments = guess_assignments(pool, unit, arms)
        return [GuessedSource(assignments, table), GuessedSource(events.guess, events.table)]
    return []


def _tables_with_arms(tables: list[Table]) -> list[tuple[Table, Arms]]:
    """The tables that may be assignments, likeliest first."""
    ranked = []
    for table in tables:
        pool = ColumnPool(table.sample)
        if pool.find_ids(vocabulary.ORDER_ID):
            continue
        has_value = pool.find(vocabulary.VALUE, among=table.sample.numbers) is not None
        if arms := find_assigned_arms(pool):
            rank = (
                "arm" not in table.sample.chosen,
                "outcome" in table.sample.chosen,
                not is_named(arms.control, vocabulary.CONTROL_LABEL),
                has_value,
                not is_named(arms.column, vocabulary.ARM),
                -len(table.sample.text),
            )
            ranked.append((rank, table, arms))
    return [(table, arms) for _, table, arms in sorted(ranked, key=lambda entry: entry[0])]


def _holds_results(pool: ColumnPool, unit: str, events: _Events, has_exposures: bool) -> bool:
    """Whether a table with arms has its own outcome, so that `events` are not there to give it."""
    is_chosen_here = "outcome" in pool.sample.chosen
    if is_chosen_here != ("outcome" in events.table.sample.chosen) and not has_exposures:
        return is_chosen_here
    numeric = [
        column
        for column in pool.free
        if column in pool.sample.numbers and not vocabulary.sounds_pre_treatment(column)
    ]
    if events.are_logs:
        return bool(numeric) or has_exposures
    if not pool.find((*vocabulary.OUTCOME, *vocabulary.VALUE), among=numeric, role="outcome"):
        return False
    # A list of customers may have both their arm and their total, beside the orders themselves.
    is_list = is_unique(pool.sample, unit) and events.link.coverage < _NEARLY_ALL
    return has_exposures or not is_list or events.guess.keys["value"] is None


def _with_exposures(tables: list[Table]) -> list[GuessedSource]:
    """A table of impressions or of campaigns' members, and its events, or nothing."""
    for table in sorted(tables, key=lambda table: -len(table.sample.text)):
        campaign = as_exposures(table, tables)
        if campaign is None:
            continue
        others = [
            other
            for other in tables
            if other is not table and not find_arms(ColumnPool(other.sample))
        ]
        events = _find_events(others, table)
        if events and not events.are_logs:
            exposures = guess_exposures(table, events.link.other, campaign)
            return [exposures, GuessedSource(events.guess, events.table)]
    return []


def _with_customers(tables: list[Table]) -> list[GuessedSource]:
    """The events of a list of customers, where nobody was assigned or exposed yet, or nothing."""
    if any(find_arms(ColumnPool(table.sample)) or as_exposures(table, tables) for table in tables):
        return []
    candidates = []
    for table in tables:
        events = _find_events([other for other in tables if other is not table], table)
        if events and not events.are_logs and is_list_of_customers(table, events.link.other):
            candidates.append(events)
    likeliest = max(candidates, key=_likeness_to_orders, default=None)
    return [GuessedSource(likeliest.guess, likeliest.table)] if likeliest else []


def _find_events(tables: list[Table], treated: Table) -> _Events | None:
    """The table that is likeliest to hold the events of the units in `treated`."""
    candidates = []
    for table in tables:
        link = find_link(table.sample, treated.sample)
        guess = guess_events(table, link.own) if link else None
        if link is None or guess is None or _lists_units(table, guess, link):
            continue
        if link.doubt:
            guess.warnings.append(link.doubt)
        candidates.append(_Events(table, guess, link, are_weekly_logs(table.sample, guess, link)))
    return max(candidates, key=_likeness_to_orders, default=None)


def _lists_units(table: Table, events: Guess, link: Link) -> bool:
    """Whether a dated table has one row for everyone, and nothing to sum."""
    has_value = is_named(events.keys["value"] or "", vocabulary.VALUE)
    has_value |= "outcome" in table.sample.chosen
    return link.coverage > _NEARLY_ALL and not has_value and is_unique(table.sample, link.own)


def _likeness_to_orders(events: _Events) -> int:
    """How many signs of a table of orders there are."""
    sample = events.table.sample
    pool = ColumnPool(sample)
    signs = (
        not is_unique(sample, events.link.own),
        events.link.coverage < _NEARLY_ALL,
        events.guess.keys["value"] is not None,
        "outcome" in sample.chosen,
        is_named(events.guess.keys["value"] or "", vocabulary.VALUE),
        pool.find_ids(vocabulary.ORDER_ID) is not None,
        pool.find(vocabulary.CAMPAIGN) is None,
        _FILE_OF_EVENTS.search(fold_name(Path(events.table.name).name)) is not None,
    )
    return sum(signs)
