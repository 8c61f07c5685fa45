"""The `estimate` stage: reads out every experiment on all evidence so far."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Metric, RoundSummary, summarise
from liftloop.methods.span_history import SpanHistory
from liftloop.methods.span_rows import discounted, with_days_predicted
from liftloop.methods.span_scale import per_week
from liftloop.methods.span_series import summarise_spans
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import SPAN_COLUMNS, covariate_columns, secondary_column
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments.readout_doubts import carry_losses, flag_adjustment, flag_losses
from liftloop.tasks.experiments.readout_enrolment import flag_cut_short, publish_waiting
from liftloop.tasks.experiments.readout_evidence import write_evidence
from liftloop.tasks.experiments.readout_inputs import (
    DESIGN_COLUMNS,
    flag_unbalanced,
    mismatched_campaigns,
)
from liftloop.tasks.experiments.readout_spans import earlier_history, update_history
from liftloop.tasks.shared.faults import flag_faults
from liftloop.warehouse.store import Store

_PREDICTION_COLUMNS = ["mu0", "mu1"]

# Why rows were left out, by the status of the campaign's design.
_LEFT_OUT_BECAUSE: dict[Status, str] = {
    "ok": "their strata have an empty arm",
    "empty_arm": "an arm is empty",
    "one_unit_arm": "an arm has one unit",
}


class _Part(NamedTuple):
    """A part of the round's rows, and the predictions for the same rows if there are any."""

    rows: Artifact
    predictions: Artifact | None


class _Summaries(NamedTuple):
    """What a part adds to the pools of effects per row, and to those of the rows' spans."""

    effects: RoundSummary
    spans: RoundSummary


@stage("estimate", version=5, skip=needs("experiments"))
def estimate(ctx: StageContext) -> None:
    """Adds the round's rows to the pools, and reads `difference` and `adjusted` from those."""
    experiments = ctx.config.experiments
    assert experiments is not None
    options = ctx.config.readout
    metrics = _metrics(experiments, options.winsorize)
    history = earlier_history(ctx, experiments)
    summaries = _summarise_round(ctx, metrics, history)
    effects = [summary.effects for summary in summaries]
    pools = _update_pools(ctx, "experiment", metrics, effects)
    span_pools = _update_pools(ctx, "span", metrics, [summary.spans for summary in summaries])
    history = update_history(ctx, history, experiments.outcome, effects)
    ctx.write_checks(_left_out_checks(effects))

    losses = carry_losses(ctx)
    readouts = pools.readouts(options.horizon)
    publish_waiting(ctx, read_out=set(readouts.get("campaign_id", ())))
    if readouts.empty:
        return
    readouts = flag_unbalanced(ctx, readouts, unadjusted=readouts["method"] == "difference")
    readouts = per_week(readouts, span_pools.pools, weekly_rows=history.has_weekly_rows)
    readouts = flag_cut_short(ctx, history.flag(readouts, experiments.outcome))
    readouts = flag_adjustment(ctx, experiments, flag_losses(ctx, readouts, losses))
    readouts = flag_faults(ctx, readouts, "experiments")
    readouts["q_value"] = readouts["q_value"].where(readouts["status"] == "ok")
    is_discovery = readouts["q_value"] <= options.false_discovery_rate
    ctx.publish("readouts", readouts.assign(discovery=is_discovery))
    main_outcome = readouts[readouts["outcome"] == experiments.outcome]
    ctx.publish("effects", main_outcome[main_outcome["estimand"] == "mean"])
    write_evidence(ctx, experiments, pools, main_outcome, history.first_rounds())


def _metrics(experiments: Experiments, winsorize: float | None) -> list[Metric]:
    """Everything that the config asks to read out."""
    outcome = experiments.outcome
    metrics = [Metric(outcome)]
    if experiments.exposed:
        metrics.append(Metric(outcome, estimand="exposed", other="exposed"))
    if winsorize and not experiments.count:  # totals have no single values to cap
        metrics.append(Metric(outcome, estimand="winsorized", winsorize=winsorize))
    for name in experiments.further_outcomes:
        metrics.append(Metric(name, column=secondary_column(name)))
    for name, (numerator, denominator) in experiments.ratios.items():
        ratio = Metric(
            name,
            estimand="ratio",
            column=secondary_column(numerator),
            other=secondary_column(denominator),
        )
        metrics.append(ratio)
    return metrics


def _summarise_round(
    ctx: StageContext, metrics: Sequence[Metric], history: SpanHistory
) -> list[_Summaries]:
    summarise_part = partial(
        _summarise_part, ctx.store, metrics, mismatched_campaigns(ctx), history.follow_up_weights()
    )
    pairs = zip_longest(ctx.parts("experiment_rows"), ctx.parts("experiment_predictions"))
    parts = [_Part(rows=rows, predictions=predictions) for rows, predictions in pairs]
    parts += [_Part(rows=rows, predictions=None) for rows in ctx.parts("counted_rows")]
    return list(ctx.map(summarise_part, parts))


def _summarise_part(
    store: Store,
    metrics: Sequence[Metric],
    mismatched: frozenset[str],
    follow_up_weights: Mapping[str, float],
    part: _Part,
) -> _Summaries:
    table = store.get(part.rows)
    wanted = {*DESIGN_COLUMNS, *SPAN_COLUMNS, "count"}
    for metric in metrics:
        wanted.update(metric.columns)
        if not metric.has_stored_predictions:  # its own are fitted on the covariates
            wanted.update(covariate_columns(table.column_names))
    rows = table.select([name for name in table.column_names if name in wanted]).to_pandas()
    if part.predictions is not None:
        rows[_PREDICTION_COLUMNS] = store.get(part.predictions, _PREDICTION_COLUMNS).to_pandas()
    if "weeks" not in rows:
        return _Summaries(effects=summarise(rows, metrics, mismatched), spans=RoundSummary())
    if "count" not in rows:
        rows = with_days_predicted(rows)
    rows = discounted(rows, follow_up_weights)
    return _Summaries(
        effects=summarise(rows, metrics, mismatched), spans=summarise_spans(rows, metrics)
    )


def _update_pools(
    ctx: StageContext, name: str, metrics: Sequence[Metric], summaries: Sequence[RoundSummary]
) -> ReadoutPools:
    """Adds this round to the pools of the round before, and stores them under this `name`."""
    earlier = ReadoutPools.from_frames(
        pools=ctx.previous(f"{name}_pools"),
        problems=ctx.previous(f"{name}_problems"),
        keys=[metric.key(method) for metric in metrics for method in METHODS],
        recency=ctx.recency,
    )
    pools = earlier.add(ctx.round_id, summaries)
    frames = pools.to_frames()
    if len(frames.pools):
        ctx.write(f"{name}_pools", frames.pools)
    if len(frames.problems):
        ctx.write(f"{name}_problems", frames.problems)
    return pools


def _left_out_checks(summaries: Sequence[RoundSummary]) -> Iterator[Check]:
    """A failed check for each campaign with rows that could not be used."""
    for summary in summaries:
        for usage in summary.usage:
            if usage.left_out:
                detail = (
                    f"{usage.left_out:,} of {usage.used + usage.left_out:,} rows left out: "
                    f"{_LEFT_OUT_BECAUSE[usage.status]}"
                )
                yield Check(usage.campaign, "arms_comparable", passed=False, detail=detail)
