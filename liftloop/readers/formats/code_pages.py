"""Tells which code page a text is in, from the words that have bytes beyond ASCII.

Each code page's reading of the words has a cost, which is roughly its negative log-likelihood as
writing in one of that page's languages. The cheapest reading wins if no other comes near it.
"""

import math
import re
from collections.abc import Iterable
from functools import cache

from liftloop.readers.formats import alphabets

WESTERN = "cp1252"
_CODE_PAGES = (*alphabets.LATIN, *alphabets.OTHER, *alphabets.EAST_ASIAN)

# No code page has a byte below "@" inside a character, so words can be split before decoding.
_BREAKS_TO_SPACES = bytes.maketrans(bytes(range(ord("@"))), b" " * ord("@"))
_WORDS_JUDGED = 1000
_LETTERS = re.compile(rf"(?:(?![{alphabets.SYMBOLS}])[^\W\d_]|[\u0e31-\u0e4e])+")
_SYMBOL_INSIDE_WORD = re.compile(rf"[^\W\d_](?![{alphabets.JOINERS}])[{alphabets.SYMBOLS}][^\W_]")
_SIGN_BESIDE_LATIN = re.compile(r"[A-Za-z][^\x00-\u024f]|[^\x00-\u024f][a-z]")

_ACCENT_COST = 3.0  # of an accented letter, or a usual symbol
_ODDITY_COST = 4.0  # of something that is written now and then
_FAULT_COST = 10.0  # of something that nobody writes
_COST_OF_OTHER_PAGE = 5.0  # of not being Western
_COST_OF_OLD_PAGE = 7.0
_OLD_PAGES = ("mac_roman", "cp850", "cp866", "koi8_r", "iso8859_2")
_DECISIVE_MARGIN = 4.0
_MOST_COST_PER_BYTE = 7.5  # above this, a reading is not writing at all
_FREQUENT_SIGN_COST = 6.0  # of an East Asian character, which takes two bytes
_COMMON_SIGN_COST = 9.0
_RARE_SIGN_COST = 18.0


def words_beyond_ascii(text: bytes) -> set[bytes]:
    """The distinct words of a text that have a byte beyond ASCII."""
    return {word for word in set(text.translate(_BREAKS_TO_SPACES).split()) if not word.isascii()}


def likely_code_pages(words: set[bytes], known_texts: Iterable[str] = ()) -> list[str]:
    """The code pages that words may be in, likeliest first, and one for each distinct reading.

    Args:
        words: From `words_beyond_ascii`.
        known_texts: Names and labels that the text is expected to hold.

    Returns:
        One code page if the words show it, several if they are ambiguous, and none if they are
        writing in none.
    """
    step = math.ceil(len(words) / _WORDS_JUDGED)
    sample = b" ".join(sorted(words)[::step])
    known_texts = list(known_texts)
    found = {page: _count_found(known_texts, page, words) for page in _CODE_PAGES}
    most_found = max(found.values())
    readings = {page: sample.decode(page, "replace") for page in found if found[page] == most_found}
    costs = {page: _cost(reading, page) for page, reading in readings.items()}
    byte_count = sum(byte > 127 for byte in sample)
    if costs.get(WESTERN, math.inf) <= _ACCENT_COST * byte_count:
        return [WESTERN]  # Nothing in it is odd.
    if not most_found:
        ceiling = _MOST_COST_PER_BYTE * byte_count
        costs = {page: cost for page, cost in costs.items() if cost <= ceiling}
    costs = {page: cost + _prior_cost(page) for page, cost in costs.items()}
    page_by_reading: dict[str, str] = {}
    for page in sorted(costs, key=lambda page: costs[page]):
        if costs[page] < min(costs.values()) + _DECISIVE_MARGIN:
            page_by_reading.setdefault(readings[page], page)
    return list(page_by_reading.values())


def _count_found(texts: list[str], page: str, words: set[bytes]) -> int:
    """How many of the texts are among the words, in some case, when written in a code page."""

    def is_found(text: str) -> bool:
        try:
            needed = words_beyond_ascii(text.encode(page))
        except UnicodeError:
            return False
        return bool(needed) and needed <= words

    return sum(
        any(map(is_found, (text, text.lower(), text.upper(), text.capitalize()))) for text in texts
    )


def _prior_cost(page: str) -> float:
    if page == WESTERN:
        return 0.0
    return _COST_OF_OLD_PAGE if page in _OLD_PAGES else _COST_OF_OTHER_PAGE


def _cost(reading: str, page: str) -> float:
    if page in alphabets.EAST_ASIAN:
        inside_latin_words = len(_SIGN_BESIDE_LATIN.findall(reading))
        signs = sum(_sign_cost(sign, page) for sign in reading if not sign.isascii())
        return signs + _ODDITY_COST * inside_latin_words
    cost = _FAULT_COST * len(_SYMBOL_INSIDE_WORD.findall(reading))
    cost += _ODDITY_COST * len(alphabets.ODD_SYMBOL.findall(reading))
    for symbol in _LETTERS.sub("", reading):
        if not symbol.isascii():
            cost += _ACCENT_COST if symbol in alphabets.SYMBOLS else _ACCENT_COST + _FAULT_COST
    word_cost = _latin_cost if page in alphabets.LATIN else _alphabet_cost
    for word in _LETTERS.findall(reading):
        if not word.isascii():
            cost += word_cost(word, page) + _ODDITY_COST * _count_odd_cases(word)
    return cost


def _latin_cost(word: str, page: str) -> float:
    """A word's cost. Its accents must be of one language, and stand where that puts them."""
    lower_case = word.replace("İ", "i").lower()
    accents = [letter for letter in word.replace("İ", "ı").lower() if not letter.isascii()]
    faults = min(len(set(accents).difference(language)) for language in alphabets.LATIN[page])
    if len(accents) == len(word):
        faults += len(word) - 1
    oddities = len(alphabets.ODD_ACCENT.findall(lower_case))
    faults += len(alphabets.MISPLACED_ACCENT.findall(lower_case))
    return _ACCENT_COST * len(accents) + _ODDITY_COST * oddities + _FAULT_COST * faults


def _alphabet_cost(word: str, page: str) -> float:
    """The cost of a word in a script such as Cyrillic, by how frequent its letters are."""
    letters = alphabets.OTHER[page]
    cost = _FAULT_COST * len(alphabets.MISPLACED_LETTER.findall(word.lower()))
    if re.search("[A-Za-z]", word):
        cost += _FAULT_COST
    for letter in word.lower():
        if letter in letters:
            # Frequencies fall by about a tenth from each letter to the next, from 10%.
            cost += math.log(10) + letters.index(letter) / 10
        elif not letter.isascii():
            cost += _FAULT_COST
    return cost


def _count_odd_cases(word: str) -> int:
    """How often a letter beyond ASCII has a case that its neighbours do not lead one to expect."""
    count = 0
    for position, letter in enumerate(word):
        before = word[max(position - 2, 0) : position]
        if letter.isascii() or letter == "ß":
            continue
        is_capital_inside = letter.isupper() and before[-1:].islower()
        is_small_after_capitals = letter.islower() and len(before) == 2 and before.isupper()
        is_small_before_capital = not before and letter.islower() and word[1:2].isupper()
        count += is_capital_inside or is_small_after_capitals or is_small_before_capital
    return count


@cache
def _sign_cost(sign: str, page: str) -> float:
    script = alphabets.EAST_ASIAN[page]
    if sign in script.frequent:
        return _FREQUENT_SIGN_COST
    code = int.from_bytes(sign.encode(script.standard, "ignore"))
    is_common = any(first <= code <= last for first, last in script.common_codes)
    return _COMMON_SIGN_COST if is_common else _RARE_SIGN_COST
