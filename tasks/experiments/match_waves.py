"""The issued assignments that a campaign's results may belong to. A wave is one test as one round issued it."""

from dataclasses import dataclass

import pandas as pd

from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext

_NEWEST = 3  # waves kept for each campaign, besides any that results followed when it last had some
_COLUMNS = ["campaign_id", "issued", "part", "followed"]


@dataclass(frozen=True)
class Wave:
    issued: str
    parts: list[Artifact]


def open_waves(ctx: StageContext) -> pd.DataFrame:
    """A row for each stored part of the waves still looked at, which are few however many rounds have passed."""
    frames = [ctx.previous("open_waves")]
    if (fresh := ctx.previous("assigned_parts")) is not None:
        issued = ctx.history_parts("assigned_parts")[-1][0]
        frames.append(fresh.assign(issued=issued, part=range(len(fresh)), followed=False))
    if all(frame is None for frame in frames):
        return pd.DataFrame(columns=_COLUMNS)
    index = pd.concat(frames, ignore_index=True)
    recency = index.groupby("campaign_id")["issued"].rank(method="dense", ascending=False)
    return index[(recency <= _NEWEST) | index["followed"]]


def waves_by_campaign(ctx: StageContext, index: pd.DataFrame) -> dict[str, list[Wave]]:
    """Each campaign's waves, newest first. Nothing is loaded."""
    stored: dict[str, list[Artifact]] = {}
    for round_id, part in ctx.history_parts("assigned_units"):
        stored.setdefault(round_id, []).append(part)
    waves: dict[str, list[Wave]] = {}
    rows = index.sort_values(["issued", "part"], ascending=[False, True])
    for campaign, issued, position in zip(
        rows["campaign_id"], rows["issued"], rows["part"], strict=True
    ):
        own = waves.setdefault(campaign, [])
        if not own or own[-1].issued != issued:
            own.append(Wave(issued, []))
        own[-1].parts.append(stored[issued][position])
    return waves
