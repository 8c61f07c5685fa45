"""Turns `raw_campaigns` into `campaign_rows`."""

from typing import NamedTuple

import pyarrow.compute as pc

from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.suites import campaign_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.repeats import repeat_facts
from liftloop.tasks.validation.rows import (
    BOOKKEEPING_COLUMNS,
    read_all_parts,
    with_column,
    without_columns,
)
from liftloop.tasks.validation.tally import Tally


class ValidatedCampaigns(NamedTuple):
    """What validation found in `[campaigns]`.

    Attributes:
        tally: What became of its rows.
        known_campaigns: Every id listed, also those of quarantined rows: a bad attribute does not
            make a campaign unknown.
    """

    tally: Tally
    known_campaigns: list[str]


def validate_campaigns(ctx: StageContext, section: Campaigns) -> ValidatedCampaigns:
    """Writes the clean campaigns, in the order of their ids."""
    rows = read_all_parts(ctx, "raw_campaigns")
    facts = repeat_facts(rows, ["campaign_id"])
    if section.start and section.end:
        facts["days_from_end_to_start"] = pc.days_between(rows["end"], rows["start"]).fill_null(0)
    judge = Judge("campaigns", ctx.round_id, campaign_rules(section), ctx.store)
    passed, tally = judge.screen(rows, facts)

    clean = without_columns(rows.filter(passed), BOOKKEEPING_COLUMNS).sort_by("campaign_id")
    if section.eligible:
        clean = with_column(clean, "eligible", clean["eligible"].fill_null(True))
    if len(clean):
        ctx.write("campaign_rows", clean)
    listed_ids = rows["campaign_id"].drop_null().unique().to_pylist()
    return ValidatedCampaigns(tally=tally, known_campaigns=sorted(listed_ids))
