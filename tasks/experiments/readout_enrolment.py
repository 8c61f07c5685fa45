"""What the stage `build_tests` adds to the effects of tests that are built from events."""

import pandas as pd

from liftloop.methods.readout.rounds import METHODS
from liftloop.methods.span_scale import flagged
from liftloop.schemas import catalog
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.running import waiting_campaigns

_MOST_DAYS_MISSING = 0.05


def flag_cut_short(ctx: StageContext, readouts: pd.DataFrame) -> pd.DataFrame:
    """Gives `events_incomplete` to campaigns whose rows lack the events of too many days."""
    days = ctx.read("counted_days")
    if days is None:
        return readouts
    cut_short = days["campaign_id"][days["days_missing"] > _MOST_DAYS_MISSING * days["days"]]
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
