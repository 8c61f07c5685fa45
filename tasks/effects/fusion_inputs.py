"""Gathers every source's evidence into the output `fusion_inputs`, for `fuse` and `select`.

Its columns are described in `liftloop.methods.fusion.inputs`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.fusion.evidence import SIDES
from liftloop.methods.fusion.inputs import experiment_staleness
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_column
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
    "elsewhere",
    "first_week",
]
_TEST_NUMBERS = [
    "ci_low",
    "ci_high",
    "reach",
    "weeks",
    "days",
    "control_mean",
    "control_mean_variance",
]
_UNIT_LEVEL_SOURCES = {"observational": "[observations]", "experiment": "[experiments]"}


class Gathered(NamedTuple):
    """One row per campaign, and a failed check for each result that is left out."""

    rows: pd.DataFrame
    checks: list[Check]


def gather_inputs(ctx: StageContext) -> Gathered:
    """Joins each campaign's description with its observational and experimental evidence.

    It also writes `campaign_descriptions`, for the next round.
    """
    studies = ctx.read("estimate_evidence")
    sides = []
    checks = []
    for side in SIDES:
        gathered = _gather_side(side, ctx.read(f"{side}_evidence"), studies)
        sides.append(gathered.rows.add_prefix(f"{side}."))
        checks += gathered.checks
    inputs = pd.concat([_describe_campaigns(ctx), *sides], axis=1).sort_index()

    # Two observational methods have two biases, so the method becomes an attribute.
    from_estimates = inputs["observational.elsewhere"]
    if from_estimates[inputs["observational.status"] == "ok"].nunique() > 1:
        inputs[covariate_column("(from [estimates])")] = from_estimates

    inputs["staleness"] = experiment_staleness(inputs, week_number(ctx.round_id), ctx.recency)
    inputs = inputs.set_axis(inputs.index.astype("str")).rename_axis("campaign_id")
    return Gathered(rows=inputs.reset_index(), checks=checks)


def _describe_campaigns(ctx: StageContext) -> pd.DataFrame:
    """Attributes and settings by campaign id, from `[campaigns]` or else from `[estimates]`."""
    described = update_campaign_list(ctx)
    attributes = ctx.read("estimate_attributes")
    if attributes is None:
        return described
    further = attributes.set_index("campaign_id").drop(columns=described.columns, errors="ignore")
    return pd.concat([described, further], axis=1)


def update_campaign_list(ctx: StageContext) -> pd.DataFrame:
    """Stores and returns every campaign that `[campaigns]` has ever listed.

    One that has left the list keeps its last description, and is not `listed`.
    """
    rows = ctx.read("campaign_rows")
    earlier = ctx.previous("campaign_descriptions") if ctx.config.campaigns else None
    frames = []
    if earlier is not None:
        frames.append(earlier if rows is None else earlier.assign(listed=False))
    if rows is not None:
        frames.append(rows.assign(listed=True))
    if not frames:
        return pd.DataFrame(index=pd.Index([], dtype="str"))
    described = pd.concat(frames).drop_duplicates("campaign_id", keep="last")
    ctx.write("campaign_descriptions", described)
    return described.set_index("campaign_id")


def _gather_side(
    side: str, unit_level: pd.DataFrame | None, studies: pd.DataFrame | None
) -> Gathered:
    """Takes unit-level evidence where it is usable, and otherwise that of `[estimates]`.

    Adding the two could count a study twice.
    """
    if studies is not None:
        studies = studies[studies["side"] == side]
    frames = []
    checks = []
    if unit_level is not None and len(unit_level):
        unit_level = _unit_level_rows(unit_level)
        if studies is not None:
            has_study = unit_level["campaign_id"].isin(studies["campaign_id"])
            unit_level = unit_level[(unit_level["status"] == "ok") | ~has_study]
            left_out = studies["campaign_id"].isin(unit_level["campaign_id"])
            checks = _left_out_checks(side, studies["campaign_id"][left_out])
            studies = studies[~left_out]
        frames.append(unit_level)
    if studies is not None:
        frames.append(studies.assign(rounds=studies["studies"], elsewhere=1.0, status="ok"))

    joined = pd.concat(frames) if frames else pd.DataFrame({"campaign_id": []}, dtype="str")
    return Gathered(rows=side_columns(side, joined.set_index("campaign_id")), checks=checks)


def side_columns(side: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with just the columns of one side. Those that they lack are empty."""
    numbers = _NUMBERS + _TEST_NUMBERS if side == "experiment" else _NUMBERS
    rows = rows.reindex(columns=[*numbers, "status"])
    return rows[numbers].astype(float).assign(status=rows["status"].astype("str"))


def _unit_level_rows(evidence: pd.DataFrame) -> pd.DataFrame:
    """Adds `week` and `elsewhere`, and gives a status to an estimate with no usable variance."""
    finite = np.isfinite(evidence["estimate"] + evidence["variance"])
    no_variation = (evidence["status"] == "ok") & ~(finite & (evidence["variance"] > 0))
    if "first_round" in evidence:
        first_week = evidence["first_round"].map(week_number, na_action="ignore")
        evidence = evidence.assign(first_week=first_week)
    return evidence.assign(
        week=evidence["last_round"].map(week_number, na_action="ignore"),
        elsewhere=0.0,
        status=evidence["status"].mask(no_variation, "no_variation"),
    )


def _left_out_checks(side: str, campaigns: pd.Series) -> list[Check]:
    detail = (
        f"its {side} estimate comes from {_UNIT_LEVEL_SOURCES[side]}, and the one in [estimates] "
        "is left out"
    )
    return [Check(name, "estimates_used", passed=False, detail=detail) for name in campaigns]
