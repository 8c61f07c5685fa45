"""Writes the guesses about some files as a commented config."""

import json
import re
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from liftloop.errors import ConfigError
from liftloop.readers.guessing.advertiser import guess_all_sources
from liftloop.readers.guessing.choices import Choices, Question
from liftloop.readers.guessing.decisions import draft_decisions
from liftloop.readers.guessing.levels import settle_level
from liftloop.readers.guessing.patterns import choose_pattern
from liftloop.readers.guessing.period import Period, choose_period
from liftloop.readers.guessing.refusals import (
    open_questions,
    require_choices_used,
    require_columns,
    require_something_to_run,
    require_valid,
)
from liftloop.readers.guessing.tables import GuessedSource, open_paths
from liftloop.schemas.config.project import WEEKDAYS
from liftloop.schemas.rounds import last_complete_round

_SECTION_ORDER = (
    "campaigns",
    "events",
    "units",
    "observations",
    "exposures",
    "experiments",
    "sizes",
    "platform",
    "estimates",
    "audience",
)
_NESTED_TITLES = {"exposures": "observations.exposures", "sizes": "experiments.sizes"}
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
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
        questions: The guesses that are worth asking about. Each has a warning too.
        is_example: Whether no file was given, so that the text is to be filled in.
    """

    text: str = ""
    guessed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)
    is_example: bool = False


def draft_config(paths: list[Path], project: Path, choices: Choices | None = None) -> Draft:
    """Drafts a config from the user's files.

    Args:
        paths: Files or folders, of any sources. With none, the draft is an example.
        project: The folder that the config is for.
        choices: What the user has settled.

    Raises:
        UnsettledError: The arm or the outcome would be a coin toss.
        ConfigError: A path does not exist, a choice fits no file, or the files make no project.
        DataError: A file is unreadable or has no rows.
    """
    choices = choices or Choices()
    draft = Draft()
    tables = open_paths(paths, project, choices)
    require_columns(choices, tables)
    if not tables:
        period = Period(last_complete_round("UTC"), reason="the last complete week")
        return Draft(text="\n".join(_write_project(period)) + "\n" + _EXAMPLE, is_example=True)
    sources = guess_all_sources(tables, project, draft.warnings)
    require_something_to_run(sources, draft.warnings)
    require_choices_used(choices, sources)
    settle_level(sources.get("estimates"), choices)
    draft.questions = open_questions(sources)

    period = choose_period(sources)
    draft.warnings += period.warnings
    lines = _write_project(period)
    for section in sorted(sources, key=lambda name: _SECTION_ORDER.index(name.split(".")[0])):
        pattern = _path_of(sources[section], project, period)
        lines += _write_section(sources[section], pattern, draft)
    lines += draft_decisions(sources, draft.warnings)
    draft.text = "\n".join(lines) + "\n"
    require_valid(draft.text)
    draft.guessed.append(f"The first round is {period.start}: {period.reason}.")
    if period.end:
        draft.guessed.append(
            f"The last round is {period.end}, where the data end. Remove end from [project] "
            "if more will come."
        )
    return draft


def _path_of(source: GuessedSource, project: Path, period: Period) -> str:
    """The `path` of a source's section."""
    paths = source.table.paths
    try:
        return choose_pattern(paths, project, is_dated=source.is_dated)
    except ConfigError:
        # A file with no dates belongs to the first round, so that round's own needs no {round}.
        if len(paths) == 1 and period.start in paths[0]:
            return paths[0]
        raise


def _write_project(period: Period) -> list[str]:
    """The lines of [project] and [schedule]."""
    lines = ["[project]", f'start = "{period.start}"  # the first round: {period.reason}']
    if period.end:
        lines.append(f'end = "{period.end}"  # the last round: remove it if more data will come')
    weekday = WEEKDAYS[period.first_weekday]
    if period.first_weekday:
        lines.append(f'week_starts = "{weekday}"  # as the dates of the weekly rows suggest')
    return [
        *lines,
        f'timezone = "UTC"  # weeks begin on {weekday.title()} in this zone',
        "seed = 1",
        "",
        "[schedule]",
        "late_weeks = 4  # how far back `run` looks for late rows in queries and S3",
    ]


def _write_section(source: GuessedSource, pattern: str, draft: Draft) -> list[str]:
    """The lines of a source's section. Adds its guesses and warnings to the draft."""
    guess = source.guess
    title = _NESTED_TITLES.get(guess.section, guess.section)
    options: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for sample in source.table.samples:
        options |= sample.options
        doubts |= sample.doubts
    keys = guess.keys | options

    warnings = [question.advice() for question in guess.questions] + guess.warnings
    warnings += _option_warnings(options, doubts)
    warnings += source.table.sample.table.notices

    draft.guessed.append(f"{pattern} looks like [{title}]:")
    lines = ["", f"[{title}]", f"path = {_as_toml(pattern)}"]
    for key, value in keys.items():
        assignment = f"{key} = {_as_toml(value)}"
        draft.guessed.append(f"  {assignment}")
        lines.append(f"{assignment}  # {guess.notes[key]}" if key in guess.notes else assignment)
    for warning in warnings:
        draft.warnings.append(f"[{title}] {warning}")
    return lines + ["# " + _CONTROL_CHARACTER.sub(" ", text) for text in warnings + guess.comments]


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
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict):
        entries = [
            f"{key if _BARE_KEY.fullmatch(key) else _as_toml(key)} = {_as_toml(item)}"
            for key, item in value.items()
        ]
        return "{ " + ", ".join(entries) + " }" if entries else "{}"
    # JSON's strings and lists are TOML too, except that TOML has DEL escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
