"""Takes forgotten units out of liftloop's own words: checks, reports and messages.

These name units in two ways only: quoted after "such as", and in the example of a quarantined row.
Nothing else is touched, so that forgetting the unit 7 leaves every other 7 alone.
"""

import ast
import html
import re
from collections.abc import Collection
from contextlib import suppress

import pyarrow as pa

from liftloop.schemas.suites import WORDS_BEFORE_UNIT
from liftloop.tasks.ingest.exclusions import fold_ids

FORGOTTEN = "[forgotten]"
MARKS = ("such as ", ", row ")
"""A text that names a unit has one of these."""

_QUOTED = re.compile(r"(?P<quote>['\"]|&#39;|&#34;)(?P<id>(?:\\.|[^\\\n])*?)(?P=quote)")
_MORE = ", "
_ROW_EXAMPLE = re.compile(r"(?<=, row )(?P<row>[\d,]+): (?P<detail>.+?)(?=</li>|\\n|\n|$)")
_DETAIL_WITH_ID = re.compile(f"(?:{'|'.join(WORDS_BEFORE_UNIT)})(?P<id>.+)")


class Redactor:
    """Replaces the mentions of some units.

    Args:
        folded_ids: The units.
        examples: The row number and detail of each of their quarantined rows.
    """

    def __init__(self, folded_ids: Collection[str], examples: Collection[tuple[int, str]]) -> None:
        self._ids = folded_ids
        self._examples = examples

    def __call__(self, text: str) -> str:
        """The text, plain or HTML, without those mentions."""
        first, *lists = text.split(MARKS[0])
        text = MARKS[0].join([first, *map(self._redact_list, lists)])
        return _ROW_EXAMPLE.sub(self._redact_example, text)

    def _redact_list(self, text: str) -> str:
        """Redacts the quoted ids with which a text starts."""
        quoted = _QUOTED.match(text)
        if not quoted:
            return text
        written = html.unescape(quoted[0]) if quoted["quote"].startswith("&") else quoted[0]
        unit = quoted["id"]
        with suppress(SyntaxError, ValueError):
            unit = ast.literal_eval(written)
        rest = text[quoted.end() :]
        if rest.startswith(_MORE):
            rest = _MORE + self._redact_list(rest.removeprefix(_MORE))
        # Markdown has plain quotes around an escaped id.
        is_named = self._is_forgotten(unit) or self._is_forgotten(html.unescape(unit))
        return (quoted["quote"] + FORGOTTEN + quoted["quote"] if is_named else quoted[0]) + rest

    def _redact_example(self, example: re.Match[str]) -> str:
        row = int(example["row"].replace(",", "") or 0)
        for detail in (example["detail"], html.unescape(example["detail"])):
            named = _DETAIL_WITH_ID.fullmatch(detail)
            if (row, detail) in self._examples or (named and self._is_forgotten(named["id"])):
                return f"{example['row']}: {FORGOTTEN}"
        return example[0]

    def _is_forgotten(self, unit: str) -> bool:
        return fold_ids(pa.array([unit]))[0].as_py() in self._ids
