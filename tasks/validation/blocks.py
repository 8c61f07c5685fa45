"""Groups a round's campaigns into blocks, each of which becomes one part of `experiment_rows`."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from liftloop.methods.arrays import Codes
from liftloop.tasks.validation import shuffle
from liftloop.tasks.validation.arms import SHARED, Labels, Layout, listed_id


@dataclass(frozen=True)
class Blocks:
    """Groups of whole campaigns, and after them one more block for a shared control's rows.

    Attributes:
        campaigns: The campaigns of each block but the shared one.
        block_of_role: The block of each of the layout's roles.
    """

    campaigns: list[list[str]]
    block_of_role: Codes

    @property
    def shared(self) -> int:
        """The number of the shared control's block."""
        return len(self.campaigns)

    @property
    def count(self) -> int:
        """How many blocks there are, with the shared one."""
        return len(self.campaigns) + 1


def block_campaigns(
    layout: Layout, counts: Counter[Labels], known_campaigns: list[str] | None
) -> Blocks:
    """Fills blocks of about one partition's size, in the order of the campaigns' ids.

    The arms of one listed campaign stay together, as they share its control.

    Args:
        layout: The round's tests.
        counts: How many readable rows have each pair of labels.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.
    """
    campaigns_by_listed_id: dict[str, list[str]] = defaultdict(list)
    for campaign, comparison in sorted(layout.comparisons.items()):
        campaigns_by_listed_id[listed_id(campaign, comparison)].append(campaign)
    listed_ids = set(campaigns_by_listed_id)
    if known_campaigns is not None:
        listed_ids.intersection_update(known_campaigns)

    sizes = _campaign_sizes(layout, counts)
    blocks: list[list[str]] = []
    block_of_listed_id = {}
    rows_in_block = 0
    for listed in sorted(listed_ids):
        campaigns = campaigns_by_listed_id[listed]
        size = sum(sizes[campaign] for campaign in campaigns)
        if not blocks or rows_in_block + size > shuffle.PARTITION_ROWS:
            blocks.append([])
            rows_in_block = 0
        blocks[-1].extend(campaigns)
        rows_in_block += size
        block_of_listed_id[listed] = len(blocks) - 1

    shared_block = len(blocks)
    block_of_role = [
        block_of_listed_id.get(role.listed_as or SHARED, shared_block)
        for role in layout.roles.values()
    ]
    return Blocks(campaigns=blocks, block_of_role=np.array(block_of_role, np.intp))


def _campaign_sizes(layout: Layout, counts: Counter[Labels]) -> dict[str, int]:
    """How many rows each campaign has in its two arms together."""
    rows_by_role = [counts[labels] for labels in layout.roles]
    treated_roles = layout.treated_roles()
    control_roles = layout.control_roles()
    sizes = {}
    for campaign, comparison in layout.comparisons.items():
        roles = [*treated_roles[campaign], *control_roles[comparison.control_test]]
        sizes[campaign] = sum(rows_by_role[role] for role in roles)
    return sizes
