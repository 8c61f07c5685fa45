"""Sorts the user's tables into the sources of a config."""

from collections import defaultdict

from liftloop.readers.guessing.arms import find_arms
from liftloop.readers.guessing.experiments import guess_experiments
from liftloop.readers.guessing.guess import guess_source
from liftloop.readers.guessing.joins import guess_joined
from liftloop.readers.guessing.order_rows import lists_only_buyers
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.tables import GuessedSource, Table, combine
from liftloop.readers.guessing.totals import fit_to_sizes, guess_sizes
from liftloop.readers.names import fold_name

_SHOWN_COLUMNS = 30


def guess_sources(tables: list[Table], warnings: list[str]) -> dict[str, GuessedSource]:
    """Finds the tables that belong together, and then guesses each of the rest alone.

    Args:
        tables: One for each path that the user gave.
        warnings: Gains a warning for each table that is not used.

    Returns:
        The sources by section.
    """
    alike = _combine_alike(tables)
    joined = guess_joined(alike) or _guess_buyers_and_sizes(alike)
    sources = {source.guess.section: source for source in joined}
    used = {path for source in joined for path in source.table.paths}
    for table in tables:
        if table.name not in used:
            _add_alone(table, sources, warnings)
    if "events" in sources:
        _check_members_have_dates(sources)
    else:
        _drop_unneeded_exposures(sources, warnings)
    return sources


def _combine_alike(tables: list[Table]) -> list[Table]:
    """One table for each set of columns."""
    by_columns = defaultdict(list)
    for table in tables:
        by_columns[frozenset(table.sample.table.header)].append(table)
    return [combine(group) for group in by_columns.values()]


def _guess_buyers_and_sizes(tables: list[Table]) -> list[GuessedSource]:
    """A test that lists only its buyers, and the table with the size of each arm, or nothing."""
    for buyers in sorted(tables, key=lambda table: -len(table.sample.text)):
        others = [table for table in tables if table is not buyers]
        guess = guess_experiments(ColumnPool(buyers.sample)) if others else None
        if guess is None or "count" in guess.keys:
            continue
        guess.drop_unset_keys()
        if not lists_only_buyers(buyers.sample, guess.keys["outcome"]):
            continue
        for table in others:
            if sizes := guess_sizes(table.sample, buyers.sample, guess):
                fit_to_sizes(buyers.sample, guess, sizes)
                return [GuessedSource(guess, buyers), GuessedSource(sizes, table)]
    return []


def _add_alone(table: Table, sources: dict[str, GuessedSource], warnings: list[str]) -> None:
    """Adds a table as the source that it looks like, or warns that it is not used."""
    sample = table.samples[0]
    header = sample.table.header
    guess = guess_source(sample)
    if guess and guess.section in ("audience", "exposures") and find_arms(ColumnPool(sample)):
        warnings.append(
            f"{table.name} has arms and no outcome. If it says who was assigned to what, give init "
            "a file of orders or other events too, with the same ids and a date."
        )
    if guess is None:
        columns = ", ".join(header[:_SHOWN_COLUMNS])
        warnings.append(
            f"{table.name} was not used, as its columns fit none of the sources: {columns}."
        )
    elif "events" in sources and _clashes_with_events(guess, sources):
        warnings.append(
            f"{table.name} was not used: it has no place beside the events in "
            f"{sources['events'].table.name}."
        )
    elif guess.section not in sources:
        sources[guess.section] = GuessedSource(guess, table)
    elif _used_columns(sources[guess.section]).issubset(map(fold_name, header)):
        sources[guess.section].table = combine([sources[guess.section].table, table])
    else:
        warnings.append(
            f"{table.name} was not used: it looks like a second [{guess.section}], "
            "with other columns."
        )


def _clashes_with_events(guess: Guess, sources: dict[str, GuessedSource]) -> bool:
    """Whether a table that did not join the events would spoil a project that is built on them."""
    if guess.section == "observations":
        return "exposures" in sources or "exposures" not in guess.keys
    return guess.section in ("exposures", "audience")


def _used_columns(source: GuessedSource) -> set[str]:
    """The folded names of the columns that a source's keys name."""
    values = []
    for value in source.guess.keys.values():
        values += value if isinstance(value, list) else [value]
    texts = {fold_name(value) for value in values if isinstance(value, str)}
    return texts.intersection(map(fold_name, source.table.sample.table.header))


def _check_members_have_dates(sources: dict[str, GuessedSource]) -> None:
    """Warns if nothing says when the units of an undated table of exposures were exposed."""
    exposures = sources.get("exposures")
    campaigns = sources.get("campaigns")
    if exposures is None or "date" in exposures.guess.keys:
        return
    if campaigns is None or "start" not in campaigns.guess.keys:
        exposures.guess.warnings.append(
            "Nothing says when these units were exposed. Add date, or [campaigns] with start "
            "and end."
        )


def _drop_unneeded_exposures(sources: dict[str, GuessedSource], warnings: list[str]) -> None:
    """Drops a table of exposures, unless there are logs that have none of their own."""
    logs = sources.get("observations")
    is_needed = logs is not None and "exposures" not in logs.guess.keys
    if "exposures" in sources and not is_needed:
        unused = sources.pop("exposures").table.name
        warnings.append(
            f"{unused} was not used: it looks like exposures, but no log of outcomes needs them."
        )
