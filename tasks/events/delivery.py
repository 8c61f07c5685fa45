"""Asks the logs whether an issued test was run, before its outcomes are read from events.

Nothing else would tell. A test that was never run has two like arms, and so an effect of zero.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.observational.arms_in_logs import ArmSums, follows_arms, sum_arms
from liftloop.schemas.checks import Check
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.issued import IssuedTest, load_units

_FEWEST_LOGGED = 0.5  # logs with a smaller share of a test's units say nothing of it


def delivered_tests(ctx: StageContext, tests: list[IssuedTest]) -> list[IssuedTest]:
    """The tests, less those that the logs of their first week show were not run."""
    earlier = ctx.previous("observational_evidence", ["campaign_id"])
    logged = {*logged_campaigns(ctx), *([] if earlier is None else earlier["campaign_id"])}
    config = ctx.written_config
    # A campaign that the logs never had may be of another channel, unless they are all there is.
    has_only_logs = config.observations is not None and config.experiments is None
    kept = []
    for test in tests:
        if test.week == 1 and (has_only_logs or test.campaign in logged):
            sums = arms_in_logs(ctx, test.campaign, load_units(ctx, test))
            if sums.units.sum() >= _FEWEST_LOGGED * test.unit_count and not follows_arms(sums):
                ctx.write_checks([_not_run_check(test, sums)])
                continue
        kept.append(test)
    return kept


def logged_campaigns(ctx: StageContext) -> list[str]:
    """The campaigns in the round's logs, by their position there."""
    listed = ctx.read("exposure_campaigns")
    return [] if listed is None else listed["campaign_id"].tolist()


def arms_in_logs(ctx: StageContext, campaign: str, units: pa.Table) -> ArmSums:
    """What the round's logs show of a campaign among some distinct units of its test."""
    position = pd.Index(logged_campaigns(ctx), dtype="str").get_indexer([campaign])[0]
    ids = pd.Index(units["unit_id"].to_pandas())
    is_logged = np.zeros(len(units), bool)
    is_exposed = np.zeros(len(units), bool)
    for part in ctx.parts("observation_rows"):
        logs = ctx.store.get(part, ["unit_id", "exposures"])
        unit = ids.get_indexer(logs["unit_id"].to_pandas())
        is_logged[unit[unit >= 0]] = True
        seen = logs["exposures"].combine_chunks()
        viewers = unit[pc.list_parent_indices(seen).filter(pc.equal(seen.flatten(), position))]
        is_exposed[viewers[viewers >= 0]] = True
    treated = units["treated"].to_numpy()[is_logged]
    weight = np.ones(len(treated))
    if "probability" in units.column_names:
        chance = units["probability"].to_numpy()[is_logged]
        weight = 1 / np.where(treated, chance, 1 - chance)
    return ArmSums(*sum_arms(treated, weight, is_exposed[is_logged], np.zeros(len(treated))))


def _not_run_check(test: IssuedTest, sums: ArmSums) -> Check:
    holdouts, treated = sums.exposed_units / np.maximum(sums.units, 1)
    detail = (
        f"{treated:.1%} of the treated and {holdouts:.1%} of the holdouts of the test issued in "
        f"{test.issued} saw the campaign, so it is not read"
    )
    return Check(test.campaign, "test_delivered", passed=False, detail=detail)
