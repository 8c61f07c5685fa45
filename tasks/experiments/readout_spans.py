"""Carries `span_history` from round to round for the `estimate` stage."""

import math
from collections.abc import Sequence

import pandas as pd

from liftloop.methods.readout.contrasts import EFFECT
from liftloop.methods.readout.rounds import Key, RoundSummary
from liftloop.methods.span_history import Gap, SpanHistory
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext


def earlier_history(ctx: StageContext, experiments: Experiments) -> SpanHistory:
    """The history as the round before left it."""
    stored = ctx.previous("span_history")
    week = week_number(ctx.round_id)
    return SpanHistory.from_frame(stored, week, ctx.recency, experiments.window_days)


def update_history(
    ctx: StageContext, earlier: SpanHistory, outcome: str, summaries: Sequence[RoundSummary]
) -> SpanHistory:
    """Adds the campaigns whose main `outcome` the round could read out, and stores the result."""
    key = Key(outcome=outcome, estimand="mean", method="adjusted")
    gaps = {
        campaign: Gap(gap=estimate[EFFECT], gap_se=math.sqrt(covariance[EFFECT, EFFECT]))
        for summary in summaries
        for batch in summary.batches.get(key, ())
        for campaign, estimate, covariance in zip(
            batch.campaigns, batch.estimate, batch.covariance, strict=True
        )
    }
    spans = ctx.read("test_spans")
    used = pd.DataFrame() if spans is None else spans[spans["campaign_id"].isin(gaps)]
    late_gaps = ctx.read("late_gaps")
    late = {}
    if late_gaps is not None:
        late = {row.campaign_id: Gap(row.gap, row.gap_se) for row in late_gaps.itertuples()}
    history = earlier.add(used, gaps, late)
    if len(history.rounds):
        ctx.write("span_history", history.rounds)
    return history
