"""Guesses the roles in a file of lift studies, each with a total increment and its days."""

import re
from typing import NamedTuple

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.reports import headers
from liftloop.schemas.config.platform import kind_by_name

_INCREMENT = re.compile(r"increment|incr\b|lift|effect|estimate|experiment")
_LOW = re.compile(r"\b(lo|low|lower|lb|lcl|min|p0?(2 5|5|10))\b")
_HIGH = re.compile(r"\b(hi|high|upper|ub|ucl|max|p(97 5|95|90))\b")
_ERROR = re.compile(r"\b(se|stderr|std err(or)?|standard error|sigma)\b")
_NOT_A_TOTAL = re.compile(
    r"\b(pct|percent|relative|rel|rate|per|roas|iroas|cpi\w*|cost|spend|confidence$|level|p value"
    r"|id|days|weeks)\b"
)
_CHANNEL = ("(ad_|media_)?(channel|platform)(_name)?|network|publisher",)
_FIRST_DAY = (r"\w*(start|begin|from|first)\w*",)
_SPEND = (r"((ad|media|study|test|total)_)?(spend|cost)(_\(?[a-z]{3}\)?)?|amount_spent.*",)
_LIKE_SPEND = re.compile(r"spend|spent|\b(costs?|budget|investment)\b")
_RATIO = re.compile(r"\b(per|on|pct|percent|share|rate|ratio|roas|iroas|currency)\b")


class Measure(NamedTuple):
    """A column of increments, and the config keys of its uncertainty."""

    column: str
    uncertainty: dict[str, str | list[str]]

    @property
    def kind(self) -> str | None:
        """`count` or `value`, if its name says which."""
        return kind_by_name(self.column)


def find_measures(sample: Sample) -> list[Measure]:
    """The columns of total increments that have an interval or a standard error."""
    words = {column: _words(column) for column in sample.numbers}
    totals = [
        column
        for column in words
        if not _NOT_A_TOTAL.search(words[column]) and not _is_percentage(sample, column)
    ]
    low, high, errors = (
        [column for column in totals if pattern.search(words[column])]
        for pattern in (_LOW, _HIGH, _ERROR)
    )
    increments = [
        column
        for column in totals
        if _INCREMENT.search(words[column]) and column not in (*low, *high, *errors)
    ] or [column for column in totals if words[column] == "total"]
    measures = []
    for column in increments:
        own_low, own_high, own_error = (
            _belonging_to(column, candidates, increments) for candidates in (low, high, errors)
        )
        if own_error:
            measures.append(Measure(column, {"experiment_se": own_error}))
        elif own_low and own_high and _lies_between(sample, column, own_low, own_high):
            measures.append(Measure(column, {"experiment_interval": [own_low, own_high]}))
    chosen = [measure for measure in measures if measure.column == sample.chosen.get("outcome")]
    return chosen or measures


def _words(column: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z]{2})(?=\d)", " ", column)
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def _is_percentage(sample: Sample, column: str) -> bool:
    """Whether a column holds relative lifts. The 90% of an interval's name does not count."""
    in_name = re.search(r"(?<!\d)%", column)
    return bool(in_name or sample.text[column].str.contains("%", na=False).any())


def _belonging_to(column: str, candidates: list[str], increments: list[str]) -> str | None:
    """The candidate that is named after a column of increments, or else after none of them."""

    def likeness(candidate: str, increment: str) -> int:
        return len(set(_words(candidate).split()) & set(_words(increment).split()))

    own = [
        candidate
        for candidate in candidates
        if likeness(candidate, column) == max(likeness(candidate, other) for other in increments)
    ]
    return max(own, key=lambda candidate: likeness(candidate, column), default=None)


def _lies_between(sample: Sample, column: str, low: str, high: str) -> bool:
    """Whether most estimates are inside an interval, which is then theirs and not a ratio's."""
    numbers = sample.numbers
    is_inside = (numbers[low] <= numbers[column]) & (numbers[column] <= numbers[high])
    is_outside = (numbers[column] < numbers[low]) | (numbers[high] < numbers[column])
    return bool(is_inside.sum() >= max(is_outside.sum(), 1))


def guess_studies(sample: Sample, measure: Measure, campaigns: set[str]) -> Guess | None:
    """Reads a file as [estimates] of totals, or gives None if it lacks names or days.

    Args:
        sample: The file.
        measure: The increments to use.
        campaigns: The names of the platforms' campaigns.
    """
    pool = ColumnPool(sample, taken=[measure.column])
    dates = pool.date_columns()
    start = pool.take(_FIRST_DAY, among=dates)
    end = pool.take(vocabulary.LAST_DAY, among=dates)
    channel = pool.take(_CHANNEL)
    matches = {column: sample.text[column].isin(campaigns).sum() for column in pool.free}
    campaign = max(filter(matches.get, matches), key=matches.__getitem__, default=None)
    campaign = campaign or headers.first_named(headers.CAMPAIGN, pool.free)
    if not (campaign or channel):
        campaign = pool.find(vocabulary.CAMPAIGN)
    if not (start and end and (campaign or channel)):
        return None

    guess = Guess(section="estimates", keys={"campaign": campaign or channel})
    if campaign and sample.text[campaign].isna().any():
        guess.keys["channel"] = channel
    spend = _spend_column(sample, guess)
    guess.keys |= {"scale": "total", "start": start, "end": end, "spend": spend}
    guess.keys |= {"experiment": measure.column, **measure.uncertainty}
    guess.notes["scale"] = "each study's whole increment, from start to end"
    guess.drop_unset_keys()
    return guess


def _spend_column(sample: Sample, guess: Guess) -> str | None:
    """The column of each study's ad spend. A choice that is not plain gets a warning."""
    alike = [
        name
        for name in sample.text
        if _LIKE_SPEND.search(_words(name)) and not _RATIO.search(_words(name))
    ]
    usable = [name for name in alike if name in sample.numbers and not _is_percentage(sample, name)]
    plain = [name for name in sample.numbers if is_named(name, _SPEND)]
    spend = next(iter(plain or usable), None)
    if spend is None and alike:
        guess.warnings.append(
            f"{alike[0]} holds no amounts, so each study is taken to cover all of its campaigns' "
            "spend. If one covered only some regions, name its spend as [estimates] spend."
        )
    elif spend and (not plain or len(usable) > 1):
        others = [name for name in usable if name != spend]
        guess.warnings.append(
            f"Check that {spend} is the ad spend that each study measured, and else change "
            "[estimates] spend." + (f" It could also be {', '.join(others)}." if others else "")
        )
    return spend


def channel_column(sample: Sample) -> str | None:
    """The column that says on which platform or channel each study ran."""
    return ColumnPool(sample).find(_CHANNEL)
