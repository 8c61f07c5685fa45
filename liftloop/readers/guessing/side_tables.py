"""Finds the tables that go with events: exposures, campaigns and customers."""

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import find_arms
from liftloop.readers.guessing.estimates import guess_estimates
from liftloop.readers.guessing.guess import guess_campaigns
from liftloop.readers.guessing.keys import find_column_like, find_link, is_unique
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.tables import GuessedSource, Table
from liftloop.readers.guessing.units import guess_units
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.names import fold_name
from liftloop.schemas.columns import PAST_COVARIATES

_NEARLY_ALL = 0.95


def as_exposures(table: Table, tables: list[Table]) -> str | None:
    """The column of campaigns, if a table may say who saw which, and else None.

    It is known by its name, or by holding the ids of a table of campaigns.
    """
    sample = table.sample
    pool = ColumnPool(sample)
    has_outcome = pool.find(
        (*vocabulary.OUTCOME[:-1], *vocabulary.VALUE), among=sample.numbers, role="outcome"
    )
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


def guess_exposures(table: Table, unit: str, campaign: str) -> GuessedSource:
    """Reads a table as exposures, given its columns of units and campaigns."""
    pool = ColumnPool(table.sample, taken=[unit, campaign])
    date = pool.take(
        (*vocabulary.DATE, *vocabulary.ANY_NAME), among=pool.date_columns(), role="date"
    )
    guess = Guess(section="exposures", keys={"unit": unit, "campaign": campaign, "date": date})
    guess.comments.append("The logs are built from these rows, [events] and [units].")
    return GuessedSource(guess, table)


def find_exposures(tables: list[Table], found: dict[str, GuessedSource]) -> GuessedSource | None:
    """The table that says who among the units of the events saw which campaign."""
    events = found["events"]
    for table in tables:
        campaign = as_exposures(table, tables)
        link = find_link(table.sample, events.table.sample, events.guess.keys["unit"])
        # A list of customers may name the campaign that won each of them.
        if campaign and link and not is_unique(table.sample, link.own):
            return guess_exposures(table, link.own, campaign)
    return None


def find_campaigns(tables: list[Table], found: dict[str, GuessedSource]) -> GuessedSource | None:
    """The table with a row for each campaign that any exposures or assignments name."""
    treated = found.get("exposures") or found.get("experiments")
    if treated and not treated.guess.keys["campaign"]:
        return None
    for table in tables:
        pool = ColumnPool(table.sample)
        if treated:
            names = treated.table.sample.text[treated.guess.keys["campaign"]]
            campaign = find_column_like(pool, names)
        else:
            campaign = pool.find(vocabulary.CAMPAIGN)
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


def find_units(tables: list[Table], found: dict[str, GuessedSource]) -> GuessedSource | None:
    """The table with one row per unit that has most of the assigned, the exposed or the buyers."""
    events = found["events"]
    treated = found.get("experiments") or found.get("exposures") or events
    candidates = []
    for table in tables:
        link = find_link(table.sample, treated.table.sample, treated.guess.keys["unit"])
        if link and is_list_of_customers(table, link.own):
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


def is_list_of_customers(table: Table, unit: str) -> bool:
    """Whether a table has about one row per unit, and is not the results of a test."""
    ids = table.sample.text[unit]
    pool = ColumnPool(table.sample)
    is_test = find_arms(pool) and pool.find(
        vocabulary.OUTCOME, table.sample.numbers, role="outcome"
    )
    return ids.nunique() >= _NEARLY_ALL * len(ids) and not is_test
