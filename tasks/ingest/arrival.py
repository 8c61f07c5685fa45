"""Decides which rows a round goes on: those that have arrived, those stored before, or none yet."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, field

from liftloop.errors import DataError, WaitingError
from liftloop.schemas.config import Config, sources
from liftloop.schemas.config.root import lists_members
from liftloop.schemas.config.source import Source
from liftloop.schemas.manifest import SourceSlice, digest

# The sources for which a week without rows is nothing unusual.
_SOURCES_THAT_MAY_PAUSE = ("experiments", "sizes", "estimates")
_PATTERN_CHARACTERS = "*?[{"


def standing_sources(config: Config) -> list[str]:
    """The sources whose rows are not of one week, and hold until they are replaced."""
    return ["campaigns", "units", "audience", *(["exposures"] if lists_members(config) else [])]


@dataclass(frozen=True)
class Arrival:
    """What ingest found of one source for one round.

    Attributes:
        slice: The round's rows; empty if there are none, or no file matches.
        paths: Every file that the source matches now, whatever its rounds, spelled as in the slice.
        is_dated: Whether rows are cut into rounds, by a date column or by `{round}` in the path.
        has_later_rows: Whether it has rows of a later round.
        has_only_history: Whether all rows of the slice are from before the round.
        is_covered: Whether a platform's report has days of the round, be it in a later round's row.
        with_stored_rows: For such a report, adds to the slice those of a stored one's rows whose
            days are gone from the files. It gives None if there are none.
        archived: The S3 objects that may hold further rows of the round, and cannot be read.
    """

    slice: SourceSlice
    paths: frozenset[str]
    is_dated: bool
    has_later_rows: bool
    has_only_history: bool = False
    is_covered: bool = False
    with_stored_rows: Callable[[SourceSlice], SourceSlice | None] | None = None
    archived: tuple[str, ...] = ()


@dataclass
class RoundInputs:
    """The rows that a round goes on.

    Attributes:
        slices: By source.
        kept: Sources whose rows are gone from the files, so that the stored copy stands in.
        empty: Sources that could have rows for the round, and have none.
    """

    slices: dict[str, SourceSlice] = field(default_factory=dict)
    kept: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)


def choose_inputs(
    config: Config,
    round_id: str,
    arrivals: dict[str, Arrival],
    stored: dict[str, SourceSlice],
    forget_missing: bool,
) -> RoundInputs:
    """Chooses, for each source, between what has arrived and what the round stored before.

    Args:
        config: The project's config.
        round_id: The round.
        arrivals: By source, what `ingest` found.
        stored: By source, what the round's last version went on. Empty for a new round.
        forget_missing: Whether rows that are gone from the files are dropped, and not kept.

    Returns:
        The rows that the round goes on.

    Raises:
        WaitingError: A source has no rows yet, and the round must wait for them.
        DataError: Stored rows are gone from the files, and the user must say what that means.
    """
    sections = sources(config)
    standing = standing_sources(config)
    inputs = RoundInputs()
    for name, arrival in arrivals.items():
        section = sections[name]
        columns = columns_digest(section)
        chosen = arrival.slice.model_copy(update={"columns": columns})
        # A source with no dates gives all of its rows to the first round.
        expects_rows = arrival.is_dated or name in standing or round_id == config.project.start
        if old := stored.get(name):
            may_keep_old = expects_rows and not forget_missing
            if old.digest == chosen.digest and old.columns == columns:
                chosen = old
            elif may_keep_old and any(file.path in arrival.archived for file in old.files):
                if old.columns != columns:
                    raise _archived_error(name, round_id, arrival)
                chosen = old
            elif arrival.with_stored_rows:
                if may_keep_old and (merged := arrival.with_stored_rows(old)):
                    if old.columns != columns:
                        raise _cannot_reread_error(name, round_id, old)
                    is_same = merged.digest == old.digest
                    chosen = old if is_same else merged.model_copy(update={"columns": columns})
                    inputs.kept.append(name)
            elif may_keep_old and _lost_rows_to_retention(name, section, round_id, old, arrival):
                if old.columns != columns:
                    raise _cannot_reread_error(name, round_id, old)
                chosen = old
                inputs.kept.append(name)
        elif arrival.archived:
            raise _archived_error(name, round_id, arrival)
        inputs.slices[name] = chosen
        is_stored_copy = name in inputs.kept or bool(arrival.archived and chosen is old)
        lacks_rows = not chosen.rows or (arrival.has_only_history and not is_stored_copy)
        if name == "estimates" and _studies_may_be_absent(config, arrival):
            continue
        if expects_rows and lacks_rows and not (arrival.is_covered and arrival.has_later_rows):
            inputs.empty.append(name)

    # A source that may pause waits only with the others, so those are named first.
    for name in sorted(inputs.empty, key=lambda name: name in _SOURCES_THAT_MAY_PAUSE):
        # A round that has run does not wait again, but for the sources that others rest on.
        is_past_waiting = name in stored and name not in (*standing, "exposures")
        if not is_past_waiting and _must_wait(name, sections[name], arrivals, inputs, standing):
            raise _waiting_error(name, sections[name], round_id, arrivals[name])
    if config.experiments and config.experiments.has_assignments and "experiments" in inputs.empty:
        inputs.empty.remove("experiments")  # tests go on in weeks in which nobody is assigned
    return inputs


def columns_digest(section: Source) -> str:
    """A hash of the config that chooses a source's columns."""
    return digest([astuple(column) for column in section.columns()])


def _studies_may_be_absent(config: Config, arrival: Arrival) -> bool:
    """Whether these are studies' totals, of which most weeks have none, and their file is there."""
    section = config.estimates
    return bool(section and section.in_totals and not section.wait and arrival.paths)


def _lost_rows_to_retention(
    name: str, section: Source, round_id: str, old: SourceSlice, arrival: Arrival
) -> bool:
    """Whether rows went away through retention, which restates nothing, and not by a correction.

    Raises:
        DataError: A file is still there but has lost all of the round's rows, which may be either.
    """
    new = arrival.slice
    if new.rows_stored >= old.rows_stored:
        return False
    if section.rolling:
        return True
    remaining_files = [file for file in old.files if file.path in arrival.paths]
    if remaining_files and not new.rows:
        emptied = remaining_files[0]
        raise DataError(
            f"{emptied.path} held {emptied.rows_in_round:,} rows of {round_id} and now holds "
            f"none. If old weeks roll off it, set `rolling = true` in [{name}]. If the rows were "
            "wrong, drop them with `liftloop backfill --forget-missing`."
        )
    # Retention removes whole files, and leaves the others as they were.
    new_hashes = {file.sha256 for file in new.files}
    old_hashes = {file.sha256 for file in old.files}
    return new_hashes < old_hashes


def _must_wait(
    name: str,
    section: Source,
    arrivals: dict[str, Arrival],
    inputs: RoundInputs,
    standing: list[str],
) -> bool:
    """Whether the round waits for a source that has no rows for it."""
    has_read_logs = "observations" in inputs.slices
    if name == "exposures" and has_read_logs and inputs.slices["observations"].rows:
        # Going on would read the week as one in which nobody saw an ad.
        return section.wait is not False
    if section.wait is not None:
        return section.wait
    arrival = arrivals[name]
    if name in standing:
        return not (name == "units" and arrival.has_later_rows)
    if arrival.has_later_rows or (name == "exposures" and has_read_logs):
        return False
    names_one_file = not any(character in section.path for character in _PATTERN_CHARACTERS)
    if name not in _SOURCES_THAT_MAY_PAUSE or (names_one_file and not arrival.paths):
        return True
    # It is taken to have paused once any weekly source has reached this round.
    weekly_sources = [other for other in arrivals if other not in standing]
    return not any(
        inputs.slices[other].rows or arrivals[other].has_later_rows for other in weekly_sources
    )


def _cannot_reread_error(name: str, round_id: str, old: SourceSlice) -> DataError:
    return DataError(
        f"The columns of [{name}] changed in the config, but {round_id} cannot be read again: its "
        f"rows in {old.files[0].path} are gone. Restore the file, undo the change, or drop those "
        "rows with `liftloop backfill --forget-missing`."
    )


def _archived_error(name: str, round_id: str, arrival: Arrival) -> DataError:
    return DataError(
        f"{round_id} needs to read {arrival.archived[0]}, which is archived, and has no stored "
        f"copy of it with today's columns. Restore it in S3, or leave it out of [{name}] path."
    )


def _waiting_error(name: str, section: Source, round_id: str, arrival: Arrival) -> WaitingError:
    origin = f"path {section.path!r}" if section.path else "query"
    lack = f"has no rows for {round_id}" if arrival.paths else "matches no file"
    return WaitingError(
        f"{round_id} is waiting for data: [{name}] {origin} {lack}. Run again when it has "
        "arrived, or correct the source or the round. If none will come, set `wait = false` there."
    )
