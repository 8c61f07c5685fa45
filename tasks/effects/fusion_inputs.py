"""Gathers every source's evidence into one row per campaign, for `fuse` and `select`."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.studies import SIDES
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext

_NUMBERS = [
    "estimate",
    "variance",
    "df",
    "units",
    "rounds",
    "week",
    "baseline",
    "baseline_variance",
    "exposed_units",
]
_SOURCES = {"observational": "[observations]", "experiment": "[experiments]"}

Check = tuple[str | None, str, bool, str]


def write_checks(ctx: StageContext, checks: list[Check]) -> None:
    """Publishes (campaign, name, passed, detail) rows, if there are any."""
    if checks:
        ctx.write(
            "checks", pd.DataFrame(checks, columns=["campaign_id", "name", "passed", "detail"])
        )


def gather(ctx: StageContext) -> tuple[pd.DataFrame, list[Check]]:
    """Each campaign's description, and columns `<side>.<field>` for its observational and experimental evidence.

    `<side>.status` is null where the campaign has no such evidence, and `ok` only where it can be fused.
    """
    checks: list[Check] = []
    studies = ctx.read("estimate_evidence")
    sides = [
        _side(side, ctx.read(f"{side}_evidence"), studies, checks).add_prefix(f"{side}.")
        for side in SIDES
    ]
    frame = pd.concat([_described(ctx), *sides], axis=1).sort_index()
    logs, tests = frame["observational.status"] == "ok", frame["experiment.status"] == "ok"
    if (
        frame["observational.elsewhere"][logs].nunique() > 1
    ):  # two observational methods have two biases
        frame["x.(from [estimates])"] = frame["observational.elsewhere"]

    # Under a half-life, a test says less about today's effect the further it lags the campaign's logs.
    now = frame["observational.week"].where(logs).fillna(week_number(ctx.round_id))
    lag = (now - frame["experiment.week"]).clip(lower=0).fillna(0).where(tests, 0)
    frame["staleness"] = 2 ** (lag / (ctx.config.evidence.half_life or np.inf)).clip(upper=30)
    return frame.set_axis(frame.index.astype("str")).rename_axis(
        "campaign_id"
    ).reset_index(), checks


def _described(ctx: StageContext) -> pd.DataFrame:
    """Attributes and settings by campaign. One that has left the list keeps its last ones, and is not `listed`."""
    frames = []
    rows = ctx.read("campaign_rows")
    if ctx.config.campaigns and (earlier := ctx.previous("campaign_descriptions")) is not None:
        frames.append(earlier if rows is None else earlier.assign(listed=False))
    if rows is not None:
        frames.append(rows.assign(listed=True))
    described = pd.DataFrame(index=pd.Index([], dtype="str"))
    if frames:
        described = pd.concat(frames).drop_duplicates("campaign_id", keep="last")
        ctx.write("campaign_descriptions", described)
        described = described.set_index("campaign_id")
    if (attributes := ctx.read("estimate_attributes")) is not None:
        attributes = attributes.set_index("campaign_id")
        described = pd.concat(
            [described, attributes.drop(columns=described.columns, errors="ignore")], axis=1
        )
    return described


def _side(
    side: str, own: pd.DataFrame | None, studies: pd.DataFrame | None, checks: list[Check]
) -> pd.DataFrame:
    """Unit-level evidence where it is usable, and otherwise `[estimates]`. Adding them could count a study twice."""
    frames = []
    if own is not None and len(own):
        weeks = own["last_round"].map(week_number, na_action="ignore")
        flat = (own["status"] == "ok") & ~(
            (own["variance"] > 0) & np.isfinite(own["estimate"] + own["variance"])
        )
        frames.append(
            own.assign(week=weeks, elsewhere=0.0, status=own["status"].mask(flat, "no_variation"))
        )
    if studies is not None:
        studies = studies[studies["side"] == side]
        if frames:
            frames[0] = frames[0][
                (frames[0]["status"] == "ok")
                | ~frames[0]["campaign_id"].isin(studies["campaign_id"])
            ]
            twice = studies["campaign_id"].isin(frames[0]["campaign_id"])
            detail = f"its {side} estimate comes from {_SOURCES[side]}, and the one in [estimates] is left out"
            checks += [
                (campaign, "estimates_used", False, detail)
                for campaign in studies["campaign_id"][twice]
            ]
            studies = studies[~twice]
        frames.append(studies.assign(rounds=studies["studies"], elsewhere=1.0, status="ok"))
    joined = (
        pd.concat(frames) if frames else pd.DataFrame({"campaign_id": []}, dtype="str")
    ).set_index("campaign_id")
    numbers = joined.reindex(columns=[*_NUMBERS, "elsewhere"]).astype(float)
    return numbers.assign(status=joined.reindex(columns=["status"])["status"].astype("str"))
