"""All campaigns together, and by attribute."""

from dataclasses import dataclass

from liftloop.report.tables import Row, Subject, Tables, grouped

_MOST_SEGMENTS = 12  # an attribute with more values is left to the warehouse


@dataclass(frozen=True)
class Segment:
    """A row of the portfolio's table.

    Attributes:
        attribute: What the campaigns have in common, or None for all campaigns.
        total: Its row of `portfolio` for the incremental total.
        payback: Its row for the return on ad spend.
    """

    attribute: str | None
    total: Row
    payback: Row | None


def list_segments(tables: Tables, subject: Subject) -> list[Segment]:
    """Lists all campaigns first, then each attribute's values from the best total down."""
    paybacks = {
        (row["attribute"], row["segment"]): row
        for row in tables.rows("portfolio", measure="return_on_ad_spend")
    }
    by_attribute = grouped(tables.rows("portfolio", measure="incremental_total"), "attribute")
    return [
        Segment(attribute=attribute, total=row, payback=paybacks.get((attribute, row["segment"])))
        for attribute, rows in by_attribute.items()
        if attribute is None or 1 < len(rows) <= _MOST_SEGMENTS
        for row in sorted(rows, key=lambda row: -subject.sign * row["estimate"])
    ]
