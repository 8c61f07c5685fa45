"""What the readout knows against a campaign's test rows, for the stages that fit them anew."""

from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext

# These are about the rows, and so hold whatever the estimator.
_INHERITED = (
    "sample_ratio_mismatch",
    "still_growing",
    "follow_up_alone",
    "unequal_windows",
    "buyers_left_out",
    "buyers_only",
    "rows_are_totals",
    "share_changed",
    "events_incomplete",
    "rows_left_out",
    "dated_by_purchase",
    "rows_repeated",
    "past_differs",
    "weeks_in_doubt",
    "non_buyers_once",
    "adjustment_in_doubt",
)


def inherited_statuses(ctx: StageContext) -> dict[str, Status]:
    """By campaign, the status of any fit to its live rows alone, unless that is `ok`."""
    statuses: dict[str, Status] = {}
    history = ctx.read("span_history", ["campaign_id", "kind"])
    if history is not None:
        followed_up = history["campaign_id"][history["kind"] == "follow_up"]
        statuses = dict.fromkeys(followed_up, "without_follow_up")
    evidence = ctx.read("experiment_evidence", ["campaign_id", "status"])
    if evidence is not None:
        flagged = evidence[evidence["status"].isin(_INHERITED)]
        statuses.update(zip(flagged["campaign_id"], flagged["status"], strict=True))
    return statuses
