"""What the stages that read out effects share: their columns, and the faults found before them."""

import pandas as pd

from liftloop.schemas.checks import CheckName
from liftloop.tasks.engine.stage import StageContext

# The columns of `experiment_rows` that every readout takes. The last three may be absent.
DESIGN_COLUMNS = (
    "campaign_id",
    "unit_id",
    "treated",
    "outcome",
    "stratum",
    "probability",
    "cluster",
)

_LOST_UNITS_CHECKS: tuple[CheckName, ...] = ("assignment_sample_ratio", "attrition")


def mismatched_campaigns(ctx: StageContext) -> frozenset[str]:
    """The campaigns that lost units from one arm, on their way back or in validation.

    The rows that are left cannot show it, so this goes by the round's checks.
    """
    checks = ctx.read("checks")
    if checks is None:
        return frozenset()
    failed = checks[~checks["passed"].astype(bool)]
    lost_units = failed[failed["name"].isin(_LOST_UNITS_CHECKS)]
    return frozenset(lost_units["campaign_id"].dropna())


def flag_unbalanced(
    ctx: StageContext, rows: pd.DataFrame, unadjusted: pd.Series | bool = True
) -> pd.DataFrame:
    """Flags the estimates of campaigns whose arms plainly differed in a round that still counts.

    Args:
        ctx: The context of a stage that runs after `balance`.
        rows: Estimates, with the columns campaign_id and status.
        unadjusted: Which of them do not adjust for covariates. Only those are flagged.

    Returns:
        The rows, with `unbalanced_arms` in place of "ok" or `skewed_outcome` where it applies.
    """
    rounds = ctx.read("unbalanced_rounds")
    if rounds is None:
        return rows
    unbalanced = rows["campaign_id"].isin(rounds["campaign_id"])
    biased = unbalanced & rows["status"].isin(["ok", "skewed_outcome"]) & unadjusted
    return rows.assign(status=rows["status"].mask(biased, "unbalanced_arms"))
