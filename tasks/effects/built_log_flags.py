"""The statuses that the stage `build_logs` calls for."""

import pandas as pd

from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext


def flag_built_logs(ctx: StageContext, rows: pd.DataFrame, status: Status) -> pd.DataFrame:
    """Gives a status to the `ok` rows of the campaigns that `exposure_totals` marks with it."""
    totals = ctx.read("exposure_totals")
    if totals is None or rows.empty:
        return rows
    applies = rows["campaign_id"].isin(totals["campaign_id"][totals[status]])
    return rows.assign(status=rows["status"].mask(applies & (rows["status"] == "ok"), status))
