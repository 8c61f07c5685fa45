"""Finds the level of the intervals in a file of estimates, or asks for it."""

import re

import numpy as np

from liftloop.errors import ConfigError
from liftloop.readers.guessing.choices import Choices, Question
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.tables import GuessedSource
from liftloop.schemas.config.estimates import LOWEST_LEVEL, SIDES

_LEVEL_COLUMN = (r"((confidence|conf|credible|credibility|interval|ci)_)+level(_.*)?|level",)
_NUMBER = re.compile(r"(?<![\d.])\d\d?(?:[._]5)?(?!\d)")
_USUAL_LEVELS = (80, 85, 89, 90, 94, 95, 99)


def settle_level(source: GuessedSource | None, choices: Choices) -> None:
    """Adds `interval_level` to a guess of [estimates], with a question if nothing states it.

    Raises:
        ConfigError: The flag gives no level, or no file has intervals.
    """
    keys = source.guess.keys if source else {}
    intervals = [keys[f"{side}_interval"] for side in SIDES if f"{side}_interval" in keys]
    if source is None or not intervals:
        if choices.interval_level:
            raise ConfigError(
                "--interval-level was given, but no file has intervals. Leave it out."
            )
        return
    if choices.interval_level:
        keys["interval_level"] = _parse_level(choices.interval_level)
        return
    in_names = {_level_in_names(*interval) for interval in intervals}
    if level := (in_names.pop() if len(in_names) == 1 else None) or _level_in_column(source):
        keys["interval_level"] = level
    else:
        _ask_for_level(source.guess)


def _parse_level(text: str) -> float:
    try:
        level = _as_share(float(text.strip().removesuffix("%")))
    except ValueError:
        level = 0.0
    if not LOWEST_LEVEL <= level < 1:
        raise ConfigError(f"--interval-level is {text!r}. Give a level such as 0.9 or 95.")
    return level


def _as_share(level: float) -> float:
    return level / 100 if level > 1 else level


def _level_in_names(low: str, high: str) -> float | None:
    """The level in names such as `lower_90` and `upper_90`, or `p5` and `p95`."""
    in_low, in_high = (
        {float(number.replace("_", ".")) for number in _NUMBER.findall(name)}
        for name in (low, high)
    )
    levels = in_low & in_high or {100 - 2 * tail for tail in in_low if 100 - tail in in_high}
    usual = levels.intersection(_USUAL_LEVELS)
    return usual.pop() / 100 if len(usual) == 1 else None


def _level_in_column(source: GuessedSource) -> str | None:
    """A column of levels. One called just `confidence` is often the chance of a lift instead."""
    numbers = source.table.sample.numbers
    column = ColumnPool(source.table.sample).find(_LEVEL_COLUMN, among=numbers)
    if column is None:
        return None
    levels = numbers[column][~np.isnan(numbers[column])]
    is_usual = all(round(100 * _as_share(level), 6) in _USUAL_LEVELS for level in levels)
    return column if is_usual else None


def _ask_for_level(guess: Guess) -> None:
    """Lift studies mostly give 90% intervals, and other estimates 95%."""
    usual = 0.9 if guess.keys.get("scale") == "total" else 0.95
    guess.keys["interval_level"] = usual
    doubt = "Nothing says whether the intervals are of 90% or 95%"
    guess.questions.append(Question("interval-level", doubt, ["0.9", "0.95"], str(usual)))
