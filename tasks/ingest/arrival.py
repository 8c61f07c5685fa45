"""Which rows a round goes on: those that have arrived, those stored before, or none yet."""

from dataclasses import astuple, dataclass, field

from liftloop.errors import DataError, WaitingError
from liftloop.schemas.config import Config, sources
from liftloop.schemas.config.source import Source
from liftloop.schemas.manifest import SourceSlice, digest

_STANDING = ("campaigns", "audience")
_MAY_PAUSE = ("experiments", "estimates")


@dataclass(frozen=True)
class Arrival:
    """What ingest found of one source for one round.

    Attributes:
        slice: The round's rows; empty if there are none, or no file matches.
        paths: Every file that the source matches now, whatever its rounds, spelled as in the slice.
        dated: Whether rows are cut into rounds, by a date column or by `{round}` in the path.
        later: Whether it has rows of a later round.
    """

    slice: SourceSlice
    paths: frozenset[str]
    dated: bool
    later: bool


@dataclass
class Inputs:
    """The rows that a round goes on.

    Attributes:
        slices: By source.
        kept: Sources whose rows are gone from the files, so that the stored copy stands in.
        empty: Sources that could have rows for the round, and have none.
    """

    slices: dict[str, SourceSlice] = field(default_factory=dict)
    kept: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)


def settle(
    config: Config,
    round_id: str,
    arrivals: dict[str, Arrival],
    stored: dict[str, SourceSlice],
    forget_missing: bool,
) -> Inputs:
    """Chooses between what has arrived and what the round's last version stored, or says what it waits for."""
    inputs, sections = Inputs(), sources(config)
    for name, arrival in arrivals.items():
        columns = digest([astuple(column) for column in sections[name].columns()])
        fresh, old = arrival.slice.model_copy(update={"columns": columns}), stored.get(name)
        expected = arrival.dated or name in _STANDING or round_id == config.project.start
        if old and (old.digest, old.columns) == (fresh.digest, columns):
            fresh = old
        elif (
            old
            and expected
            and not forget_missing
            and _has_lost_rows(name, sections[name], round_id, old, arrival)
        ):
            if old.columns != columns:
                raise DataError(
                    f"The columns of [{name}] changed in the config, but {round_id} cannot be read again: its rows "
                    f"in {old.files[0].path} are gone. Restore the file, undo the change, or drop those rows with "
                    "`liftloop backfill --forget-missing`."
                )
            fresh = old
            inputs.kept.append(name)
        inputs.slices[name] = fresh
        if expected and not fresh.rows:
            inputs.empty.append(name)
    for name in inputs.empty:
        settled = name in stored and name not in (*_STANDING, "exposures")
        if not settled and _must_wait(name, sections[name], arrivals, inputs):
            lack = f"has no rows for {round_id}" if arrivals[name].paths else "matches no file"
            origin = f"path {sections[name].path!r}" if sections[name].path else "query"
            raise WaitingError(
                f"{round_id} is waiting for data: [{name}] {origin} {lack}. Run again when it has arrived, or "
                "correct the source or the round. If none will come, set `wait = false` there."
            )
    return inputs


def _has_lost_rows(
    name: str, section: Source, round_id: str, old: SourceSlice, arrival: Arrival
) -> bool:
    """Whether rows went away through retention, which restates nothing, as against through a correction."""
    fresh = arrival.slice
    if fresh.rows >= old.rows:
        return False
    if section.rolling:
        return True
    remaining = [file for file in old.files if file.path in arrival.paths]
    if remaining and not fresh.rows:
        raise DataError(
            f"{remaining[0].path} held {remaining[0].rows_in_round:,} rows of {round_id} and now holds none. If old "
            f"weeks roll off it, set `rolling = true` in [{name}]. If the rows were wrong, drop them with "
            "`liftloop backfill --forget-missing`."
        )
    return {file.sha256 for file in fresh.files} < {file.sha256 for file in old.files}


def _must_wait(name: str, section: Source, arrivals: dict[str, Arrival], inputs: Inputs) -> bool:
    if name == "exposures" and inputs.slices["observations"].rows:
        return (
            section.wait is not False
        )  # going on would read the week as one in which nobody saw an ad
    if section.wait is not None:
        return section.wait
    if name in _STANDING:
        return True
    arrival = arrivals[name]
    if arrival.later or name == "exposures":
        return False
    one_absent_file = not arrival.paths and not any(mark in section.path for mark in "*?[{")
    if name not in _MAY_PAUSE or one_absent_file:
        return True
    others = [other for other in arrivals if other not in _STANDING]
    return not any(inputs.slices[other].rows or arrivals[other].later for other in others)
