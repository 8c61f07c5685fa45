"""Join returning results to the issued assignments, and keep a pilot for the next designs."""

from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.span_history import Gap
from liftloop.schemas.checks import Check
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments.match_checks import no_results_check
from liftloop.tasks.experiments.match_counted import counted_span_totals, write_counted_spread
from liftloop.tasks.experiments.match_join import Joined, JoinRules, join
from liftloop.tasks.experiments.match_spans import Ending, span_totals, write_spans
from liftloop.tasks.experiments.match_waves import (
    Wave,
    mark_followed,
    open_waves,
    waves_by_campaign,
)
from liftloop.tasks.experiments.pilot import CarriedPilot, draw_pilot
from liftloop.tasks.shared.running import waiting_campaigns
from liftloop.warehouse.store import Store


@dataclass(frozen=True)
class _MatchedPart:
    """What became of one part of the results.

    Attributes:
        parts: The stored parts that take its place.
        joins: The join of each campaign that has waves, without its rows.
        pilot_samples: The rows that could enter the pilot, from each of `parts` that has any.
        spans: What the campaigns' rows cover, for each of `parts`.
    """

    parts: list[Artifact]
    joins: list[Joined]
    pilot_samples: list[pd.DataFrame]
    spans: list[pd.DataFrame]


@stage("match", version=3, skip=needs("experiments"))
def match(ctx: StageContext) -> None:
    """Rewrites `experiment_rows` for the campaigns whose results follow an issued assignment.

    It checks how well they follow, estimates their `subgroup_effects`, and carries `open_waves`,
    `pilot_rows` and `pilot_spread` on to the next round. `test_spans` says what each campaign's
    rows cover, and `late_gaps` how its arms differ in results that came too late to count.
    """
    experiments = ctx.config.experiments
    assert experiments is not None
    wave_index = open_waves(ctx, experiments.window_weeks)
    waves = waves_by_campaign(ctx, wave_index)
    may_count_zeros = bool(waves) and experiments.missing_outcome == "zero"
    rules = JoinRules(
        round_id=ctx.round_id,
        missing_outcome=experiments.missing_outcome,
        shared_control=experiments.campaign is None,
        quarantined_ids=_quarantined_ids(
            ctx.store, ctx.parts("quarantine") if may_count_zeros else []
        ),
        ending=Ending.of(experiments),
    )
    # Rows of a cluster are not independent, so as a pilot they would promise more precision than
    # a test can give.
    pilot_budget = 0 if experiments.cluster else ctx.config.design.pilot_rows
    match_part = partial(_match_part, ctx.store, rules, waves, ctx.seed(), pilot_budget)

    parts = []
    joins = []
    spans = []
    pilot = CarriedPilot(ctx, pilot_budget)
    for matched in ctx.map(match_part, ctx.parts("experiment_rows")):
        parts += matched.parts
        joins += matched.joins
        spans += matched.spans
        for sample in matched.pilot_samples:
            pilot.add(sample)

    counted = ctx.read("counted_rows")
    if counted is not None:
        spans.append(counted_span_totals(counted))

    followed = {joined.campaign: joined.followed for joined in joins}
    if any(joined.followed for joined in joins):
        ctx.write_parts("experiment_rows", parts)
    if experiments.why_no_units:
        write_counted_spread(ctx, counted)
    else:
        pilot.write()
    write_spans(ctx, spans, experiments.until)
    gaps = [(joined.campaign, *joined.late_gap) for joined in joins if joined.late_gap]
    if gaps:
        ctx.write("late_gaps", pd.DataFrame(gaps, columns=["campaign_id", *Gap._fields]))
    checks = [check for joined in joins for check in joined.checks]
    with_results = {*followed, *([] if counted is None else counted["campaign_id"])}
    ctx.write_checks(checks + _silent_test_checks(ctx, waves, with_results))
    subgroups = [row for joined in joins for row in joined.subgroups]
    ctx.publish("subgroup_effects", pd.DataFrame(subgroups))
    if waves:
        whole_windows = rules.ending.is_built and rules.ending.rows_say
        ctx.write("open_waves", mark_followed(wave_index, followed, ctx.round_id, whole_windows))


def _match_part(
    store: Store,
    rules: JoinRules,
    waves: dict[str, list[Wave]],
    pilot_seed: int,
    pilot_budget: int,
    part: Artifact,
) -> _MatchedPart:
    """Joins the campaigns in one part of the results, and draws their rows for the pilot."""
    results = store.get(part)
    joins = []
    for campaign in pc.unique(results["campaign_id"]).to_pylist():
        if campaign in waves:
            own_results = results.filter(pc.equal(results["campaign_id"], campaign))
            joins.append(join(store, rules, campaign, own_results, waves[campaign]))

    rewritten = {joined.campaign: joined.rows for joined in joins if joined.followed}
    if rewritten:
        tables = _replace_campaigns(results, rewritten)
        parts = [store.put(table) for table in tables]
    else:
        tables = [results]
        parts = [part]
    samples = []
    if pilot_budget:
        samples = [draw_pilot(table, pilot_seed, pilot_budget) for table in tables]
    return _MatchedPart(
        parts=parts,
        joins=[replace(joined, rows=None) for joined in joins],  # the rows are in the store
        pilot_samples=[sample for sample in samples if len(sample)],
        spans=[span_totals(table) for table in tables],
    )


def _replace_campaigns(results: pa.Table, rewritten: dict[str, pa.Table]) -> list[pa.Table]:
    """The other campaigns' rows, then the `rewritten` campaigns' rows, where there are any.

    They are two tables, so that neither has a stratum or probability for only some of its rows.
    """
    is_rewritten = pc.is_in(results["campaign_id"], pa.array(list(rewritten)))
    counted = [rows for rows in rewritten.values() if rows.num_rows]
    tables = [results.filter(pc.invert(is_rewritten))]
    if counted:
        tables.append(pa.concat_tables(counted))
    return [table for table in tables if table.num_rows]


def _quarantined_ids(store: Store, quarantine: list[Artifact]) -> pa.Array:
    """The units whose experiment rows are in these parts of `quarantine`."""
    ids: list[str] = []
    for part in quarantine:
        rows = store.get(part, ["source", "unit_id"])
        from_experiments = pc.equal(rows["source"], "experiments")
        ids += rows["unit_id"].filter(from_experiments).drop_null().to_pylist()
    return pa.array(ids, pa.large_string())


def _silent_test_checks(
    ctx: StageContext, waves: dict[str, list[Wave]], with_results: set[str]
) -> list[Check]:
    """Reports the tests that the round before issued and that have no results at all.

    None of their units counts as zero.
    """
    issued = ctx.previous("assigned_parts")
    if issued is None:
        return []
    silent = sorted(set(issued["campaign_id"]) - with_results - waiting_campaigns(ctx))
    return [no_results_check(campaign, waves[campaign][0]) for campaign in silent]
