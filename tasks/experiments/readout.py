"""Read out every experiment on all evidence so far."""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest

import pandas as pd

from liftloop.methods.readout.ledger import Ledger
from liftloop.methods.readout.rounds import METHODS, Metric, Summary, summarise
from liftloop.schemas import catalog
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments.balance import flag_unbalanced
from liftloop.warehouse.store import Store

DESIGN_COLUMNS = (
    "campaign_id",
    "unit_id",
    "treated",
    "outcome",
    "stratum",
    "probability",
    "cluster",
)


@stage("estimate", version=3, skip=needs("experiments"))
def estimate(ctx: StageContext) -> None:
    """Adds the round's rows to the pooled summaries, and reads `difference` and `adjusted` from those."""
    experiments, options, evidence = ctx.config.experiments, ctx.config.readout, ctx.config.evidence
    assert experiments is not None
    metrics = _metrics(experiments, options.winsorize)
    work = partial(_summarise_part, ctx.store, metrics, mismatched_campaigns(ctx))
    summaries = list(
        ctx.map(
            work, zip_longest(ctx.parts("experiment_rows"), ctx.parts("experiment_predictions"))
        )
    )

    keys = [metric.key(method) for metric in metrics for method in METHODS]
    stored = ctx.previous("experiment_pools"), ctx.previous("experiment_problems")
    ledger = Ledger.from_frames(*stored, keys, evidence.window, evidence.half_life).add(
        ctx.round_id, summaries
    )
    for name, frame in zip(
        ("experiment_pools", "experiment_problems"), ledger.to_frames(), strict=True
    ):
        if len(frame):
            ctx.write(name, frame)
    publish(
        ctx,
        "checks",
        pd.DataFrame(_checks(summaries), columns=["campaign_id", "name", "passed", "detail"]),
    )

    readouts = ledger.readouts(options.horizon)
    if readouts.empty:
        return
    readouts = flag_unbalanced(ctx, readouts, readouts["method"] == "difference")
    readouts["q_value"] = readouts["q_value"].where(readouts["status"] == "ok")
    publish(
        ctx,
        "readouts",
        readouts.assign(discovery=readouts["q_value"] <= options.false_discovery_rate),
    )
    main = readouts[readouts["outcome"] == experiments.outcome]
    publish(ctx, "effects", main[main["estimand"] == "mean"])
    # The logs compare exposed with unexposed units, so fusion needs the experiment's effect on the exposed too.
    key = Metric(experiments.outcome, "exposed" if experiments.exposed else "mean").key("adjusted")
    fused = main[(main["estimand"] == key.estimand) & (main["method"] == key.method)]
    ctx.write("experiment_evidence", _evidence(fused))
    ctx.write(
        "experiment_covariance",
        ledger.covariances(key, fused["campaign_id"][fused["se"].notna()].tolist()),
    )


def publish(ctx: StageContext, table: str, frame: pd.DataFrame) -> None:
    """Writes the frame's columns that the table has, unless there are no rows."""
    if len(frame):
        ctx.write(table, frame[list(catalog.tables()[table].columns)])


def _metrics(experiments: Experiments, winsorize: float | None) -> list[Metric]:
    outcome = experiments.outcome
    metrics = [Metric(outcome)]
    if experiments.exposed:
        metrics.append(Metric(outcome, "exposed", other="exposed"))
    if winsorize:
        metrics.append(Metric(outcome, "winsorized", winsorize=winsorize))
    metrics += [
        Metric(name, column=f"y.{name}")
        for name in dict.fromkeys(experiments.secondary)
        if name != outcome
    ]
    metrics += [
        Metric(name, "ratio", f"y.{top}", f"y.{bottom}")
        for name, (top, bottom) in experiments.ratios.items()
    ]
    return metrics


def mismatched_campaigns(ctx: StageContext) -> frozenset[str]:
    """The campaigns that lost units from one arm, on their way back or in validation. The rows left cannot show it."""
    checks = ctx.read("checks")
    if checks is None:
        return frozenset()
    failed = checks["name"].isin(["assignment_sample_ratio", "attrition"]) & ~checks[
        "passed"
    ].astype(bool)
    return frozenset(checks["campaign_id"][failed].dropna())


def _summarise_part(
    store: Store,
    metrics: list[Metric],
    mismatched: frozenset[str],
    part: tuple[Artifact, Artifact | None],
) -> Summary:
    table = store.get(part[0])
    wanted = {
        *DESIGN_COLUMNS,
        *(name for metric in metrics for name in (metric.column, metric.other)),
    }
    fits_own = any(metric.column != "outcome" or metric.winsorize for metric in metrics)
    names = [
        name
        for name in table.column_names
        if name in wanted or (fits_own and name.startswith("x."))
    ]
    rows = table.select(names).to_pandas()
    if part[1] is not None:
        rows[["mu0", "mu1"]] = store.get(part[1], ["mu0", "mu1"]).to_pandas()
    return summarise(rows, metrics, mismatched)


def _checks(summaries: Sequence[Summary]) -> list[tuple[str, str, bool, str]]:
    causes = {
        "ok": "their strata have an empty arm",
        "empty_arm": "an arm is empty",
        "one_unit_arm": "an arm has one unit",
    }
    return [
        (
            campaign,
            "arms_comparable",
            False,
            f"{left_out:,} of {used + left_out:,} rows left out: {causes[status]}",
        )
        for summary in summaries
        for campaign, used, left_out, status in summary.usage
        if left_out
    ]


def _evidence(readouts: pd.DataFrame) -> pd.DataFrame:
    """What fusion takes. A variance with few degrees of freedom (`df`) needs a t interval."""
    return readouts[
        ["campaign_id", "estimate", "df", "units", "status", "last_round", "baseline", "rounds"]
    ].assign(
        variance=readouts["se"] ** 2,
        baseline_variance=readouts["baseline_se"] ** 2,
        exposed_units=readouts["exposed"],
    )
