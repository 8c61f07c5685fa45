"""Recognises tables that mean something only together: events, with who was assigned or exposed."""

import re
from pathlib import Path
from typing import NamedTuple

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import CONTROL_LABEL, Arms, find_arms
from liftloop.readers.guessing.estimates import guess_estimates
from liftloop.readers.guessing.events import are_weekly_logs, guess_events
from liftloop.readers.guessing.experiments import guess_assignments
from liftloop.readers.guessing.guess import guess_campaigns
from liftloop.readers.guessing.keys import Link, find_column_like, find_link, is_unique
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.tables import GuessedSource, Table
from liftloop.readers.guessing.units import guess_units
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name
from liftloop.schemas.columns import PAST_COVARIATES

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
    sources = _with_assignments(tables) or _with_exposures(tables)
    if not sources:
        return []
    found = {source.guess.section: source for source in sources}
    for section, find in (
        ("exposures", _find_exposures),
        ("campaigns", _find_campaigns),
        ("units", _find_units),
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
            _as_exposures(other, others) for other in others if other is not events.table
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
        plain_arms = find_arms(pool)
        has_value = pool.find(vocabulary.VALUE, among=table.sample.numbers) is not None
        # Beside a campaign, ad_group is where an impression was bought.
        pool.free = [column for column in pool.free if not is_named(column, vocabulary.NOT_AN_ARM)]
        if arms := plain_arms or find_arms(pool, vocabulary.ASSIGNED_ARM):
            rank = (
                not is_named(arms.control, (CONTROL_LABEL,)),
                has_value,
                not is_named(arms.column, vocabulary.ARM),
                -len(table.sample.text),
            )
            ranked.append((rank, table, arms))
    return [(table, arms) for _, table, arms in sorted(ranked, key=lambda entry: entry[0])]


def _holds_results(pool: ColumnPool, unit: str, events: _Events, has_exposures: bool) -> bool:
    """Whether a table with arms has its own outcome, so that `events` are not there to give it."""
    numeric = [
        column
        for column in pool.free
        if column in pool.sample.numbers and not vocabulary.sounds_pre_treatment(column)
    ]
    if events.are_logs:
        return bool(numeric) or has_exposures
    if not pool.find((*vocabulary.OUTCOME, *vocabulary.VALUE), among=numeric):
        return False
    # A list of customers may have both their arm and their total, beside the orders themselves.
    is_list = is_unique(pool.sample, unit) and events.link.coverage < _NEARLY_ALL
    return has_exposures or not is_list or events.guess.keys["value"] is None


def _with_exposures(tables: list[Table]) -> list[GuessedSource]:
    """A table of impressions or of campaigns' members, and its events, or nothing."""
    for table in sorted(tables, key=lambda table: -len(table.sample.text)):
        campaign = _as_exposures(table, tables)
        if campaign is None:
            continue
        others = [
            other
            for other in tables
            if other is not table and not find_arms(ColumnPool(other.sample))
        ]
        events = _find_events(others, table)
        if events and not events.are_logs:
            exposures = _guess_exposures(table, events.link.other, campaign)
            return [exposures, GuessedSource(events.guess, events.table)]
    return []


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
    return link.coverage > _NEARLY_ALL and not has_value and is_unique(table.sample, link.own)


def _likeness_to_orders(events: _Events) -> int:
    """How many signs of a table of orders there are."""
    sample = events.table.sample
    pool = ColumnPool(sample)
    signs = (
        not is_unique(sample, events.link.own),
        events.link.coverage < _NEARLY_ALL,
        events.guess.keys["value"] is not None,
        is_named(events.guess.keys["value"] or "", vocabulary.VALUE),
        pool.find_ids(vocabulary.ORDER_ID) is not None,
        pool.find(vocabulary.CAMPAIGN) is None,
        _FILE_OF_EVENTS.search(fold_name(Path(events.table.name).name)) is not None,
    )
    return sum(signs)


def _as_exposures(table: Table, tables: list[Table]) -> str | None:
    """The column of campaigns, if a table may say who saw which, and else None.

    It is known by its name, or by holding the ids of a table of campaigns.
    """
    sample = table.sample
    pool = ColumnPool(sample)
    has_outcome = pool.find((*vocabulary.OUTCOME[:-1], *vocabulary.VALUE), among=sample.numbers)
    if has_outcome or pool.find_ids(vocabulary.ORDER_ID) or find_arms(pool):
        return None
    campaign = pool.find(vocabulary.CAMPAIGN)
    for other in tables:
        key = ColumnPool(other.sample).find(vocabulary.CAMPAIGN)
        if not campaign and key and other is not table and is_unique(other.sample, key):
            labels = [column for column in pool.free if not is_unique(sample, column)]
            pool.free = [column for column in labels if not is_named(column, vocabulary.UNIT)]
            campaign = find_column_like(pool, other.sample.text[key])
    return campaign if campaign and not is_unique(sample, campaign) else None


def _guess_exposures(table: Table, unit: str, campaign: str) -> GuessedSource:
    pool = ColumnPool(table.sample, taken=[unit, campaign])
    date = pool.take((*vocabulary.DATE, *vocabulary.ANY_NAME), among=pool.date_columns())
    guess = Guess(section="exposures", keys={"unit": unit, "campaign": campaign, "date": date})
    guess.comments.append("The logs are built from these rows, [events] and [units].")
    return GuessedSource(guess, table)


def _find_exposures(tables: list[Table], found: dict[str, GuessedSource]) -> GuessedSource | None:
    events = found["events"]
    for table in tables:
        campaign = _as_exposures(table, tables)
        link = find_link(table.sample, events.table.sample, events.guess.keys["unit"])
        # A list of customers may name the campaign that won each of them.
        if campaign and link and not is_unique(table.sample, link.own):
            return _guess_exposures(table, link.own, campaign)
    return None


def _find_campaigns(tables: list[Table], found: dict[str, GuessedSource]) -> GuessedSource | None:
    """The table with a row for each campaign that the exposures or assignments name."""
    treated = found.get("exposures") or found["experiments"]
    if not treated.guess.keys["campaign"]:
        return None
    names = treated.table.sample.text[treated.guess.keys["campaign"]]
    for table in tables:
        pool = ColumnPool(table.sample)
        campaign = find_column_like(pool, names)
        if (
            campaign is None
            or not is_unique(table.sample, campaign)
            or _may_be_other(table, campaign)
        ):
            continue
        pool.free.remove(campaign)
        days = _take_first_and_last_day(pool)
        guess = guess_campaigns(pool, campaign)
        guess.keys |= days
        return GuessedSource(guess, table)
    return None


def _may_be_other(table: Table, campaign: str) -> bool:
    """Whether a table that has the campaigns' ids may hold estimates, or units numbered alike."""
    if guess_estimates(ColumnPool(table.sample)):
        return True
    is_named_so = is_named(campaign, vocabulary.CAMPAIGN) or "campaign" in fold_name(table.name)
    return campaign in table.sample.numbers and not is_named_so


def _take_first_and_last_day(pool: ColumnPool) -> dict[str, str | None]:
    """Takes the dates between which campaigns run: by name, or as the earlier and later of two."""
    dates = pool.date_columns()
    start = pool.take(vocabulary.FIRST_DAY, among=dates)
    end = pool.take(vocabulary.LAST_DAY, among=dates)
    if len(dates) == 2 and not start and not end:
        start, end = sorted(dates, key=lambda column: pool.sample.weeks(column).mean())
        pool.free = [column for column in pool.free if column not in dates]
    return {"start": start, "end": end}


def _find_units(tables: list[Table], found: dict[str, GuessedSource]) -> GuessedSource | None:
    """The table with one row per unit that has most of those who were assigned or exposed."""
    treated = found.get("experiments") or found["exposures"]
    events = found["events"]
    candidates = []
    for table in tables:
        link = find_link(table.sample, treated.table.sample, treated.guess.keys["unit"])
        if link and _is_list_of_customers(table, link.own):
            candidates.append((table, link))
    if not candidates:
        return None
    table, link = max(candidates, key=lambda candidate: candidate[1].coverage)
    guess = guess_units(
        table.sample,
        link.own,
        buyers=events.table.sample.text[events.guess.keys["unit"]],
        taken=[*treated.guess.keys.get("covariates", []), *PAST_COVARIATES],
    )
    if link.doubt:
        guess.warnings.append(link.doubt)
    if link.coverage < _NEARLY_ALL and table.sample.is_whole:
        guess.warnings.append(
            f"It lists only {link.coverage:.0%} of the units in {treated.table.name}. It should "
            "list everyone who could have bought."
        )
    return GuessedSource(guess, table)


def _is_list_of_customers(table: Table, unit: str) -> bool:
    """Whether a table has about one row per unit, and is not the results of a test."""
    ids = table.sample.text[unit]
    pool = ColumnPool(table.sample)
    is_test = find_arms(pool) and pool.find(vocabulary.OUTCOME, among=table.sample.numbers)
    return ids.nunique() >= _NEARLY_ALL * len(ids) and not is_test
