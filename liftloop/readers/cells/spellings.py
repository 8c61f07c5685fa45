"""Labels that differ only as slips of the hand do: in case, width, inner spaces or a final period."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable


def skeleton(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".") or label


def respellings(counts: Counter[str], settled: Iterable[str]) -> dict[str, str]:
    """The usual spelling for each label that is written otherwise: a `settled` one, else the most frequent."""
    settled = list(settled)
    exact, groups = set(settled), defaultdict(list)
    for label in sorted(counts.keys() - exact, key=lambda label: (-counts[label], label)):
        groups[skeleton(label)].append(label)
    usual = {skeleton(label): label for label in reversed(settled)} if groups else {}
    chosen = {
        label: usual.get(key, labels[0]) for key, labels in groups.items() for label in labels
    }
    return {label: spelling for label, spelling in chosen.items() if label != spelling}
