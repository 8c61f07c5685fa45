"""The `build_tests` stage: makes `experiment_rows` from assignments and events."""

from collections.abc import Iterator
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.config import Config
from liftloop.schemas.config.built import BuiltExperiments
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.events.cohorts import NEVER, Cohorts
from liftloop.tasks.events.delivery import delivered_tests
from liftloop.tasks.events.due import ended_campaigns, issued_rows, own_rows
from liftloop.tasks.events.enrolment import enrol
from liftloop.tasks.events.issued import IssuedTest, carry_tests, is_logged, issued_tests
from liftloop.tasks.events.live import LiveTests, needs_live_weeks
from liftloop.tasks.events.outcomes import SOURCE, write_rows
from liftloop.tasks.events.progress import publish_progress
from liftloop.tasks.events.unjoined import write_lost_assignments
from liftloop.tasks.events.window_weeks import window_faults
from liftloop.tasks.shared.faults import Fault, write_faults
from liftloop.tasks.validation.account import account_for_built_rows
from liftloop.tasks.validation.tally import Tally


def _reason_to_skip(config: Config) -> str | None:
    if config.events is None:
        return "no [events]"
    return None if isinstance(config.experiments, BuiltExperiments) else "no assignments"


@stage("build_tests", version=1, skip=_reason_to_skip)
def build_tests(ctx: StageContext) -> None:
    """Enrols the round's assignments, and writes a row for each unit whose outcome is complete.

    With a window, that is once, in the round in which it closes. Without, it is every week.
    """
    section = ctx.written_config.experiments or Experiments()
    cohorts = Cohorts.carried(ctx)
    if not section.has_window:
        cohorts = cohorts.without(ended_campaigns(ctx, cohorts))
    tests, replaced = _choose_issued_tests(ctx)
    cohorts = enrol(ctx, section, cohorts.without(replaced))

    tally = Tally()
    counts = [
        write_rows(ctx, section, rows, tally) for rows in _due_rows(ctx, section, cohorts, tests)
    ]
    write_lost_assignments(ctx)
    account_for_built_rows(ctx, SOURCE, tally)
    publish_progress(ctx, section, counts, cohorts, tests)
    cohorts.write(ctx, week_number(ctx.round_id))
    carry_tests(ctx, section, tests)


def _due_rows(
    ctx: StageContext, section: Experiments, cohorts: Cohorts, tests: list[IssuedTest]
) -> Iterator[pa.Table]:
    """The units that get a row in this round. On the way, it follows those that are live."""
    week = week_number(ctx.round_id)
    follows_live = section.has_window and needs_live_weeks(ctx.config)
    last_closes = week if section.has_window and not follows_live else NEVER
    batches = chain(
        own_rows(ctx, section, cohorts, last_closes), issued_rows(ctx, section, tests, last_closes)
    )
    if follows_live:
        live = LiveTests(ctx)
        faults: list[Fault] = []
        for rows in batches:
            live.add(rows)
            faults += window_faults(ctx, section, rows)
            if due := rows.filter(pc.field("closes") == week):
                yield due
        live.write()
        write_faults(ctx, "window_faults", faults)
    # Week by week, a week without any events is missing, and not one in which nobody bought.
    elif section.has_window or ctx.parts("raw_events"):
        yield from batches


def _choose_issued_tests(ctx: StageContext) -> tuple[list[IssuedTest], set[str]]:
    """The issued tests to read from events, and the campaigns whose own tests have given way.

    The user's own table overrules: a campaign that it assigns to has no issued test read beside it.
    """
    built = ctx.config.experiments
    assert built is not None
    tests = issued_tests(ctx)
    own = _own_assignments(ctx, {test.campaign for test in tests})
    read = [test for test in tests if built.issued and test.campaign not in own]
    read = delivered_tests(ctx, read)
    replaced = {test.campaign for test in read} | {
        test.campaign
        for test in tests
        if test.campaign in own and is_logged(ctx, built, test, own[test.campaign])
    }
    return read, replaced


def _own_assignments(ctx: StageContext, campaigns: set[str]) -> dict[str, pa.Table]:
    """The round's `assignment_rows` of each of these campaigns that has any."""
    found = {}
    for part in ctx.parts("assignment_rows") if campaigns else []:
        rows = ctx.store.get(part, ["campaign_id", "unit_hash", "treated"])
        for campaign in campaigns.intersection(rows["campaign_id"].unique().to_pylist()):
            found[campaign] = rows.filter(pc.field("campaign_id") == campaign)
    return found
