"""What to read from an ad platform's report."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftloop.readers.reports.currencies import without_currency
from liftloop.readers.request import Request


@dataclass(frozen=True)
class ReportRequest(Request):
    """A request whose fields are those of `[platform]`.

    Attributes:
        date_is: What the cells of the field `period` stand for, if the config says.
        period: The first and the last day of the whole file in ISO 8601, if the config gives them.
        pattern: The source's path, if it holds `{round}`.
        sums_repeats: Whether rows are summed even if nothing tells them apart.
    """

    date_is: str | None = None
    period: tuple[str, ...] = ()
    pattern: str = ""
    sums_repeats: bool = False

    def count_fields_in(self, header: Sequence[str]) -> int:
        """How many of the fields a candidate header has, whatever currency their names end in."""
        names = set(map(without_currency, header))
        return sum(without_currency(field.name) in names for field in self.fields)
