"""The `build_audience` stage: gives the audience the covariates that built tests have."""

import pyarrow as pa

from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_column
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.events.spans import Spans
from liftloop.tasks.events.sums import EventLog, sum_events
from liftloop.tasks.events.units import describe_units
from liftloop.tasks.shared.parts import in_batches, load_parts
from liftloop.tasks.validation.rows import with_column, without_columns
from liftloop.tasks.validation.shuffle import store_in_halves, unit_hashes

_BATCH_ROWS = 1_000_000


@stage("build_audience", version=2, skip=needs("events", "audience"), only_when_issuing=True)
def build_audience(ctx: StageContext) -> None:
    """Writes `audience_rows`, of `[audience]` or else of `[units]`, as the round ends."""
    events = ctx.config.events
    assert events is not None
    project = ctx.config.project
    next_week = project.first_day(ctx.round_id, weeks_later=1)
    log = EventLog.open(ctx, events.lookback_days - 7)
    has_own_audience = ctx.written_config.audience is not None
    experiments = ctx.config.experiments
    lacking: list[str] = []
    for batch in in_batches(
        ctx.parts("audience_rows" if has_own_audience else "unit_rows"), _BATCH_ROWS
    ):
        rows = load_parts(ctx.store, batch)
        hashes = unit_hashes(rows)
        spans = Spans.of_days(hashes, next_week, days=0, timezone=project.timezone)
        added = describe_units(ctx, hashes).covariates if has_own_audience else {}
        for name, values in (added | sum_events(ctx, log, spans, past=True)).items():
            if name not in rows.column_names:
                rows = with_column(rows, name, values)
        wanted = experiments.covariates if experiments else []
        lacking = [name for name in wanted if covariate_column(name) not in rows.column_names]
        for name in lacking:
            rows = with_column(rows, covariate_column(name), pa.nulls(len(rows), pa.float64()))
        rows = without_columns(rows, ["unit_hash", "date"])
        ctx.write_parts("audience_rows", store_in_halves(ctx.store, rows))
    written = ctx.written_config.experiments
    runs_no_issued_tests = written is not None and written.issued is False
    if lacking and (ctx.config.targeting or not runs_no_issued_tests):
        detail = f"[units] lacks {', '.join(lacking)}, so the audience has no value there"
        ctx.write_checks([Check(None, "audience_covariates", passed=False, detail=detail)])
