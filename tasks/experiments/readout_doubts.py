"""Flags the readouts that set-aside rows, or covariates from after treatment, could have moved."""

import pandas as pd

from liftloop.methods.losses import SUMS, UNPLACED, material_losses
from liftloop.methods.readout.agreement import disagreements
from liftloop.methods.span_scale import flagged
from liftloop.readers.guessing.vocabulary import sounds_post_treatment, sounds_running
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import PAST_COVARIATES
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext

_READOUT = ["campaign_id", "outcome", "estimand"]


def carry_losses(ctx: StageContext) -> dict[str, str]:
    """Adds `round_losses` to `test_losses`, and describes by campaign those that matter."""
    week = week_number(ctx.round_id)
    new = ctx.read("round_losses")
    frames = [ctx.previous("test_losses"), None if new is None else new.assign(week=week)]
    if all(frame is None for frame in frames):
        return {}
    sums = pd.concat(frames).reindex(columns=["campaign_id", "treated", *SUMS, *UNPLACED, "week"])
    sums[SUMS + UNPLACED] = sums[SUMS + UNPLACED].fillna(0.0)
    if ctx.recency.window:
        sums = sums[ctx.recency.keeps(week - sums["week"])]
    else:
        sums = (
            sums.groupby(["campaign_id", "treated"], as_index=False)[SUMS + UNPLACED]
            .sum()
            .assign(week=week)
        )
    if sums.empty:
        return {}
    ctx.write("test_losses", sums)
    return material_losses(sums)


def flag_losses(ctx: StageContext, readouts: pd.DataFrame, losses: dict[str, str]) -> pd.DataFrame:
    """Gives `rows_left_out` to the campaigns that `carry_losses` named."""
    ctx.write_checks(
        Check(campaign, "losses_small", passed=False, detail=detail)
        for campaign, detail in losses.items()
    )
    applies = readouts["campaign_id"].isin(losses)
    return readouts.assign(status=flagged(readouts["status"], applies, "rows_left_out"))


def flag_adjustment(
    ctx: StageContext, section: Experiments, readouts: pd.DataFrame
) -> pd.DataFrame:
    """Gives `adjustment_in_doubt` to each `adjusted` that disagrees with its `difference`."""
    own = [
        name for name in section.covariates if not (ctx.config.events and name in PAST_COVARIATES)
    ]
    if not section.covariates:
        return readouts
    suspects = [name for name in own if sounds_post_treatment(name) or sounds_running(name)]
    adjusted = readouts[readouts["method"] == "adjusted"]
    plain = readouts[readouts["method"] == "difference"]
    plain = adjusted[_READOUT].merge(plain, how="left").set_axis(adjusted.index)
    doubted = adjusted.index[disagreements(plain, adjusted, has_suspects=bool(suspects))]
    hint = f". By their names, check {', '.join(suspects)}" if suspects else ""
    checks = []
    for row in doubted[adjusted["estimand"][doubted] == "mean"]:
        detail = (
            f"on {adjusted['outcome'][row]}, `difference` is {plain['estimate'][row]:.4g} "
            f"({plain['se'][row]:.3g}) and `adjusted` {adjusted['estimate'][row]:.4g} "
            f"({adjusted['se'][row]:.3g}){hint}"
        )
        checks.append(
            Check(adjusted["campaign_id"][row], "adjustment_agrees", passed=False, detail=detail)
        )
    ctx.write_checks(checks)
    applies = readouts.index.to_series().isin(doubted)
    return readouts.assign(status=flagged(readouts["status"], applies, "adjustment_in_doubt"))
