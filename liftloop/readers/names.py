"""Compares column names as people mean them."""

import re
import unicodedata
from functools import cache

_INVISIBLE = "\ufeff\u200b"  # a byte order mark and a zero-width space
_WORD_BREAK = "[ _-]"


def fold_name(name: str) -> str:
    """A name without the differences people do not mean: case, width, spaces for underscores."""
    visible = unicodedata.normalize("NFKC", name).strip(_INVISIBLE).strip()
    return re.sub(r"[\s_\-]+", "_", visible.casefold())


def family_label(pattern: str, name: str) -> str | None:
    """What the `*` of `pattern` stands for in `name`, or None when the name is not of that family.

    For the pattern `ad_*`, the label of `Ad Spring` is `Spring`.
    """
    found = _family_regex(pattern).fullmatch(unicodedata.normalize("NFC", name).strip())
    return found[1].strip() if found else None


@cache
def _family_regex(pattern: str) -> re.Pattern[str]:
    fixed_parts = [_with_any_word_break(part) for part in pattern.split("*", 1)]
    return re.compile("(.+)".join(fixed_parts), re.IGNORECASE | re.DOTALL)


def _with_any_word_break(text: str) -> str:
    """A regular expression for `text` in which spaces, underscores and hyphens are alike."""
    return _WORD_BREAK.join(re.escape(word) for word in re.split(_WORD_BREAK, text))
