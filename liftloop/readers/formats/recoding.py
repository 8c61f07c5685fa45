"""Reads text that has no declared encoding and is not UTF-8, if it shows its code page."""

from collections.abc import Iterator
from dataclasses import replace

from liftloop.readers import limits
from liftloop.readers.formats import alphabets
from liftloop.readers.formats.code_pages import likely_code_pages, words_beyond_ascii
from liftloop.readers.formats.encodings import EncodingError, is_utf8
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.formats.text import BlockReader
from liftloop.readers.request import Request

_SEARCHED_BYTES = 64 * limits.MEGABYTE  # of the blocks that go beyond ASCII
_SHOWN_WORDS = 3
_SHOWN_CHARACTERS = 40
# So many East Asian words are valid UTF-8 by chance.
_SHARE_VALID_BY_CHANCE = 0.2


class Recoder:
    """Gives a file's blocks in UTF-8, choosing its code page at the first byte beyond ASCII.

    Where no code page can be chosen the bytes pass as they are, and so matter only in a column
    that is read.

    Attributes:
        notices: Gains a sentence once a code page is chosen.
    """

    def __init__(self, read_blocks: BlockReader, name: str, request: Request):
        self.notices: list[str] = []
        self._read_blocks = read_blocks
        self._name = name
        self._request = request
        self._is_settled = request.encoding is not None
        self._choices: list[str] = []
        self._examples: list[bytes] = []

    def blocks(self) -> Iterator[bytes]:
        """Streams the file from the top."""
        for block in self._read_blocks():
            if not self._is_settled and not block.isascii():
                self._is_settled = True
                if not is_utf8(block):
                    self._choose_code_page()
            if len(self._choices) == 1:
                text = block.decode(self._choices[0], "surrogateescape")
                yield text.encode("utf-8", "surrogateescape")
            else:
                yield block

    def attach_to(self, table: RawTable) -> RawTable:
        """The table with these notices, and with the choices in any refusal of its text."""

        def batches(positions: list[int]) -> Iterator[RawBatch]:
            try:
                yield from table.batches(positions)
            except EncodingError as error:
                raise self.with_choices(error) from None

        return replace(table, batches=batches, notices=self.notices)

    def with_choices(self, error: EncodingError) -> EncodingError:
        """The refusal of the file's text, narrowed to the code pages that it may be in."""
        if len(self._choices) < 2:
            return error
        readings = "; ".join(f"{page} reads {self._reading(page)}" for page in self._choices)
        setting = self._request.setting(f'encoding = "{self._choices[0]}" (or the right one)')
        narrowed = EncodingError(
            f"{self._name} is not UTF-8, and could be in several code pages: {readings}. "
            f"Set {setting}, or save it as UTF-8."
        )
        narrowed.likeliest = self._choices[0]
        return narrowed

    def _choose_code_page(self) -> None:
        words = self._gather_words()
        choices = likely_code_pages(words, self._request.known_texts)
        valid_share = sum(map(is_utf8, words)) / len(words)
        is_east_asian = bool(choices) and choices[0] in alphabets.EAST_ASIAN
        if valid_share > (_SHARE_VALID_BY_CHANCE if is_east_asian else 0):
            return  # It is UTF-8 with stray bytes.
        self._choices = choices
        self._examples = sorted(words, key=self._telling_first)[:_SHOWN_WORDS]
        if len(choices) == 1:
            self.notices.append(
                f"{self._name} is not UTF-8 and was read as {choices[0]}, which gives "
                f"{self._reading(choices[0])}. If that is wrong, set "
                f"{self._request.setting('encoding')}."
            )

    def _gather_words(self) -> set[bytes]:
        words: set[bytes] = set()
        searched_bytes = 0
        for block in self._read_blocks():
            if not block.isascii():
                words |= words_beyond_ascii(block)
                searched_bytes += len(block)
            if searched_bytes > _SEARCHED_BYTES:
                break
        return words

    def _telling_first(self, word: bytes) -> tuple[int, int, bytes]:
        """Sorts first the words that the choices read differently, and then the long ones."""
        readings = {word.decode(page, "replace") for page in self._choices}
        return -len(readings), -len(word), word

    def _reading(self, page: str) -> str:
        words = [word.decode(page, "replace")[:_SHOWN_CHARACTERS] for word in self._examples]
        return ", ".join(map(repr, words))
