"""Says how far each built test has come: the table `enrolment`, and checks on its rows."""

import datetime
from collections.abc import Iterator

import pandas as pd

from liftloop.schemas.checks import Check
from liftloop.schemas.config.built import is_one_period
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.cohorts import Cohorts
from liftloop.tasks.events.issued import IssuedTest
from liftloop.tasks.events.spans import last_days
from liftloop.tasks.validation.arm_checks import attrition_check

_COUNTS = ["counted", "set_aside", "bought"]
_DAYS = ["days", "days_missing"]
# Who changes arms is no matter of chance. With more of them than this, the rest may not compare.
_MOST_SET_ASIDE = 0.05
_FEWEST_UNITS_TO_EXPECT_EVENTS = 100


def publish_progress(
    ctx: StageContext,
    section: Experiments,
    counts: list[pd.DataFrame],
    cohorts: Cohorts,
    tests: list[IssuedTest],
) -> None:
    """Publishes `enrolment` for each campaign that has rows in the round, or units that wait.

    It also carries `counted_days`: the unit-days in each campaign's rows so far, and those of them
    whose events are missing.

    Args:
        ctx: The stage's context.
        section: `[experiments]` as the user wrote it.
        counts: What `write_rows` returned for each batch.
        cohorts: The units of the user's own tests.
        tests: The issued tests that are read.
    """
    by_arm = (
        pd.concat(counts) if counts else pd.DataFrame(columns=["campaign_id", *_COUNTS, *_DAYS])
    )
    progress = by_arm.groupby("campaign_id")[_COUNTS].sum()
    waiting = _waiting_units(ctx, section, cohorts, tests).groupby("campaign_id")
    progress = progress.join(waiting["units"].sum().rename("waiting"), how="outer")
    progress = progress.astype(float).fillna(0).astype(int).add_prefix("units_")
    progress["waits_until"] = waiting["last_day"].max()
    progress["effect_per"] = "test" if is_one_period(ctx.config.experiments) else "week"
    ctx.publish("enrolment", progress.rename_axis("campaign_id").reset_index())
    days = pd.concat([ctx.previous("counted_days"), by_arm[["campaign_id", *_DAYS]]])
    if len(days):
        days = days.astype(dict.fromkeys(_DAYS, float))
        ctx.write("counted_days", days.groupby("campaign_id", as_index=False).sum())
    for campaign, arms in by_arm.groupby("campaign_id"):
        ctx.write_checks(_checks(str(campaign), arms.set_index("treated")[_COUNTS]))


def _waiting_units(
    ctx: StageContext, section: Experiments, cohorts: Cohorts, tests: list[IssuedTest]
) -> pd.DataFrame:
    """Rows of `campaign_id`, `units` whose windows are open, and the `last_day` of those."""
    rows: list[tuple[str, int, datetime.date]] = []
    if section.has_window:
        project = ctx.config.project
        still_open = cohorts.index[cohorts.index["closes"] > week_number(ctx.round_id)]
        days = last_days(still_open["last_end"].to_numpy(), project.timezone).tolist()
        rows += zip(still_open["campaign_id"], still_open["units"], days, strict=True)
        for test in tests:
            if test.week < test.last_week(section):
                length = datetime.timedelta(days=test.window_days(section) - 1)
                last_day = project.first_day(test.issued, weeks_later=1) + length
                rows.append((test.campaign, test.unit_count, last_day))
    waiting = pd.DataFrame(rows, columns=["campaign_id", "units", "last_day"])
    return waiting.astype({"last_day": "str"})


def _checks(campaign: str, arms: pd.DataFrame) -> Iterator[Check]:
    """The checks on one campaign's counts, which are indexed by whether the arm is treated."""
    totals = arms.sum()
    units = totals["counted"] + totals["set_aside"]
    if totals["counted"] >= _FEWEST_UNITS_TO_EXPECT_EVENTS and not totals["bought"]:
        detail = f"none of {totals['counted']:,} assigned units has an event in its window"
        yield Check(campaign, "events_joined", passed=False, detail=detail)
    if not totals["set_aside"]:
        return
    if totals["set_aside"] > _MOST_SET_ASIDE * units:
        detail = f"{totals['set_aside']:,} of {units:,} units were set aside, as in several arms"
        yield Check(campaign, "attrition", passed=False, detail=detail)
        return
    arms = arms.reindex([True, False], fill_value=0)
    kept = arms["counted"].to_numpy()
    lost = arms["set_aside"].to_numpy()
    if (kept + lost).all():
        yield attrition_check(campaign, kept=kept, lost=lost)
