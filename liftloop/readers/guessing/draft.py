"""Writes the guesses about some files as a commented config."""

import glob
import json
import os
import re
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

from liftloop.errors import ConfigError
from liftloop.readers.guessing.guess import Guess, guess_source
from liftloop.readers.guessing.sample import Sample, take_sample
from liftloop.readers.locations.locate import ROUND, LocalFile, find_files
from liftloop.readers.request import fold
from liftloop.schemas.rounds import last_complete_round, weeks_between

_SECTIONS = ("campaigns", "observations", "exposures", "experiments", "estimates", "audience")
_WEEK = re.compile(r"\d{4}-W\d\d")
_LONGEST_GAP = 52  # weeks without a row, beyond which an earlier date is taken for a slip
_EXAMPLE = """
# Every source is optional. Keys other than path name your own columns. A path may be a glob, or hold {round}.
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
    """A config's text, and what to tell the user. `last_round` is set when the data end before the last full week."""

    text: str = ""
    guessed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    last_round: str | None = None
    is_example: bool = False


@dataclass
class _Source:
    guess: Guess
    samples: list[Sample]
    paths: list[str]


def draft_config(paths: list[Path], project: Path) -> Draft:
    draft = Draft()
    sources = _gather(paths, project, draft)
    start, why = _start(sources, draft)
    lines = [
        "[project]",
        f'start = "{start}"  # the first round: {why}',
        'timezone = "UTC"  # weeks begin on Monday in this zone',
        "seed = 1",
    ]
    for section in filter(sources.__contains__, _SECTIONS):
        lines += _section(
            section, sources[section], project, draft, has_exposures="exposures" in sources
        )
    draft.is_example = not set(sources) - {"audience"}
    if not draft.is_example:
        draft.guessed.append(f"The first round is {start}: {why}.")
    draft.text = "\n".join(lines) + "\n" + (_EXAMPLE if draft.is_example else "")
    return draft


def _gather(paths: list[Path], project: Path, draft: Draft) -> dict[str, _Source]:
    sources: dict[str, _Source] = {}
    for path in paths:
        name = _relative(path, project)
        found = [
            file for file in find_files(name, project.resolve()) if isinstance(file, LocalFile)
        ]
        if not found:
            raise ConfigError(f"{path} does not exist.")
        # A folder's first and last files by name tell its columns, and roughly its dates.
        samples = [
            take_sample(file.path, file.name) for file in dict.fromkeys([found[0], found[-1]])
        ]
        guess = guess_source(samples[0])
        if guess is None:
            columns = ", ".join(samples[0].table.header[:30])
            draft.warnings.append(
                f"{name} was not used, as its columns fit none of the sources: {columns}."
            )
        elif guess.section not in sources:
            sources[guess.section] = _Source(guess, samples, [name])
        elif _named_columns(sources[guess.section]) <= set(map(fold, samples[0].table.header)):
            sources[guess.section].samples += samples
            sources[guess.section].paths.append(name)
        else:
            draft.warnings.append(
                f"{name} was not used: it looks like a second [{guess.section}], with other columns."
            )
    if "exposures" in sources and (
        "observations" not in sources or "exposures" in sources["observations"].guess.keys
    ):
        unused = sources.pop("exposures").paths[0]
        draft.warnings.append(
            f"{unused} was not used: it looks like exposures, but no log of outcomes needs them."
        )
    return sources


def _named_columns(source: _Source) -> set[str]:
    values = (value if isinstance(value, list) else [value] for value in source.guess.keys.values())
    named = {fold(name) for names in values for name in names if isinstance(name, str)}
    return named & set(map(fold, source.samples[0].table.header))


def _relative(path: Path, project: Path) -> str:
    """Relative to the project if inside it, so that the folder can move."""
    path, project = (
        Path(os.path.normpath(path.absolute())),
        Path(os.path.normpath(project.absolute())),
    )
    return (path.relative_to(project) if path.is_relative_to(project) else path).as_posix()


def _start(sources: dict[str, _Source], draft: Draft) -> tuple[str, str]:
    rounds: set[str] = set()
    for section, source in sources.items():
        if "date" in source.guess.keys:
            rounds.update(*(sample.rounds(source.guess.keys["date"]) for sample in source.samples))
        elif section not in ("campaigns", "audience"):
            rounds.update(
                week for path in source.paths for week in _WEEK.findall(Path(path).name)[:1]
            )
    latest = last_complete_round("UTC")
    if not rounds:
        return latest, "the last complete week, as no dates were found"
    ordered = sorted(round_id for round_id in rounds if round_id <= latest) or [min(rounds)]
    gaps = [
        at
        for at in range(1, len(ordered))
        if weeks_between(ordered[at - 1], ordered[at]) > _LONGEST_GAP
    ]
    if gaps:
        draft.warnings.append(
            f"Rows before {ordered[gaps[-1]]} are over a year older than the rest, and are left out."
        )
    draft.last_round = ordered[-1] if ordered[-1] != latest else None
    return ordered[gaps[-1] if gaps else 0], "the week of the earliest rows"


def _pattern(paths: list[str], is_dated: bool) -> str:
    """One path that covers all of `paths`."""
    weekly = {_WEEK.sub(ROUND, glob.escape(path)) for path in paths}
    if len(weekly) == 1 and ROUND in min(weekly) and (len(paths) > 1 or not is_dated):
        return min(weekly)
    if len(set(paths)) == 1:
        return paths[0]
    start = _shared_start(paths).rstrip("0123456789-")
    end = _shared_start([path[len(start) :][::-1] for path in paths])[::-1].lstrip("0123456789-")
    return (
        glob.escape(start)
        + "*/" * paths[0][len(start) : len(paths[0]) - len(end)].count("/")
        + "*"
        + glob.escape(end)
    )


def _shared_start(texts: list[str]) -> str:
    return "".join(
        letters[0]
        for letters in takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    )


def _section(
    section: str, source: _Source, project: Path, draft: Draft, has_exposures: bool
) -> list[str]:
    guess, pattern = source.guess, _pattern(source.paths, "date" in source.guess.keys)
    title = "observations.exposures" if section == "exposures" else section
    warnings = list(guess.warnings)
    if len(source.paths) > 1:
        matched = {file.name for file in find_files(pattern, project.resolve())}
        if extra := sorted(matched - set(source.paths)):
            warnings.append(
                f"The path {pattern} also matches {extra[0]}. Check that it belongs to this source."
            )
    if section == "observations" and "exposures" not in guess.keys and not has_exposures:
        warnings.append(
            'No columns say who saw which campaign. Add exposures = "ad_*", with the pattern of yours.'
        )
    options = {key: value for sample in source.samples for key, value in sample.options.items()}
    for key, doubt in {
        key: doubt for sample in source.samples for key, doubt in sample.doubts.items()
    }.items():
        if key == "encoding":
            warnings.append(f"Check encoding: {doubt}.")
        elif key not in options:
            choices = '"." or ","' if key == "decimal" else '"day_first" or "month_first"'
            warnings.append(f"Add {key} = {choices}: {doubt}.")
    lines = ["", f"[{title}]"]
    for key, value in ({"path": pattern} | guess.keys | options).items():
        lines.append(
            f"{key} = {_toml(value)}" + (f"  # {guess.notes[key]}" if key in guess.notes else "")
        )
    draft.guessed.append(f"{pattern} looks like [{title}]:")
    draft.guessed += [f"  {key} = {_toml(value)}" for key, value in (guess.keys | options).items()]
    draft.warnings += [f"[{title}] {warning}" for warning in warnings]
    return lines + ["# " + re.sub(r"[\x00-\x1f\x7f]", " ", warning) for warning in warnings]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
