"""Guesses which source a file is and which role each column plays, from names and values."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from liftloop.readers.guessing.sample import Sample
from liftloop.readers.request import fold

_PEOPLE = "customer|user|unit|member|visitor|client|account|person|household|device|subscriber|shopper|cust"
_UNIT = (rf"({_PEOPLE})_?(id|key|no|number)", _PEOPLE, "uid|uuid|id|email")
_CAMPAIGN = (
    "campaign(_?id)?",
    "campaign_?(name|key|code)",
    "(experiment|test|study|ad)(_?id|_name)?",
)
_DATE = (
    "date|day|week|dt|ds|timestamp|time|datetime",
    "(event|log|report|test|week)_?(date|day|time|start|at)",
)
_ARM = (
    "arm|variant|variation|treatment|treated|treat|assignment|assigned|condition|holdout|control",
    "(test|treatment|experiment|ab)_?(group|arm|cell)|(is|in)_(treat\\w*|holdout|control|test)",
    "group|cell|z|w",
)
_CONTROL = r"(.+_)?(control(_group)?|hold_?out)|ctrl|ctl|placebo|untreated"
_PERHAPS_CONTROL = r"no_.+|none|baseline"
_OUTCOME = (
    "outcome|y",
    "(net_|total_)?(revenue|sales|spend|gmv|profit|margin)(_usd|_eur|_gbp)?",
    "amount|value",
    "conversions?|converted|purchased?|purchases|orders?|bought",
    "visit(s|ed)?|click(s|ed)?",
)
_RESPONSE = ("visit(s|ed)?", "click(s|ed)?|open(s|ed)?|respon(se|ded)")
_AFTER = re.compile(
    r"(^|_)(post|after|next|outcome|visit|click|open|conver|purchas|order|bought|revenue|sales|spen[dt]|amount|gmv|"
    r"profit|respon|redeem|redemption|churn|retain|retention|unsub|session|impression|expos|view|cart|checkout|earn)"
)
_BEFORE = re.compile(
    r"(^|_)(pre|prior|past|prev|previous|last|before|hist\w*|baseline|lag\w*|since|recency)(_|\d|$)"
)
_OBSERVED, _TESTED = r"obs\w*|logs?|naive|attributed", r"rct|exp\w*|test|randomi[sz]ed"
_IMBALANCE = 4.0  # standard errors between arms, which chance gives about once in 16,000 columns
_MOST_LABELS = 200


@dataclass
class Guess:
    """A section's keys, with what the user should know about them."""

    section: str
    keys: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _Columns:
    """The columns that have no role yet."""

    def __init__(self, sample: Sample):
        self.sample, self.free = sample, list(sample.text.columns)

    def find(self, patterns: tuple[str, ...], among: Any = None) -> str | None:
        for pattern in patterns:
            for column in self.free:
                if re.fullmatch(pattern, fold(column)) and (among is None or column in among):
                    return column
        return None

    def take(self, patterns: tuple[str, ...], among: Any = None) -> str | None:
        return self.claim(self.find(patterns, among))

    def claim(self, column: str | None) -> str | None:
        if column:
            self.free.remove(column)
        return column

    def take_date(self) -> str | None:
        """A column of dates, unless its name says that it describes the unit, as a sign-up date does."""
        described = re.compile("sign|birth|join|regist|created|first|last|start|end")
        events = [column for column in self.sample.dates if not described.search(fold(column))]
        large = [
            column for column, values in self.sample.numbers.items() if (values > 36_000).any()
        ]
        return self.take(_DATE, self.sample.dates + large) or self.take((".*",), events)


def guess_source(sample: Sample) -> Guess | None:
    """The likeliest reading of a file, or None if it looks like none of the sources."""
    for attempt in (_estimates, _experiments, _observations, _others):
        if guess := attempt(_Columns(sample)):
            guess.keys = {
                key: value for key, value in guess.keys.items() if value not in (None, [])
            }
            return guess
    return None


def _experiments(columns: _Columns) -> Guess | None:
    sample = columns.sample
    if not (found := _arm_and_control(columns)):
        return None
    arm, control, is_sure = found
    columns.claim(arm)
    guess = Guess("experiments", {"unit": columns.take(_UNIT), "date": columns.take_date()})
    guess.keys |= {"campaign": columns.take(_CAMPAIGN), "arm": arm, "control": control}
    if not is_sure:
        guess.warnings.append(
            f"No label of {arm} says that it is the control: check control = {control!r}."
        )
    flags = [column for column in columns.free if sample.is_flag(column)]
    design = {
        "exposed": columns.take(("exposed|saw_ad|reached",), flags),
        "stratum": columns.take(("stratum|strata|block",)),
        "probability": columns.take(
            ("(treat(ment)?_|assignment_)?(probability|prob|propensity)",), sample.numbers
        ),
        "cluster": columns.take(("cluster(_?id)?",)),
    }
    unbalanced = _unbalanced(
        sample, columns.free, arm, control, [guess.keys["campaign"], design["stratum"]]
    )
    if not _take_outcome(columns, guess, unbalanced):
        return None
    guess.keys |= {"response": columns.find(_RESPONSE, flags), **design}
    _take_covariates(columns, guess, unbalanced)
    if sample.text[guess.keys["outcome"]].isna().any():
        guess.warnings.append(
            f'Some rows have no {guess.keys["outcome"]}. Add missing_outcome = "zero" or "drop": it cannot be guessed.'
        )
    return guess


def _arm_and_control(columns: _Columns) -> tuple[str, str, bool] | None:
    """The arm column, its control label, and whether the data say so."""
    text = columns.sample.text
    labels = {column: sorted(text[column].dropna().unique()) for column in columns.free}
    labels = {column: found for column, found in labels.items() if 2 <= len(found) <= 50}
    named = columns.find(_ARM, labels)
    plausible = [column for column in labels if re.search("segment|group|mail|offer", fold(column))]
    for pattern, candidates in ((_CONTROL, list(labels)), (_PERHAPS_CONTROL, plausible)):
        for column in [named] if named else candidates:
            if controls := [
                label for label in labels[column] if re.fullmatch(pattern, fold(label))
            ]:
                usual = max(controls, key=text[column].value_counts().__getitem__)
                return column, usual, len({fold(label) for label in controls}) == 1
    if named is None:
        return None
    if columns.sample.is_flag(named):
        value = float(bool(re.search("holdout|control", fold(named))))
        return named, text[named][columns.sample.numbers[named] == value].iloc[0], True
    return (named, labels[named][0], False) if len(labels[named]) <= 10 else None


def _unbalanced(
    sample: Sample, columns: list[str], arm: str, control: str, within: list[str | None]
) -> set[str]:
    """The numeric columns that differ between the arms by more than randomisation allows."""
    groups = [sample.text[column].fillna("") for column in within if column] or [
        np.zeros(len(sample.text))
    ]
    treated = (sample.text[arm].str.casefold() != control.casefold()).astype(float)
    treated -= treated.groupby(groups).transform("mean")
    found = set()
    for column in set(columns) & set(sample.numbers):
        values = pd.Series(sample.numbers[column]).replace([np.inf, -np.inf], np.nan)
        products = ((values - values.groupby(groups).transform("mean")) * treated).dropna()
        if abs(products.sum()) > _IMBALANCE * np.sqrt((products**2).sum()) + 1e-9:
            found.add(column)
    return found


def _looks_later(column: str) -> bool:
    return bool(_AFTER.search(fold(column))) and not _BEFORE.search(fold(column))


def _take_outcome(columns: _Columns, guess: Guess, unbalanced: set[str]) -> bool:
    numeric = [column for column in columns.free if column in columns.sample.numbers]
    outcome = columns.take(_OUTCOME, numeric)
    if outcome is None and numeric:
        likely = [column for column in numeric if _looks_later(column)] or [
            c for c in numeric if c in unbalanced
        ]
        outcome = columns.claim((likely or numeric)[-1])
        guess.warnings.append(f"No column is named like an outcome: check outcome = {outcome!r}.")
    guess.keys["outcome"] = outcome
    return outcome is not None


def _take_covariates(columns: _Columns, guess: Guess, unbalanced: set[str]) -> None:
    """Offers the remaining columns, less any that the treatment may have changed."""
    kept: list[str] = []
    left_out = defaultdict(list)
    follows = None
    for column in _usable(columns, guess):
        if _looks_later(column):
            left_out["their names suggest they were measured after treatment"].append(column)
        elif column in unbalanced:
            left_out["they differ between the arms by more than randomisation explains"].append(
                column
            )
        elif follows and not _BEFORE.search(fold(column)):
            left_out[f"they come after {follows}, among what look like results"].append(column)
        else:
            kept.append(column)
            continue
        # Files tend to list what was known beforehand, then the results.
        follows = follows or (column if len(kept) >= 3 else None)
    guess.keys["covariates"] = kept
    guess.notes["covariates"] = (
        "only what was known before treatment: anything later biases the effects"
    )
    for reason, names in left_out.items():
        guess.warnings.append(
            f"Left out of covariates as likely post-treatment ({reason}): {', '.join(names)}."
        )


def _usable(columns: _Columns, guess: Guess) -> list[str]:
    """The free columns, less ids, dates and free text."""
    sample, usable = columns.sample, []
    for column in columns.free:
        distinct = sample.text[column].nunique()
        is_text = column not in sample.numbers and (
            distinct > _MOST_LABELS or distinct == len(sample.text) > 10
        )
        if not (
            is_text
            or column in sample.dates
            or re.search(r"(^|_)(id|index|name)$|^unnamed", fold(column))
        ):
            usable.append(column)
    if skipped := [column for column in columns.free if column not in usable]:
        guess.warnings.append(
            f"Not used, as they look like ids, dates or free text: {', '.join(skipped)}."
        )
    return usable


def _observations(columns: _Columns) -> Guess | None:
    families = defaultdict(list)
    for column in columns.free:
        if columns.sample.is_flag(column) and (found := re.match(r".+?[_. -](?=.)", column)):
            families[found[0]].append(column)
    advertised = [
        prefix
        for prefix in families
        if re.match("ad|saw|seen|expos|camp|imp|promo", prefix.lower())
    ]
    others = [
        p for p in families if len(families[p]) > 2 and not re.match("(is|has)[_. -]", p.lower())
    ]
    prefix = max(advertised or others, key=lambda prefix: len(families[prefix]), default=None)
    guess = Guess("observations", {"unit": columns.take(_UNIT), "date": columns.take_date()})
    if prefix is None and not (
        guess.keys["unit"] and columns.find(_OUTCOME, columns.sample.numbers)
    ):
        return None
    columns.free = [column for column in columns.free if not (prefix and column.startswith(prefix))]
    if not _take_outcome(columns, guess, set()):
        return None
    _take_covariates(columns, guess, set())
    guess.keys["exposures"] = prefix and f"{prefix}*"
    return guess


def _estimates(columns: _Columns) -> Guess | None:
    numbers = columns.sample.numbers
    guess = Guess("estimates", {"campaign": None, "date": columns.take_date()})
    for key, words in (("observational", _OBSERVED), ("experiment", _TESTED)):
        se = columns.take((rf"({words})(_\w+)?_(se|stderr|std_err(or)?)|se_({words})",), numbers)
        ends = [
            columns.take((rf"({words})(_\w+)?_({end})(_\w+)?",), numbers)
            for end in ("lo|low|lower", "hi|high|upper")
        ]
        if (se or all(ends)) and (
            estimate := columns.take((words, rf"({words})_\w+", rf"\w+_({words})"), numbers)
        ):
            guess.keys |= {
                key: estimate,
                **({f"{key}_se": se} if se else {f"{key}_interval": ends}),
            }
    estimates = [guess.keys[key] for key in ("observational", "experiment") if key in guess.keys]
    labels = [column for column in columns.free if column not in numbers]
    if not estimates or not (campaign := columns.take(_CAMPAIGN) or columns.take((".*",), labels)):
        return None
    text = columns.sample.text
    if method := columns.take(("method|estimator|model",)):
        guess.keys["where"] = {method: text[method].mode()[0]}
        guess.warnings.append(
            f"Only one {method} can be used: check where, which picks {text[method].mode()[0]!r}."
        )
    ids = [campaign]
    for column in columns.free:
        if (
            column in labels
            and text.duplicated([*ids, *filter(None, [method, guess.keys["date"]])]).any()
        ):
            ids.append(column)
    guess.keys["campaign"] = ids if len(ids) > 1 else campaign
    is_percent = any(re.search("pct|percent|%", column.lower()) for column in estimates)
    guess.keys["scale"] = "lift_percent" if is_percent else "absolute"
    guess.notes["scale"] = '"absolute", or "lift_percent" for relative lifts in percent'
    return guess


def _others(columns: _Columns) -> Guess | None:
    """Tables with no outcome: exposures, the audience or the campaigns."""
    campaign = columns.take(_CAMPAIGN)
    unit = columns.take(_UNIT[:2] if campaign else _UNIT)
    if unit and campaign:
        return Guess("exposures", {"unit": unit, "campaign": campaign, "date": columns.take_date()})
    if unit:
        return Guess("audience", {"unit": unit})
    if not campaign or columns.sample.text[campaign].duplicated().any():
        return None
    numbers = columns.sample.numbers
    guess = Guess(
        "campaigns", {"campaign": campaign, "weight": columns.take(("weight|importance",), numbers)}
    )
    guess.keys["test_cost"] = columns.take(("test_?cost",), numbers)
    guess.keys["spend"] = columns.take(("(ad_|media_)?(spend|cost)",), numbers)
    guess.keys["attributes"] = _usable(columns, guess)
    guess.notes["attributes"] = "what the bias of the logs may depend on"
    return guess
