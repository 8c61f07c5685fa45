"""Faults in a round's rows, which mark an effect for as long as it pools that round."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import pandas as pd

from liftloop.schemas.checks import Check, CheckName
from liftloop.schemas.rounds import weeks_between
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext

# The outputs of `validate`, `events`, `build_logs`, `build_tests`, `covariates` and `balance`.
FaultOutput = Literal[
    "row_faults",
    "event_faults",
    "exposure_faults",
    "window_faults",
    "covariate_faults",
    "arm_faults",
]
FaultySource = Literal["experiments", "observations"]

_COLUMNS = ["source", "campaign_id", "status", "round"]


class Fault(NamedTuple):
    """Something that makes an effect wrong.

    Attributes:
        campaign_id: The campaign, or None for all of the source.
        status: What its effects get.
        check: The check that fails.
        detail: What was seen, in words.
        source: Whose effects it concerns.
    """

    campaign_id: str | None
    status: Status
    check: CheckName
    detail: str
    source: FaultySource = "experiments"


def write_faults(ctx: StageContext, output: FaultOutput, faults: Sequence[Fault]) -> None:
    """Fails the faults' checks, and stores them with the earlier ones that are in the window."""
    ctx.write_checks(
        Check(fault.campaign_id, fault.check, passed=False, detail=fault.detail) for fault in faults
    )
    rows = [(fault.source, fault.campaign_id, fault.status, ctx.round_id) for fault in faults]
    earlier = ctx.previous(output)
    if earlier is not None:
        for row in earlier.itertuples(index=False):
            if ctx.recency.keeps(weeks_between(row.round, ctx.round_id)):
                rows.append(row)
    if rows:
        latest = pd.DataFrame(rows, columns=_COLUMNS, dtype="str").drop_duplicates(_COLUMNS[:-1])
        ctx.write(output, latest)


def flag_faults(ctx: StageContext, effects: pd.DataFrame, source: FaultySource) -> pd.DataFrame:
    """Gives the `effects` of a source the status of any fault, in place of their own."""
    for output in get_args(FaultOutput):
        faults = ctx.read(output)
        if faults is None or effects.empty:
            continue
        for fault in faults[faults["source"] == source].itertuples():
            applies = pd.isna(fault.campaign_id) | (effects["campaign_id"] == fault.campaign_id)
            effects = effects.assign(status=effects["status"].mask(applies, fault.status))
    return effects
