"""One campaign's results, joined to the arms that were issued for it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags
from liftloop.methods.span_history import Gap
from liftloop.methods.trees.adherence import could_match_by_luck, follows_assignment
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import SPAN_COLUMNS, is_covariate
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.experiments.match_checks import (
    AssignedUnits,
    crossover_check,
    followed_check,
    not_followed_check,
    returned_check,
    sample_ratio_check,
    unassigned_check,
    unmatched_balance_checks,
)
from liftloop.tasks.experiments.match_spans import (
    Ending,
    gap_between_arms,
    with_wave_spans,
)
from liftloop.tasks.experiments.match_subgroups import SubgroupRow, subgroup_rows
from liftloop.tasks.experiments.match_waves import Wave, load_units, unit_ids
from liftloop.warehouse.store import Store

# For this long after a wave is issued, results that ignore it are worth a warning.
_EXPECTED_WEEKS = 4
_ASSIGNED_COLUMNS = ("unit_id", "treated", "stratum", "probability")
_NO_RESULT = -1  # the `result_row` of a unit without a result


@dataclass(frozen=True)
class JoinRules:
    """What the join depends on besides the rows.

    Attributes:
        round_id: The round of the results.
        missing_outcome: What a unit without a result means, as `[experiments]` says.
        shared_control: Whether every control row is given to every campaign, assigned to it or not.
        quarantined_ids: The units whose rows were quarantined. They came back, so they are never
            counted as zero.
        ending: What becomes of results after their test's end.
    """

    round_id: str
    missing_outcome: str | None
    shared_control: bool
    quarantined_ids: pa.Array
    ending: Ending


@dataclass(frozen=True)
class Joined:
    """What became of one campaign's results.

    Attributes:
        campaign: The campaign.
        checks: What was checked.
        followed: The rounds that issued the waves that the results follow, newest first.
        rows: The new experiment rows. None if the results follow no wave and stay as they are.
        subgroups: The effect in each subgroup of the design.
        late_gap: How the arms differ in the results that came too late to count, if any did.
    """

    campaign: str
    checks: list[Check]
    followed: list[str] = field(default_factory=list)
    rows: pa.Table | None = None
    subgroups: list[SubgroupRow] = field(default_factory=list)
    late_gap: Gap | None = None


@dataclass(frozen=True)
class _Claims:
    """Which waves the results belong to.

    Attributes:
        units: The units of each wave that is followed, by the round that issued it, newest first.
            Their `result_row` is the position of their result, and `wave` is that round.
        unclaimed: Which results belong to none of those waves.
        largest_overlap: The most results that are for units of one wave, followed or not.
    """

    units: dict[str, pa.Table]
    unclaimed: Flags
    largest_overlap: int


def join(
    store: Store, rules: JoinRules, campaign: str, results: pa.Table, waves: list[Wave]
) -> Joined:
    """Joins a campaign's results to its `waves`, which come newest first, and checks the match."""
    claims = _claim_results(store, results, waves, rules.shared_control)
    if claims.units:
        followed = [wave for wave in waves if wave.issued in claims.units]
        return _join_by_age(rules, campaign, results, claims, followed)
    checks = []
    newest = waves[0]
    if weeks_between(newest.issued, rules.round_id) <= _EXPECTED_WEEKS:
        checks.append(not_followed_check(campaign, newest, claims.largest_overlap, len(results)))
    checks += unmatched_balance_checks(campaign, results)
    return Joined(campaign=campaign, checks=checks)


def _claim_results(
    store: Store, results: pa.Table, waves: list[Wave], shared_control: bool
) -> _Claims:
    """Gives each result to the newest wave that holds its unit and that the results follow.

    A few stragglers of a wave that has started must not start another whose arms they share.
    """
    any_started = any(wave.age for wave in waves)
    result_ids = unit_ids(results)
    reported = results["treated"].to_numpy()
    claimed: dict[str, pa.Table] = {}
    unclaimed = np.ones(len(results), bool)
    largest_overlap = 0
    for wave in waves:
        if not unclaimed.any():
            break
        units = load_units(store, wave, results.schema)
        for newer in claimed.values():
            units = units.filter(pc.invert(pc.is_in(units["unit_id"], newer["unit_id"])))
        result_row = pc.index_in(units["unit_id"], result_ids).fill_null(_NO_RESULT).to_numpy()
        returned = result_row != _NO_RESULT
        matched_rows = result_row[returned]
        largest_overlap = max(largest_overlap, len(matched_rows))
        matched = units.select(["treated", "stratum", "probability"]).filter(returned)
        assigned = matched["treated"].to_numpy()
        probability = matched["probability"].to_numpy()
        if any_started and not wave.age and could_match_by_luck(assigned, probability):
            continue
        if follows_assignment(
            assigned,
            reported[matched_rows],
            probability=probability,
            stratum=matched["stratum"].to_pandas(),
            result_count=len(results),
            shared_control=shared_control,
        ):
            unclaimed[matched_rows] = False
            units = units.append_column("wave", pa.repeat(wave.issued, len(units)))
            claimed[wave.issued] = units.append_column("result_row", pa.array(result_row))
    return _Claims(units=claimed, unclaimed=unclaimed, largest_overlap=largest_overlap)


def _join_by_age(
    rules: JoinRules, campaign: str, results: pa.Table, claims: _Claims, waves: list[Wave]
) -> Joined:
    """Joins the results of those followed `waves` that still count, and reports the others."""
    ending = rules.ending
    counted = [wave for wave in waves if not ending.is_closed(wave)]
    closed = [claims.units[wave.issued] for wave in waves if ending.is_closed(wave)]
    joined = Joined(campaign=campaign, checks=[], rows=results.slice(0, 0))
    if counted:
        joined = _join_followed(rules, campaign, results, claims, counted)
    late_gap = None
    if closed:
        table = pa.concat_tables(closed)
        table = table.filter(_assigned_units(rules, table).analysed)
        late_gap = gap_between_arms(_experiment_rows(campaign, results, table))
    ended_checks = [
        ending.check(campaign, wave, _assigned_units(rules, claims.units[wave.issued]))
        for wave in waves
        if ending.has_ended(wave)
    ]
    checks = joined.checks + ended_checks
    return replace(joined, checks=checks, followed=list(claims.units), late_gap=late_gap)


def _assigned_units(rules: JoinRules, table: pa.Table) -> AssignedUnits:
    """What became of the claimed units in `table`."""
    returned = table["result_row"].to_numpy() != _NO_RESULT
    analysed = returned
    if rules.missing_outcome == "zero":
        quarantined = pc.is_in(table["unit_id"], rules.quarantined_ids).to_numpy()
        analysed = returned | ~quarantined
    return AssignedUnits(
        ids=table["unit_id"],
        treated=table["treated"].to_numpy(),
        returned=returned,
        analysed=analysed,
    )


def _join_followed(
    rules: JoinRules, campaign: str, results: pa.Table, claims: _Claims, waves: list[Wave]
) -> Joined:
    """Checks results that follow some waves, and makes experiment rows of those waves' units."""
    followed = [wave.issued for wave in waves]
    table = pa.concat_tables(claims.units[issued] for issued in followed)
    result_row = table["result_row"].to_numpy()
    units = _assigned_units(rules, table)

    reported = results["treated"].to_numpy()
    # A shared control brings other campaigns' holdouts, so only treated rows can be out of place.
    unassigned = claims.unclaimed & reported if rules.shared_control else claims.unclaimed
    ratio = sample_ratio_check(campaign, units, table["probability"].to_numpy())
    checks = [
        followed_check(campaign, units, followed),
        crossover_check(campaign, units, reported[result_row]),
        unassigned_check(campaign, unit_ids(results), unassigned),
        returned_check(campaign, units, rules.missing_outcome, "exposed" in results.column_names),
        ratio,
    ]

    table = table.filter(units.analysed).sort_by("unit_id")
    rows = _experiment_rows(campaign, results, table)
    rows = with_wave_spans(rows, table["wave"], waves, rules.ending)
    subgroups = subgroup_rows(campaign, rows, table["subgroup"], sample_ratio_passed=ratio.passed)
    return Joined(campaign=campaign, checks=checks, rows=rows, subgroups=subgroups)


def _experiment_rows(campaign: str, results: pa.Table, units: pa.Table) -> pa.Table:
    """Makes an experiment row of each assigned unit.

    Units with no result have zero for everything measured after assignment. Covariates come from
    the audience as it was when arms were drawn. Taking any from the results would let the
    covariates reveal who came back, and adjusting for them would then bias the effect. So the
    results only supply one that the audience lacked, and only if every unit came back.
    """
    result_row = units["result_row"].to_numpy()
    absent = result_row == _NO_RESULT
    own_results = results.take(pa.array(result_row, mask=absent))
    columns = {name: units[name] for name in _ASSIGNED_COLUMNS}
    for name, kind in zip(results.column_names, results.schema.types, strict=True):
        if name == "campaign_id":
            columns[name] = pa.repeat(pa.scalar(campaign, kind), len(units))
        elif is_covariate(name):
            audience_lacked_it = units[name].null_count == len(units)
            from_results = audience_lacked_it and not absent.any()
            columns[name] = own_results[name] if from_results else units[name]
        elif name in _ASSIGNED_COLUMNS:
            columns[name] = units[name].cast(kind)
        elif name == "cluster":  # a unit with no result is a cluster of its own
            columns[name] = pc.if_else(absent, units["unit_id"].cast(kind), own_results[name])
        elif name in SPAN_COLUMNS:  # `with_wave_spans` fills in those of the absent
            columns[name] = own_results[name]
        else:
            columns[name] = pc.if_else(absent, pa.scalar(0).cast(kind), own_results[name])
    return pa.table(columns)
