"""Finds labels that differ only by a slip: in case, width, inner spaces or a final period."""

import unicodedata
from collections import Counter
from collections.abc import Iterable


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
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return " ".join(words).rstrip(".") or label
