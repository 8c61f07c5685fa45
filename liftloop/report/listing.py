"""The campaigns that a section of the report describes one by one."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

MOST_DETAILED = 40
"""The most campaigns that a section describes. The campaign table always has them all."""


class _AboutCampaign(Protocol):
    @property
    def campaign_id(self) -> str: ...


Item = TypeVar("Item", bound=_AboutCampaign)


@dataclass(frozen=True)
class Listing(Generic[Item]):
    """What a section shows.

    Attributes:
        rows: One item for each campaign that it describes.
        total: How many campaigns it could describe.
    """

    rows: list[Item]
    total: int

    @property
    def names(self) -> list[str]:
        """The ids of the campaigns described."""
        return [row.campaign_id for row in self.rows]

    @property
    def more(self) -> int:
        """How many campaigns are left to the warehouse."""
        return self.total - len(self.rows)
