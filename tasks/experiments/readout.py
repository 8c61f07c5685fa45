"""The `estimate` stage: reads out every experiment on all evidence so far."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import METHODS, Key, Metric, RoundSummary, summarise
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_columns, secondary_column
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments.readout_inputs import (
    DESIGN_COLUMNS,
    flag_unbalanced,
    mismatched_campaigns,
)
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


@stage("estimate", version=3, skip=needs("experiments"))
def estimate(ctx: StageContext) -> None:
    """Adds the round's rows to the pools, and reads `difference` and `adjusted` from those."""
    experiments = ctx.config.experiments
    assert experiments is not None
    options = ctx.config.readout
    metrics = _metrics(experiments, options.winsorize)
    summaries = _summarise_round(ctx, metrics)
    pools = _update_pools(ctx, metrics, summaries)
    ctx.write_checks(_left_out_checks(summaries))

    readouts = pools.readouts(options.horizon)
    if readouts.empty:
        return
    readouts = flag_unbalanced(ctx, readouts, unadjusted=readouts["method"] == "difference")
    readouts["q_value"] = readouts["q_value"].where(readouts["status"] == "ok")
    is_discovery = readouts["q_value"] <= options.false_discovery_rate
    ctx.publish("readouts", readouts.assign(discovery=is_discovery))
    main_outcome = readouts[readouts["outcome"] == experiments.outcome]
    ctx.publish("effects", main_outcome[main_outcome["estimand"] == "mean"])
    _write_fusion_inputs(ctx, experiments, pools, main_outcome)


def _metrics(experiments: Experiments, winsorize: float | None) -> list[Metric]:
    """Everything that the config asks to read out."""
    outcome = experiments.outcome
    metrics = [Metric(outcome)]
    if experiments.exposed:
        metrics.append(Metric(outcome, estimand="exposed", other="exposed"))
    if winsorize:
        metrics.append(Metric(outcome, estimand="winsorized", winsorize=winsorize))
    for name in dict.fromkeys(experiments.secondary):  # each once, in order
        if name != outcome:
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


def _summarise_round(ctx: StageContext, metrics: Sequence[Metric]) -> list[RoundSummary]:
    summarise_part = partial(_summarise_part, ctx.store, metrics, mismatched_campaigns(ctx))
    pairs = zip_longest(ctx.parts("experiment_rows"), ctx.parts("experiment_predictions"))
    parts = [_Part(rows=rows, predictions=predictions) for rows, predictions in pairs]
    return list(ctx.map(summarise_part, parts))


def _summarise_part(
    store: Store, metrics: Sequence[Metric], mismatched: frozenset[str], part: _Part
) -> RoundSummary:
    table = store.get(part.rows)
    wanted = set(DESIGN_COLUMNS)
    for metric in metrics:
        wanted.update(metric.columns)
        if not metric.has_stored_predictions:  # its own are fitted on the covariates
            wanted.update(covariate_columns(table.column_names))
    rows = table.select([name for name in table.column_names if name in wanted]).to_pandas()
    if part.predictions is not None:
        rows[_PREDICTION_COLUMNS] = store.get(part.predictions, _PREDICTION_COLUMNS).to_pandas()
    return summarise(rows, metrics, mismatched)


def _update_pools(
    ctx: StageContext, metrics: Sequence[Metric], summaries: Sequence[RoundSummary]
) -> ReadoutPools:
    """Adds this round to the pools of the round before, and stores the result."""
    earlier = ReadoutPools.from_frames(
        pools=ctx.previous("experiment_pools"),
        problems=ctx.previous("experiment_problems"),
        keys=[metric.key(method) for metric in metrics for method in METHODS],
        recency=ctx.recency,
    )
    pools = earlier.add(ctx.round_id, summaries)
    frames = pools.to_frames()
    if len(frames.pools):
        ctx.write("experiment_pools", frames.pools)
    if len(frames.problems):
        ctx.write("experiment_problems", frames.problems)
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


def _write_fusion_inputs(
    ctx: StageContext, experiments: Experiments, pools: ReadoutPools, main_outcome: pd.DataFrame
) -> None:
    """Stores the adjusted readouts of the main outcome, and their covariances.

    The logs compare exposed with unexposed units, so where exposure is known, fusion needs the
    experiment's effect on the exposed too.
    """
    key = Key(
        outcome=experiments.outcome,
        estimand="exposed" if experiments.exposed else "mean",
        method="adjusted",
    )
    has_key = (main_outcome["estimand"] == key.estimand) & (main_outcome["method"] == key.method)
    readouts = main_outcome[has_key]
    ctx.write("experiment_evidence", _as_evidence(readouts))
    with_errors = readouts["campaign_id"][readouts["se"].notna()].tolist()
    ctx.write("experiment_covariance", pools.covariances(key, with_errors))


def _as_evidence(readouts: pd.DataFrame) -> pd.DataFrame:
    """The columns that fusion takes. It needs `df` to give an uncertain variance a t interval."""
    kept = ["campaign_id", "estimate", "df", "units", "status", "last_round", "baseline", "rounds"]
    return readouts[kept].assign(
        variance=readouts["se"] ** 2,
        baseline_variance=readouts["baseline_se"] ** 2,
        exposed_units=readouts["exposed"],
    )
