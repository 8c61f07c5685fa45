"""A round in a few lines, for the terminal and for Prefect's UI."""

from collections import Counter
from typing import Any, NamedTuple

import duckdb

from liftloop.quoting import sql_text
from liftloop.schemas import catalog
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.schemas.statuses import Status
from liftloop.schemas.verdicts import verdict_on
from liftloop.warehouse.database import connect, fetch_dicts
from liftloop.warehouse.inventory import Inventory, load_inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store
from liftloop.warehouse.summary_money import decision_sections
from liftloop.warehouse.summary_sections import ROWS_SHOWN, Section, notes_on_hidden_rows

HEADLINE_ORDER = ["fused", "shrinkage", "adjusted", "difference", "observational", "latent"]
"""A campaign's headline effect is that of the first of these methods that it has."""

_USUAL_SKIPS = ("no [events]", "no [decisions]")  # which are nothing to remark on


class _HeadlineEffect(NamedTuple):
    """A row of the table of effects, with its fields in the order shown."""

    campaign_id: str
    method: str
    estimate: float | None
    ci_low: float | None
    ci_high: float | None
    status: Status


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
        effects = _headline_effects(db, run.round_id)
        paybacks = _paybacks(db, run.round_id)
        tests = _planned_tests(db, run.round_id)
        failed = _failed_checks(db, run.round_id)
        overall = _overall_measures(db, run.round_id)
        enrolment = _enrolment(db, run.round_id)
        money = decision_sections(db, run.round_id)
    sections = [*money, _effects_section(run, effects, paybacks)]
    if enrolment:
        sections.append(_enrolment_section(enrolment))
    if overall:
        sections.append(_portfolio_section(overall))
    sections.append(_plan_section(run, tests))
    if inventory := load_inventory(store, run.round_id):
        sections.append(rows_section(inventory))
    if failed:
        sections.append(_checks_section(failed))
    skipped = [stage for stage in run.stages if stage.skipped not in (None, *_USUAL_SKIPS)]
    if skipped:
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


def _headline_effects(db: duckdb.DuckDBPyConnection, round_id: str) -> list[_HeadlineEffect]:
    methods = ", ".join(sql_text(method) for method in HEADLINE_ORDER)
    query = f"""
        SELECT campaign_id, method, estimate, ci_low, ci_high, status
        FROM effects WHERE round_id = {sql_text(round_id)}
        QUALIFY row_number() OVER (
            PARTITION BY campaign_id ORDER BY list_position([{methods}], method)
        ) = 1
        ORDER BY estimate DESC NULLS LAST, campaign_id
    """
    return [_HeadlineEffect(**row) for row in fetch_dicts(db.sql(query))]


def _paybacks(db: duckdb.DuckDBPyConnection, round_id: str) -> dict[str, dict[str, Any]]:
    query = f"""
        SELECT campaign_id, ci_high, status FROM returns
        WHERE round_id = {sql_text(round_id)} AND measure = 'return_on_ad_spend'
    """
    return {row["campaign_id"]: row for row in fetch_dicts(db.sql(query))}


def _overall_measures(db: duckdb.DuckDBPyConnection, round_id: str) -> list[tuple[Any, ...]]:
    query = f"""
        SELECT measure, campaigns, estimate, ci_low, ci_high, status FROM portfolio
        WHERE round_id = {sql_text(round_id)} AND attribute IS NULL AND campaigns > 1
        ORDER BY measure
    """
    return db.sql(query).fetchall()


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


def _effects_section(
    run: Manifest, effects: list[_HeadlineEffect], paybacks: dict[str, dict[str, Any]]
) -> Section:
    groups = Counter(
        verdict_on(row._asdict(), paybacks.get(row.campaign_id)).group for row in effects
    )
    measure = "lift in percent" if run.effects_in_percent else "effect per unit"
    title = (
        f"{run.round_id}: {measure} of {len(effects):,} campaign(s), with 95% intervals. "
        f"Working: {groups['works']:,}. Not working: {groups['fails']:,}. "
        f"Still unknown: {groups['unknown']:,}."
    )
    notes = notes_on_hidden_rows(len(effects), "effects")
    flagged = Counter(row.status for row in effects if row.status != "ok")
    for status, campaigns in flagged.most_common():
        explanation = catalog.statuses().get(status)
        meaning = explanation.meaning if explanation else ""
        notes.append(f"{status} ({campaigns:,}): {meaning}")
    return Section(
        title,
        columns=("campaign", "method", "effect", "low", "high", "status"),
        rows=effects[:ROWS_SHOWN],
        notes=notes,
    )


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


def _portfolio_section(measures: list[tuple[Any, ...]]) -> Section:
    return Section(
        "All campaigns together (`liftloop show portfolio`):",
        columns=("measure", "campaigns", "estimate", "low", "high", "status"),
        rows=measures,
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
    return Section(
        "Test next:" if tests[0].issued else "Would have tested next (not issued):",
        columns=("rank", "campaign", "units", "detects", "why"),
        rows=[
            (test.rank, test.campaign_id, test.units, test.detectable_effect, test.reason)
            for test in tests[:ROWS_SHOWN]
        ],
        notes=notes,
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
