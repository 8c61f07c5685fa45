"""Finds labels that differ only by a slip: in case, width, spacing or a number's ending."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

# A soft hyphen, a zero-width space, marks of direction, a word joiner and a byte order mark.
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


def as_seen(label: str) -> str:
    """A label as a reader sees it: without invisible characters, and with plain single spaces."""
    return " ".join(_INVISIBLE.sub("", label).split())


def without_zero_fraction(label: str) -> str:
    """A label such as 101.0 as the whole number that it is. Any other stays as it is."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", label)


def usual_spellings(counts: Counter[str], established: Iterable[str]) -> dict[str, str]:
    """The usual spelling for each label that is written otherwise.

    That is the first established spelling of the label, else the most frequent one.

    Args:
        counts: How many rows have each label, as written.
        established: The spellings that the project uses already. These are never replaced.
    """
    established = list(established)
    new_labels = sorted(counts.keys() - set(established), key=lambda label: (-counts[label], label))
    if not new_labels:
        return {}
    variants: dict[str, list[str]] = {}
    for label in new_labels:
        variants.setdefault(_without_slips(label), []).append(label)
    first_established: dict[str, str] = {}
    for label in established:
        first_established.setdefault(_without_slips(label), label)

    replacements = {}
    for key, labels in variants.items():
        most_frequent = labels[0]
        usual = first_established.get(key, most_frequent)
        replacements.update({label: usual for label in labels if label != usual})
    return replacements


def _without_slips(label: str) -> str:
    """What all the spellings of one label have in common."""
    folded = as_seen(unicodedata.normalize("NFKC", label).casefold())
    return without_zero_fraction(folded).rstrip(".") or label
