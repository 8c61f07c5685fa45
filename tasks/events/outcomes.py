"""Gives the rows that are due their outcomes, judges them, and stores them as `experiment_rows`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.losses import SUMS
from liftloop.schemas.columns import (
    amount_column,
    covariate_column,
    covariate_columns,
    secondary_column,
)
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.event_suites import built_test_rules
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.due import spans_of
from liftloop.tasks.events.spans import last_days, local_days, missing_days
from liftloop.tasks.events.sums import EventLog, sum_events
from liftloop.tasks.events.unjoined import under_other_spellings
from liftloop.tasks.validation.day_strata import with_day_strata
from liftloop.tasks.validation.judge import Judge
from liftloop.tasks.validation.rows import with_column, with_columns, without_columns
from liftloop.tasks.validation.shuffle import PARTITION_ROWS
from liftloop.tasks.validation.tally import Tally

SOURCE = "built_tests"  # what `row_counts` and `quarantine` call these rows
_SPENT_COLUMNS = ("unit_hash", "start", "end", "live_from", "closes", "is_crossed", "file", "row")


def write_rows(
    ctx: StageContext, section: Experiments, rows: pa.Table, tally: Tally
) -> pd.DataFrame:
    """Completes and writes the rows of some whole campaigns.

    Args:
        ctx: The stage's context.
        section: `[experiments]` as the user wrote it.
        rows: What `due.py` gave.
        tally: Gains what became of the rows.

    Returns:
        By `campaign_id` and `treated`, how many rows were `counted` and `set_aside`, how many of
        the first `bought`, the `days` that they cover, and the `days_missing` from the events.
    """
    zone = ctx.config.project.timezone
    rows = rows.sort_by([("campaign_id", "ascending"), ("unit_id", "ascending")])
    spans = spans_of(ctx, rows)
    start_days = local_days(spans.start, zone)
    days_back = (ctx.config.project.first_day(ctx.round_id) - start_days.min().item()).days
    log = EventLog.open(ctx, days_back)
    sums = sum_events(ctx, log, spans, outcomes=True)
    rows = _with_config_columns(ctx, section, _with_outcomes(ctx, section, rows, sums))

    judge = Judge(SOURCE, ctx.round_id, built_test_rules(), ctx.store)
    passed, judged = judge.screen(rows, {"is_huge": np.abs(rows["outcome"].to_numpy()) > LARGEST})
    tally.add(judged)
    lost_events = EventLog.open(ctx, days_back, "lost_event_rows")
    ctx.write("round_losses", _loss_sums(ctx, rows, passed, log, lost_events))
    gaps = missing_days(ctx)
    days_missing = np.searchsorted(gaps, last_days(spans.end, zone), side="right")
    days_missing -= np.searchsorted(gaps, start_days)
    counts = (
        rows.select(["campaign_id", "treated"])
        .to_pandas()
        .assign(
            counted=passed,
            set_aside=~passed,
            bought=passed & (sums["purchase"] > 0),
            days=passed * spans.days,
            days_missing=passed * days_missing,
        )
    )

    rows = rows.filter(passed)
    if "assigned_on" in rows.column_names:  # issued tests have none
        rows, checks = with_day_strata(section, rows, rows["assigned_on"].to_numpy())
        ctx.write_checks(checks)
    _store_whole_campaigns(ctx, without_columns(rows, [*_SPENT_COLUMNS, "assigned_on"]))
    return counts.groupby(["campaign_id", "treated"], as_index=False).sum()


def _loss_sums(
    ctx: StageContext, rows: pa.Table, passed: Flags, log: EventLog, lost: EventLog
) -> pd.DataFrame:
    """The rows' loss sums, with the units that were set aside and the events that were."""
    outcome = rows["outcome"].to_numpy()
    lost_outcome = ~passed * outcome + under_other_spellings(ctx, log, rows)
    if lost.files:
        of_events = sum_events(ctx, lost, spans_of(ctx, rows), outcomes=True)[amount_column(0)]
        if lost.section.once:
            of_events = np.maximum(of_events - outcome, 0.0)
        lost_outcome += of_events
    terms = (passed, passed * outcome, passed * outcome**2, ~passed, lost_outcome)
    units = (
        rows.select(["campaign_id", "treated"])
        .to_pandas()
        .assign(**dict(zip(SUMS, terms, strict=True)))
    )
    return (
        units.groupby(["campaign_id", "treated"], as_index=False)
        .sum()
        .astype(dict.fromkeys(SUMS, float))
    )


def _with_outcomes(
    ctx: StageContext, section: Experiments, rows: pa.Table, sums: dict[str, Floats]
) -> pa.Table:
    events = ctx.config.events
    assert events is not None
    by_name = {name: sums[amount_column(index)] for index, name in enumerate(events.definitions)}
    purchase = by_name[section.purchase] if section.purchase else sums["purchase"]
    rows = with_columns(rows, outcome=by_name[events.outcome_name], purchase=purchase > 0)
    if section.response:
        rows = with_column(rows, "response", by_name[section.response])
    in_ratios = [name for pair in section.ratios.values() for name in pair]
    for name in dict.fromkeys([*events.outcomes, *in_ratios]):
        rows = with_column(rows, secondary_column(name), by_name[name])
    return rows


def _with_config_columns(ctx: StageContext, section: Experiments, rows: pa.Table) -> pa.Table:
    """The rows with a `reach`, and with just the covariates that the config has today."""
    if "reach" in rows.column_names:
        rows = with_column(rows, "reach", rows["reach"].fill_null(0.0))  # controls need none
    else:
        reach = section.reach if isinstance(section.reach, float) else 1.0
        rows = with_column(rows, "reach", np.full(len(rows), reach))
    built = ctx.config.experiments
    assert built is not None
    wanted = [covariate_column(name) for name in built.covariates]
    covariates = {
        name: rows[name] if name in rows.column_names else pa.nulls(len(rows), pa.float64())
        for name in wanted
    }
    return with_columns(without_columns(rows, covariate_columns(rows.column_names)), **covariates)


def _store_whole_campaigns(ctx: StageContext, rows: pa.Table) -> None:
    """Stores rows that are sorted by campaign, in parts of whole campaigns."""
    start = 0
    end = 0
    for size in pc.value_counts(rows["campaign_id"]).field("counts").to_pylist():
        if end > start and end - start + size > PARTITION_ROWS:
            ctx.write("experiment_rows", rows[start:end])
            start = end
        end += size
    if end > start:
        ctx.write("experiment_rows", rows[start:end])
