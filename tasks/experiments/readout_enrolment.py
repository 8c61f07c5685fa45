"""What the table `enrolment` adds to the effects of tests that are built from events."""

import pandas as pd

from liftloop.methods.readout.rounds import METHODS
from liftloop.methods.span_scale import flagged
from liftloop.schemas import catalog
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.running import waiting_campaigns


def flag_cut_short(ctx: StageContext, readouts: pd.DataFrame) -> pd.DataFrame:
    """Gives `events_incomplete` to campaigns whose new rows reach past the end of the events."""
    enrolment = ctx.read("enrolment")
    if enrolment is None:
        return readouts
    cut_short = enrolment["campaign_id"][enrolment["units_cut_short"] > 0]
    is_short = readouts["campaign_id"].isin(cut_short)
    return readouts.assign(status=flagged(readouts["status"], is_short, "events_incomplete"))


def publish_waiting(ctx: StageContext, read_out: set[str]) -> None:
    """Publishes an empty effect with the status `waiting` for each test that has no other yet."""
    rows = pd.DataFrame(
        {"campaign_id": campaign, "method": method, "status": "waiting"}
        for campaign in sorted(waiting_campaigns(ctx) - read_out)
        for method in METHODS
    )
    ctx.publish("effects", rows.reindex(columns=list(catalog.tables()["effects"].columns)))
