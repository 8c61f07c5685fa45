"""`raw_campaigns` to `campaign_rows`."""

import pyarrow.compute as pc

from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.suites import campaign_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.judge import Judge, Tally
from liftloop.tasks.validation.rows import repeat_facts, whole, with_column


def validate_campaigns(ctx: StageContext, section: Campaigns) -> tuple[Tally, list[str]]:
    """Writes the clean campaigns. Also returns every id listed: a bad attribute does not make a campaign unknown."""
    rows = whole(ctx, "raw_campaigns")
    facts = repeat_facts(rows, ["campaign_id"])
    if section.start and section.end:
        facts["days_from_end_to_start"] = pc.days_between(rows["end"], rows["start"]).fill_null(0)
    passed, tally = Judge("campaigns", ctx.round_id, campaign_rules(section), ctx.store)(
        rows, facts
    )
    clean = rows.filter(passed).drop_columns(["file", "row", "problem"]).sort_by("campaign_id")
    if section.eligible:
        clean = with_column(clean, "eligible", clean["eligible"].fill_null(True))
    if len(clean):
        ctx.write("campaign_rows", clean)
    return tally, sorted(rows["campaign_id"].drop_null().unique().to_pylist())
