"""Join returning results to the assignments that were issued, and keep a pilot sample for the next designs."""

from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments import pilot as match_pilot
from liftloop.tasks.experiments.match_join import Joined, Rules, join
from liftloop.tasks.experiments.match_waves import Wave, open_waves, waves_by_campaign
from liftloop.warehouse.store import Store


@dataclass(frozen=True)
class _Matched:
    """What became of one part of the results."""

    parts: list[Artifact]
    joins: list[Joined]
    pilots: list[pd.DataFrame]


@stage("match", version=1, skip=needs("experiments"))
def match(ctx: StageContext) -> None:
    """Rewrites `experiment_rows` for the campaigns whose results follow an issued assignment."""
    experiments = ctx.config.experiments
    assert experiments is not None
    index = open_waves(ctx)
    waves = waves_by_campaign(ctx, index)
    refused = _refused(ctx, bool(waves) and experiments.missing_outcome == "zero")
    rules = Rules(ctx.round_id, experiments.missing_outcome, experiments.campaign is None, refused)
    # Rows of a cluster are not independent, so they would promise more precision than a test can give.
    budget = 0 if experiments.cluster else ctx.config.design.pilot_rows
    work = partial(_match_part, ctx.store, rules, waves, ctx.seed(), budget)

    pilot, joins, parts = None, [], []
    for matched in ctx.map(work, ctx.parts("experiment_rows")):
        parts += matched.parts
        joins += matched.joins
        for rows in matched.pilots:
            pilot = match_pilot.merge(
                ctx.previous("pilot_rows") if pilot is None else pilot, rows, budget
            )
    if any(joined.followed for joined in joins):
        ctx.write_parts("experiment_rows", parts)
    if pilot is not None:
        ctx.write("pilot_rows", pilot)
        ctx.write("pilot_spread", match_pilot.spread(pilot))
    else:
        for name in ("pilot_rows", "pilot_spread"):
            ctx.write_parts(name, ctx.previous_parts(name))

    followed = {joined.campaign: joined.followed for joined in joins}
    checks = [check for joined in joins for check in joined.checks] + _silent_tests(
        ctx, waves, set(followed)
    )
    if checks:
        ctx.write(
            "checks", pd.DataFrame(checks, columns=["campaign_id", "name", "passed", "detail"])
        )
    if subgroups := [row for joined in joins for row in joined.subgroups]:
        ctx.write("subgroup_effects", pd.DataFrame(subgroups))
    if waves:
        still = [
            issued in followed[campaign] if followed.get(campaign) else before
            for campaign, issued, before in zip(
                index["campaign_id"], index["issued"], index["followed"], strict=True
            )
        ]
        ctx.write("open_waves", index.assign(followed=still))


def _match_part(
    store: Store, rules: Rules, waves: dict[str, list[Wave]], seed: int, budget: int, part: Artifact
) -> _Matched:
    table = store.get(part)
    joins = [
        join(
            store,
            rules,
            campaign,
            table.filter(pc.equal(table["campaign_id"], campaign)),
            waves[campaign],
        )
        for campaign in pc.unique(table["campaign_id"]).to_pylist()
        if campaign in waves
    ]
    tables, parts = [table], [part]
    if rewritten := {joined.campaign: joined.rows for joined in joins if joined.followed}:
        # Two parts, so that neither has a stratum or probability for only some of its rows.
        others = table.filter(pc.invert(pc.is_in(table["campaign_id"], pa.array(list(rewritten)))))
        tables = [rows for rows in (others, pa.concat_tables(rewritten.values())) if rows.num_rows]
        parts = [store.put(rows) for rows in tables]
    pilots = [match_pilot.draw(rows, seed, budget) for rows in tables if budget]
    return _Matched(
        parts,
        [replace(joined, rows=None) for joined in joins],
        [rows for rows in pilots if len(rows)],
    )


def _refused(ctx: StageContext, needed: bool) -> pa.Array:
    """The units whose experiment rows were quarantined."""
    ids: list[str] = []
    for part in ctx.parts("quarantine") if needed else []:
        rows = ctx.store.get(part, ["source", "unit_id"])
        ids += (
            rows["unit_id"].filter(pc.equal(rows["source"], "experiments")).drop_null().to_pylist()
        )
    return pa.array(ids, pa.large_string())


def _silent_tests(
    ctx: StageContext, waves: dict[str, list[Wave]], reporting: set[str]
) -> list[tuple[str, str, bool, str]]:
    """Checks for the tests that the round before issued and that have no results at all. Nothing counts as zero."""
    issued = ctx.previous("assigned_parts")
    checks = []
    for campaign in sorted(set(() if issued is None else issued["campaign_id"]) - reporting):
        wave = waves[campaign][0]
        detail = f"none of the {sum(part.rows for part in wave.parts):,} units assigned in {wave.issued} has a result yet"
        checks.append((campaign, "assignment_returned", False, detail))
    return checks
