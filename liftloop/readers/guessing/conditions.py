"""Guesses which events count, where a column shows cancelled orders or several kinds of event.

A cancelled order or a page view that counted as a purchase would be wrong with no sign of it. So
`where` is written, with a warning, if the labels are plain, and else it is only suggested.
"""

import json

from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.roles import ColumnPool, Guess
from liftloop.readers.guessing.sample import Sample
from liftloop.readers.guessing.tables import Table
from liftloop.readers.guessing.vocabulary import is_named

_MOST_KINDS = 50
_VOID = (r"(\w+_)?(cancel|void|fail|declin|reject|fraud|abandon|expired|unpaid|deleted)\w*",)
_REFUND = (r"(\w+_)?(refund(ed|s)?|return(ed|s)?|chargeback)",)
_MARK = (*_VOID, r"(\w+_)?(refund(ed)?|returned)(_(at|on|date|amount))?")  # names of columns
_PARTIAL = (r"part\w*",)
_PURCHASE = (
    r"(purchase|order|sale|transaction|conversion|payment|buy)s?|purchased|bought|converted",
    r"(order|purchase|checkout|payment)_?(completed?|placed|success\w*)|(placed|completed)_order",
)
_SETTLED = (*_PURCHASE, r"paid|completed?|success\w*|succeeded|settled|fulfilled")
_BROWSING = (r"\w*(view|visit|click|cart|session|search|login|impression|sign_?up|scroll)\w*",)


def add_conditions(table: Table, pool: ColumnPool, guess: Guess) -> None:
    """Adds `where` to a guess of [events], which has its `value`, or suggests it."""
    sample = pool.sample
    where = guess.keys["where"] = {}
    for column in pool.free:
        is_mark = is_named(column, _MARK)
        is_kind = is_named(column, vocabulary.EVENT_KIND)
        if is_mark and not sample.is_flag(column):
            if sample.text[column].isna().any():
                guess.warnings.append(
                    f"Events that have a {column} count in full. Remove those that should not."
                )
            continue
        has_labels = is_kind or is_mark or column not in (*sample.numbers, *sample.dates)
        if not has_labels or sample.text[column].nunique() > _MOST_KINDS:
            continue
        labels = table.find_labels(column)
        if is_mark:
            kept = _unmarked_labels(sample, column, guess.keys["value"])
        else:
            kept = _counted_labels(sample, column, labels, guess.keys["value"])

        # An expired coupon or a cancelled subscription does not undo the order beside it.
        is_plain = is_kind or is_mark or any(is_named(label, _SETTLED) for label in labels)
        if kept and kept != labels and is_plain and sample.text[column].notna().all():
            where[column] = kept
            left_out = ", ".join(label for label in labels if label not in kept)
            guess.warnings.append(
                f"Check where: it leaves out the events whose {column} is {left_out}, and any "
                "with a value that it does not list."
            )
        elif kept != labels or (is_kind and len(labels) > 1):
            _suggest_where(sample, guess, column, labels)


def _suggest_where(sample: Sample, guess: Guess, column: str, labels: list[str]) -> None:
    guess.warnings.append(
        f"All events count, whatever their {column} ({', '.join(labels)}). Add where if some "
        "should not."
    )
    condition = json.dumps({column: labels}, ensure_ascii=False, separators=(", ", " = "))
    guess.comments.append(f"where = {condition}")
    if sample.text[column].isna().any():
        guess.comments.append(f"That would also leave out the events with no {column}.")


def _counted_labels(sample: Sample, column: str, labels: list[str], value: str | None) -> list[str]:
    """The labels of the rows that are purchases, or refunds which lower the sum."""
    refunds = [label for label in labels if is_named(label, _REFUND)]
    kept = [label for label in labels if label not in refunds and not is_named(label, _VOID)]
    purchases = [label for label in kept if is_named(label, _PURCHASE)]
    if purchases and any(is_named(label, _BROWSING) for label in kept):
        kept = purchases
    kept += [
        label
        for label in refunds
        if is_named(label, _PARTIAL) or _has_negative_rows(sample, column, label, value)
    ]
    return sorted(kept)


def _unmarked_labels(sample: Sample, column: str, value: str | None) -> list[str]:
    """The labels to keep of a yes/no column such as `is_cancelled`."""
    unmarked = set(sample.text[column][sample.numbers[column] == 0])
    return [
        label
        for label in sorted(sample.text[column].dropna().unique())
        if label in unmarked or _has_negative_rows(sample, column, label, value)
    ]


def _has_negative_rows(sample: Sample, column: str, label: str, value: str | None) -> bool:
    if value is None:
        return False
    return bool((sample.numbers[value][sample.text[column].isin([label]).to_numpy()] < 0).any())
