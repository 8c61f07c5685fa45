"""Sorts the user's tables into the sources of a config."""

from collections import defaultdict

from liftloop.readers.guessing.arms import find_arms, find_likely_arms
from liftloop.readers.guessing.experiments import guess_experiments
from liftloop.readers.guessing.guess import guess_source
from liftloop.readers.guessing.joins import guess_joined
from liftloop.readers.guessing.order_rows import lists_only_buyers
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.tables import GuessedSource, Table, combine, is_named_as_refunds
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
    alike = _combine_alike(_without_positive_refunds(tables, warnings))
    joined = guess_joined(alike) or _guess_buyers_and_sizes(alike)
    sources = {source.guess.section: source for source in joined}
    used = {path for source in joined for path in source.table.paths}
    rest = [(table, guess_source(table.sample)) for table in alike if table.name not in used]
    sections = {*sources, *(guess.section for _, guess in rest if guess)}
    lacks_treatment = sections.isdisjoint(("experiments", "exposures", "events"))
    for table, guess in rest:
        if lacks_treatment and _is_of_no_use_alone(guess):
            _add_alone(table, _guess_unnamed_test(table) or guess, sources, warnings)
        else:
            _add_alone(table, guess, sources, warnings)
    if "events" in sources:
        _check_members_have_dates(sources)
    else:
        _drop_unneeded_exposures(sources, warnings)
    _drop_logs_without_exposures(sources, warnings)
    _fit_together(sources)
    return sources


def _without_positive_refunds(tables: list[Table], warnings: list[str]) -> list[Table]:
    """Leaves out a table of refunds that would add to the sales beside it."""
    if all(is_named_as_refunds(table.name) for table in tables):
        return tables
    kept = []
    for table in tables:
        has_negatives = any((values < 0).any() for values in table.sample.numbers.values())
        if (
            is_named_as_refunds(table.name)
            and not has_negatives
            and not find_arms(ColumnPool(table.sample))
        ):
            warnings.append(
                f"{table.name} was not used, so sales are gross: it looks like refunds, and has no "
                "negative amounts. To subtract them, make them negative and run init again."
            )
        else:
            kept.append(table)
    return kept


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
        guess = (
            guess_experiments(buyers.sample, find_likely_arms(ColumnPool(buyers.sample)))
            if others
            else None
        )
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


def _is_of_no_use_alone(guess: Guess | None) -> bool:
    """Whether a table, as it was read, gives no effect unless another says who was treated."""
    if guess is None or guess.section == "audience":
        return True
    return guess.section == "observations" and "exposures" not in guess.keys


def _guess_unnamed_test(table: Table) -> Guess | None:
    """Reads a table as a test whose arms show only in a vague name, or in the values."""
    guess = guess_experiments(table.sample, find_likely_arms(ColumnPool(table.sample)))
    if guess is None:
        return None
    guess.drop_unset_keys()
    return guess


def _add_alone(
    table: Table, guess: Guess | None, sources: dict[str, GuessedSource], warnings: list[str]
) -> None:
    """Adds a table as the source that it looks like, or warns that it is not used."""
    header = table.sample.table.header
    has_no_outcome = guess is None or guess.section in ("audience", "exposures")
    if has_no_outcome and find_arms(ColumnPool(table.sample)):
        warnings.append(
            f"{table.name} has arms and no outcome. If it says who was assigned to what, give init "
            "a file of orders or other events too, with the same ids and a date. If it has one, "
            "pass --outcome."
        )
    if guess is None:
        columns = ", ".join(header[:_SHOWN_COLUMNS])
        warnings.append(
            f"{table.name} was not used, as its columns fit none of the sources: {columns}. If it "
            "is a test, pass --arm and --outcome."
        )
    elif "events" in sources and _clashes_with_events(guess, sources):
        warnings.append(
            f"{table.name} was not used: it has no place beside the events in "
            f"{sources['events'].table.name}."
        )
    elif guess.section not in sources:
        sources[guess.section] = GuessedSource(guess, table)
    elif _continues(sources[guess.section].guess, guess):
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


def _continues(earlier: Guess, later: Guess) -> bool:
    """Whether a second table has more rows of a source: the same roles, in the same columns."""
    if later.section == "audience":  # an id is all that any two lists have in common
        return False
    return _single_keys(earlier) == _single_keys(later)


def _single_keys(guess: Guess) -> dict[str, str]:
    """The keys that name one column or label, folded."""
    return {key: fold_name(value) for key, value in guess.keys.items() if isinstance(value, str)}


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


def _drop_logs_without_exposures(sources: dict[str, GuessedSource], warnings: list[str]) -> None:
    logs = sources.get("observations")
    if logs and "exposures" not in logs.guess.keys and "exposures" not in sources:
        del sources["observations"]
        warnings.append(
            f"{logs.table.name} was not used: nothing says who saw which campaign. If it is a "
            "test, pass --arm. Logs need 0/1 columns with a common prefix, such as ad_spring, or "
            "a table of exposures."
        )


def _fit_together(sources: dict[str, GuessedSource]) -> None:
    """Settles the keys that depend on a source's other files, or on the other sources."""
    for source in sources.values():
        for key in {"covariates", "attributes"} & set(source.guess.keys):
            columns = source.guess.keys[key]
            if lacking := [name for name in columns if not source.table.has_everywhere(name)]:
                source.guess.keys[key] = [name for name in columns if name not in lacking]
                source.guess.warnings.append(
                    f"Left out of {key}, as some files lack them: {', '.join(lacking)}."
                )
    if "experiments" not in sources:
        return
    tests = sources["experiments"].guess
    has_logs = "observations" in sources or "exposures" in sources
    if has_logs and "exposed" not in tests.keys:
        tests.warnings.append(
            "Tests are compared with logs per exposed unit. Unless the logs show which of the "
            "treated saw the campaign, add reach = 1 if all did, or else their share."
        )
    if "names" in tests.keys and (has_logs or "campaigns" in sources):
        tests.warnings.append(
            "Check names: it must give the id that this campaign has in the other files."
        )
