"""Guesses which source a file is and which role each column plays, from names and values."""

import re
from collections import defaultdict

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.arms import find_arms
from liftloop.readers.guessing.covariates import add_covariates
from liftloop.readers.guessing.estimates import guess_estimates
from liftloop.readers.guessing.experiments import guess_experiments
from liftloop.readers.guessing.outcomes import take_outcome
from liftloop.readers.guessing.roles import ColumnPool, Guess, usable_columns
from liftloop.readers.guessing.sample import Sample

_PREFIX = re.compile(r".+?[_. -](?=.)")  # a name's first word, with the mark after it
_ADVERTISING_PREFIX = re.compile("ad|saw|seen|expos|camp|imp|promo")
_TRAIT_PREFIX = re.compile("(is|has)[_. -]")
_FEWEST_FLAGS_OF_OTHER_PREFIX = 3


def guess_source(sample: Sample) -> Guess | None:
    """The likeliest reading of a file, or None if it looks like none of the sources."""
    guess = (
        guess_estimates(ColumnPool(sample))
        or guess_experiments(sample, find_arms(ColumnPool(sample)))
        or _guess_observations(ColumnPool(sample))
        or _guess_no_outcome(ColumnPool(sample))
    )
    if guess:
        guess.drop_unset_keys()
    return guess


def _guess_observations(pool: ColumnPool) -> Guess | None:
    """Reads a file as logs, if it has columns of exposures, or a unit and a named outcome."""
    prefix = exposure_prefix(pool)
    guess = Guess(section="observations")
    guess.keys["unit"] = pool.take(vocabulary.UNIT, role="unit")
    guess.keys["date"] = pool.take_date()
    named_outcome = pool.find(vocabulary.OUTCOME, among=pool.sample.numbers, role="outcome")
    if prefix:
        pool.free = [
            column
            for column in pool.free
            if not column.startswith(prefix) or column in pool.sample.chosen.values()
        ]
    elif not guess.keys["unit"] or not named_outcome:
        return None
    outcome = take_outcome(pool, guess)
    if outcome is None:
        return None
    guess.keys["outcome"] = outcome
    add_covariates(pool, guess)
    if prefix:
        guess.keys["exposures"] = f"{prefix}*"
    return guess


def exposure_prefix(pool: ColumnPool) -> str | None:
    """The prefix, such as `ad_`, of the largest family of 0/1 columns that may be exposures.

    A prefix that sounds like advertising comes before any other.
    """
    flag_counts: dict[str, int] = defaultdict(int)
    for column in pool.free:
        first_word = _PREFIX.match(column)
        if first_word and pool.sample.is_flag(column):
            flag_counts[first_word[0]] += 1
    advertising = [prefix for prefix in flag_counts if _ADVERTISING_PREFIX.match(prefix.lower())]
    others = [
        prefix
        for prefix, count in flag_counts.items()
        if count >= _FEWEST_FLAGS_OF_OTHER_PREFIX and not _TRAIT_PREFIX.match(prefix.lower())
    ]
    return max(advertising or others, key=lambda prefix: flag_counts[prefix], default=None)


def _guess_no_outcome(pool: ColumnPool) -> Guess | None:
    """Reads a file as a table with no outcome: exposures, the audience or the campaigns."""
    campaign = pool.take(vocabulary.CAMPAIGN)
    # Beside a campaign, a bare "id" or "email" need not be a person.
    unit = pool.take(vocabulary.PERSON_ID if campaign else vocabulary.UNIT, role="unit")
    if unit and campaign:
        keys = {"unit": unit, "campaign": campaign, "date": pool.take_date()}
        return Guess(section="exposures", keys=keys)
    if unit:
        return Guess(section="audience", keys={"unit": unit})
    if campaign and not pool.sample.text[campaign].duplicated().any():
        return guess_campaigns(pool, campaign)
    return None


def guess_campaigns(pool: ColumnPool, campaign: str) -> Guess:
    """Reads a file as [campaigns], given the column of their ids."""
    numbers = pool.sample.numbers
    guess = Guess(section="campaigns", keys={"campaign": campaign})
    guess.keys["weight"] = pool.take(vocabulary.WEIGHT, among=numbers)
    guess.keys["test_cost"] = pool.take(vocabulary.TEST_COST, among=numbers)
    guess.keys["spend"] = pool.take(vocabulary.SPEND, among=numbers)
    if guess.keys["spend"]:
        guess.notes["spend"] = "for one week. If it changes, give path a file for each {round}"
    elif other := pool.take(vocabulary.OTHER_SPEND, among=numbers):
        guess.warnings.append(
            f"{other} was not used, as it may not be a week's spend. For returns and decisions, "
            'set spend to a column that is, or to a total with [fusion] spend_period = "total".'
        )
    if margin := pool.take(vocabulary.MARGIN, among=numbers):
        guess.warnings.append(
            f'If {margin} is the profit on 1 of the outcome, set [decisions] margin = "{margin}".'
        )
    guess.keys["attributes"] = usable_columns(pool, guess)
    guess.notes["attributes"] = "what the bias of the logs may depend on"
    return guess
