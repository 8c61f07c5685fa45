"""A round in a few lines, for the terminal and for Prefect's UI."""

from typing import NamedTuple

import duckdb

from liftloop.quoting import sql_text
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.warehouse.database import connect, fetch_dicts
from liftloop.warehouse.inventory import Inventory, load_inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from liftloop.warehouse.summary_sections import ROWS_SHOWN, Opening, Section, notes_on_hidden_rows

HEADLINE_ORDER = ["fused", "shrinkage", "adjusted", "difference", "observational", "latent"]
"""A campaign's headline effect is that of the first of these methods that it has."""

_USUAL_SKIPS = ("no [events]", "no [decisions]")  # which are nothing to remark on


class _Enrolment(NamedTuple):
    campaign_id: str
    units_counted: int
    units_set_aside: int
    units_waiting: int
    waits_until: str | None
    effect_per: str


class _PlannedTest(NamedTuple):
    rank: int
    campaign_id: str
    units: int | None
    detectable_effect: float | None
    reason: str | None
    issued: bool


class _FailedCheck(NamedTuple):
    name: str
    failures: int
    example: str


def summarise(store: Store, round_id: str | None = None) -> list[Section]:
    """Says what a round (default: the latest) found, what to test next, and what is wrong."""
    run = Ledger(store).find(round_id)
    # The round is quoted into each query, since a bound parameter makes DuckDB import pandas.
    with connect(store) as db:
        tests = _planned_tests(db, run.round_id)
        failed = _failed_checks(db, run.round_id)
        enrolment = _enrolment(db, run.round_id)
    opening = _opening(store, run)
    sections = list(opening.sections)
    if enrolment:
        sections.append(_enrolment_section(enrolment))
    if opening.shows_plan:
        sections.append(_plan_section(run, tests))
    if inventory := load_inventory(store, run.round_id):
        sections.append(rows_section(inventory))
    if failed:
        sections.append(_checks_section(failed))
    skipped = [stage for stage in run.stages if stage.skipped not in (None, *_USUAL_SKIPS)]
    if skipped and opening.shows_skipped:
        sections.append(_skipped_section(skipped))
    return sections


def rows_section(inventory: Inventory) -> Section:
    """Says where the rows of all files went."""
    rounds = " to ".join(dict.fromkeys([inventory.start, inventory.last]))
    return Section(
        f"Rows, in {rounds}:",
        columns=("source", "rows", "used", "quarantined", "filtered", "before start", "after"),
        rows=list(inventory.by_source()),
        notes=inventory.notes(),
    )


def _opening(store: Store, run: Manifest) -> Opening:
    record = run.stage("report")
    if record is None or "report_opening" not in record.outputs:  # an older version stored the run
        return Opening([Section(f"{run.round_id}: `liftloop show effects` lists its effects.")])
    return Opening.from_json(store.checked_path(record.outputs["report_opening"][0]).read_bytes())


def _enrolment(db: duckdb.DuckDBPyConnection, round_id: str) -> list[_Enrolment]:
    query = f"""
        SELECT {", ".join(_Enrolment._fields)} FROM enrolment
        WHERE round_id = {sql_text(round_id)} ORDER BY units_waiting DESC, campaign_id
    """
    return [_Enrolment(**row) for row in fetch_dicts(db.sql(query))]


def _planned_tests(db: duckdb.DuckDBPyConnection, round_id: str) -> list[_PlannedTest]:
    query = f"""
        SELECT rank, campaign_id, units, detectable_effect, reason, issued
        FROM plans LEFT JOIN (SELECT round_id, campaign_id, detectable_effect FROM designs)
            USING (round_id, campaign_id)
        WHERE round_id = {sql_text(round_id)}
        ORDER BY rank
    """
    return [_PlannedTest(**row) for row in fetch_dicts(db.sql(query))]


def _failed_checks(db: duckdb.DuckDBPyConnection, round_id: str) -> list[_FailedCheck]:
    query = f"""
        SELECT name, count(*) AS failures, min(concat(campaign_id || ': ', detail)) AS example
        FROM checks WHERE round_id = {sql_text(round_id)} AND NOT passed
        GROUP BY name ORDER BY name
    """
    return [_FailedCheck(**row) for row in fetch_dicts(db.sql(query))]


def _enrolment_section(tests: list[_Enrolment]) -> Section:
    scale = "over the whole test" if tests[0].effect_per == "test" else "per week of campaign"
    return Section(
        f"Units of tests built from events in this round. Effects are {scale}.",
        columns=("campaign", "counted", "set aside", "waiting", "until"),
        rows=[
            (
                test.campaign_id,
                test.units_counted,
                test.units_set_aside,
                test.units_waiting,
                test.waits_until,
            )
            for test in tests[:ROWS_SHOWN]
        ],
        notes=notes_on_hidden_rows(len(tests), "enrolment"),
    )


def _plan_section(run: Manifest, tests: list[_PlannedTest]) -> Section:
    if not tests:
        return Section("No test is planned.")
    notes = notes_on_hidden_rows(len(tests), "plans")
    issued_by_earlier_version = any(
        "plans" in stage.outputs and stage.issued and stage.computed_in != run.run_id
        for stage in run.stages
    )
    if issued_by_earlier_version:
        notes.append(
            "This plan stands as first issued; "
            "later changes to data or config apply from the next round."
        )
    title = "Test next:" if tests[0].issued else "Would have tested next (not issued):"
    if tests[0].units is None:  # studies have no units
        rows = [(test.rank, test.campaign_id, test.reason) for test in tests[:ROWS_SHOWN]]
        return Section(title, columns=("rank", "campaign", "why"), rows=rows, notes=notes)
    return Section(
        title,
        columns=("rank", "campaign", "units", "detects", "why"),
        rows=[
            (test.rank, test.campaign_id, test.units, test.detectable_effect, test.reason)
            for test in tests[:ROWS_SHOWN]
        ],
        notes=[*notes, "`detects` is an effect per assigned unit, whether reached or not."],
    )


def _checks_section(failed: list[_FailedCheck]) -> Section:
    notes = []
    for check in failed:
        how_many = f" ({check.failures:,})" if check.failures > 1 else ""
        notes.append(f"{check.name}{how_many}: {check.example}")
    return Section("Failed checks (`liftloop show checks`):", notes=notes)


def _skipped_section(skipped: list[StageRecord]) -> Section:
    stages_by_reason: dict[str, list[str]] = {}
    for stage in skipped:
        stages_by_reason.setdefault(str(stage.skipped), []).append(stage.name)
    groups = [f"{', '.join(stages)} ({reason})" for reason, stages in stages_by_reason.items()]
    return Section(f"Skipped: {'; '.join(groups)}.")
