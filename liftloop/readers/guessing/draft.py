"""Writes the guesses about some files as a commented config."""

import json
import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from liftloop.errors import ConfigError
from liftloop.readers.guessing.guess import guess_source
from liftloop.readers.guessing.patterns import ROUND_ID, covering_pattern, relative_to_project
from liftloop.readers.guessing.roles import Guess
from liftloop.readers.guessing.sample import Sample, take_sample
from liftloop.readers.locations.inputs import LocalFile
from liftloop.readers.locations.locate import find_files
from liftloop.readers.names import fold_name
from liftloop.schemas.rounds import last_complete_round, weeks_between

_SECTION_ORDER = ("campaigns", "observations", "exposures", "experiments", "estimates", "audience")
_LONGEST_GAP = 52  # weeks without a row, beyond which an earlier date is taken for a slip
_SHOWN_COLUMNS = 30
_CHOICES_BY_OPTION = {"decimal": '"." or ","', "date_format": '"day_first" or "month_first"'}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")  # TOML allows none in a comment
_EXAMPLE = """
# Every source is optional. Keys other than path name your own columns. \
A path may be a glob, or hold {round}.
[experiments]  # one row per unit, test and round
path = "tests.csv"
unit = "customer_id"  # optional: else each row is a unit
date = "day"  # optional: else the file belongs to the first round
campaign = "campaign_id"  # optional: else each arm but the control is a campaign
arm = "group"
control = "holdout"
outcome = "revenue"
covariates = []  # only what was known before treatment

# [observations]  # the logs: one row per unit and round
# path = "logs/*.parquet"
# unit = "customer_id"
# date = "day"
# outcome = "revenue"
# covariates = ["recency", "region"]
# exposures = "ad_*"  # 0/1 columns; the * is the campaign id

# [campaigns]  # one row per campaign
# path = "campaigns.csv"
# campaign = "campaign_id"
# attributes = ["channel", "price"]  # what the bias of the logs may depend on
"""


@dataclass
class Draft:
    """A config, and what to tell the user about it.

    Attributes:
        text: The content of liftloop.toml.
        guessed: Lines that say what was guessed.
        warnings: What the user should check.
        last_round: The last round with rows, unless that is the last complete week.
        is_example: Whether no file gave a source to run on, so that the text is to be filled in.
    """

    text: str = ""
    guessed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    last_round: str | None = None
    is_example: bool = False


@dataclass
class _GuessedSource:
    """The paths that look like one source, their samples, and the guess from the first sample."""

    guess: Guess
    samples: list[Sample]
    paths: list[str]


class _Start(NamedTuple):
    round_id: str
    reason: str


def draft_config(paths: list[Path], project: Path) -> Draft:
    """Drafts a config from the user's files.

    Args:
        paths: Files or folders, of any sources. With none, the draft is an example.
        project: The folder that the config is for.

    Raises:
        ConfigError: A path does not exist.
        DataError: A file is unreadable or has no rows.
    """
    draft = Draft()
    sources = _guess_sources(paths, project, draft)
    _drop_unneeded_exposures(sources, draft)
    start = _choose_start(_rounds_with_rows(sources), draft)
    lines = [
        "[project]",
        f'start = "{start.round_id}"  # the first round: {start.reason}',
        'timezone = "UTC"  # weeks begin on Monday in this zone',
        "seed = 1",
    ]
    for section in _SECTION_ORDER:
        if section in sources:
            lines += _write_section(
                sources[section], project, draft, has_exposure_table="exposures" in sources
            )
    draft.text = "\n".join(lines) + "\n"
    draft.is_example = all(section == "audience" for section in sources)
    if draft.is_example:
        draft.text += _EXAMPLE
    else:
        draft.guessed.append(f"The first round is {start.round_id}: {start.reason}.")
    return draft


def _guess_sources(paths: list[Path], project: Path, draft: Draft) -> dict[str, _GuessedSource]:
    """Sorts the paths into sources by section, and warns of those that fit none."""
    sources: dict[str, _GuessedSource] = {}
    for path in paths:
        name = relative_to_project(path, project)
        samples = _take_samples(name, project)
        if not samples:
            raise ConfigError(f"{path} does not exist.")
        header = samples[0].table.header
        guess = guess_source(samples[0])
        if guess is None:
            columns = ", ".join(header[:_SHOWN_COLUMNS])
            draft.warnings.append(
                f"{name} was not used, as its columns fit none of the sources: {columns}."
            )
        elif guess.section not in sources:
            sources[guess.section] = _GuessedSource(guess=guess, samples=samples, paths=[name])
        elif _used_columns(sources[guess.section]).issubset(map(fold_name, header)):
            sources[guess.section].samples += samples
            sources[guess.section].paths.append(name)
        else:
            draft.warnings.append(
                f"{name} was not used: it looks like a second [{guess.section}], "
                "with other columns."
            )
    return sources


def _take_samples(name: str, project: Path) -> list[Sample]:
    """Samples a file, or a folder's first and last files by name.

    Those two tell a folder's columns, and roughly its dates.
    """
    files = [file for file in find_files(name, project.resolve()) if isinstance(file, LocalFile)]
    if len(files) > 2:
        files = [files[0], files[-1]]
    return [take_sample(file.path, file.name) for file in files]


def _used_columns(source: _GuessedSource) -> set[str]:
    """The folded names of the columns that a source's keys name."""
    values = []
    for value in source.guess.keys.values():
        values += value if isinstance(value, list) else [value]
    texts = {fold_name(value) for value in values if isinstance(value, str)}
    return texts.intersection(map(fold_name, source.samples[0].table.header))


def _drop_unneeded_exposures(sources: dict[str, _GuessedSource], draft: Draft) -> None:
    """Drops a table of exposures, unless there are logs that have none of their own."""
    logs = sources.get("observations")
    is_needed = logs is not None and "exposures" not in logs.guess.keys
    if "exposures" in sources and not is_needed:
        unused = sources.pop("exposures").paths[0]
        draft.warnings.append(
            f"{unused} was not used: it looks like exposures, but no log of outcomes needs them."
        )


def _rounds_with_rows(sources: dict[str, _GuessedSource]) -> set[str]:
    """The rounds that the sources' date columns show, or else the names of their files."""
    rounds: set[str] = set()
    for section, source in sources.items():
        if "date" in source.guess.keys:
            for sample in source.samples:
                rounds |= sample.find_rounds(source.guess.keys["date"])
        elif section not in ("campaigns", "audience"):
            for path in source.paths:
                if named_round := ROUND_ID.search(Path(path).name):
                    rounds.add(named_round[0])
    return rounds


def _choose_start(rounds: set[str], draft: Draft) -> _Start:
    """Chooses the first round among those with rows, and sets the draft's `last_round`."""
    last_complete = last_complete_round("UTC")
    if not rounds:
        return _Start(
            round_id=last_complete, reason="the last complete week, as no dates were found"
        )
    complete_rounds = sorted(round_id for round_id in rounds if round_id <= last_complete)
    usable_rounds = complete_rounds or [min(rounds)]
    start = usable_rounds[0]
    for earlier, later in pairwise(usable_rounds):
        if weeks_between(earlier, later) > _LONGEST_GAP:
            start = later
    if start != usable_rounds[0]:
        draft.warnings.append(
            f"Rows before {start} are over a year older than the rest, and are left out."
        )
    if usable_rounds[-1] != last_complete:
        draft.last_round = usable_rounds[-1]
    return _Start(round_id=start, reason="the week of the earliest rows")


def _write_section(
    source: _GuessedSource, project: Path, draft: Draft, has_exposure_table: bool
) -> list[str]:
    """The lines of a source's section. Adds its guesses and warnings to the draft."""
    guess = source.guess
    title = "observations.exposures" if guess.section == "exposures" else guess.section
    pattern = covering_pattern(source.paths, has_date_column="date" in guess.keys)
    options: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for sample in source.samples:
        options |= sample.options
        doubts |= sample.doubts
    keys = guess.keys | options

    warnings = guess.warnings + _pattern_warnings(pattern, source.paths, project)
    if guess.section == "observations" and "exposures" not in keys and not has_exposure_table:
        warnings.append(
            "No columns say who saw which campaign. "
            'Add exposures = "ad_*", with the pattern of yours.'
        )
    warnings += _option_warnings(options, doubts)

    draft.guessed.append(f"{pattern} looks like [{title}]:")
    lines = ["", f"[{title}]", f"path = {_as_toml(pattern)}"]
    for key, value in keys.items():
        assignment = f"{key} = {_as_toml(value)}"
        draft.guessed.append(f"  {assignment}")
        lines.append(f"{assignment}  # {guess.notes[key]}" if key in guess.notes else assignment)
    for warning in warnings:
        draft.warnings.append(f"[{title}] {warning}")
        lines.append("# " + _CONTROL_CHARACTER.sub(" ", warning))
    return lines


def _pattern_warnings(pattern: str, paths: list[str], project: Path) -> list[str]:
    """A warning if the pattern that was made to cover several paths also matches another file."""
    if len(paths) == 1:
        return []
    others = {file.name for file in find_files(pattern, project.resolve())} - set(paths)
    if not others:
        return []
    return [f"The path {pattern} also matches {min(others)}. Check that it belongs to this source."]


def _option_warnings(options: dict[str, str], doubts: dict[str, str]) -> list[str]:
    """A warning for a guessed encoding, and for each option that no sample could decide."""
    warnings = []
    for key, doubt in doubts.items():
        if key == "encoding":
            warnings.append(f"Check encoding: {doubt}.")
        elif key not in options:
            warnings.append(f"Add {key} = {_CHOICES_BY_OPTION[key]}: {doubt}.")
    return warnings


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        entries = [f"{_as_toml(key)} = {_as_toml(item)}" for key, item in value.items()]
        return "{ " + ", ".join(entries) + " }"
    # JSON's strings and lists are TOML too, except that TOML has DEL escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
