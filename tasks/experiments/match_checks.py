"""The checks of a campaign's results against the arms that were issued for it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.balance import covariate_balance, sample_ratio
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariates_of
from liftloop.tasks.experiments.match_waves import Wave

_EXAMPLES = 3  # unit ids named in a check's detail


@dataclass(frozen=True)
class AssignedUnits:
    """The units of the waves that a campaign's results follow, and what became of each.

    Attributes:
        ids: The unit's id.
        treated: The arm that it was assigned to.
        returned: Whether it has a result.
        analysed: Whether it enters the analysis: with its result, or counted as zero.
    """

    ids: pa.ChunkedArray
    treated: Flags
    returned: Flags
    analysed: Flags


def followed_check(campaign: str, units: AssignedUnits, rounds: list[str]) -> Check:
    """Reports that the results follow the waves issued in these rounds."""
    detail = f"{units.returned.sum():,} results matched to the list of {' and '.join(rounds)}"
    return Check(campaign, "assignment_followed", passed=True, detail=detail)


def not_followed_check(campaign: str, newest: Wave, overlap: int, result_count: int) -> Check:
    """Reports that the results follow no wave, though `overlap` of them are for one's units."""
    detail = (
        f"{overlap:,} of {result_count:,} results are for units assigned in {newest.issued} "
        "or before"
    )
    if overlap:
        detail += ", and their arms do not follow the list"
    return Check(campaign, "assignment_followed", passed=False, detail=detail)


def crossover_check(campaign: str, units: AssignedUnits, reported: Flags) -> Check:
    """Checks that units came back in their own arm. `reported` is each unit's arm in its result."""
    crossed = units.returned & (reported != units.treated)
    detail = (
        f"{(crossed & units.treated).sum():,} treated units came back as holdouts and "
        f"{(crossed & ~units.treated).sum():,} holdouts as treated{_examples(units.ids, crossed)}"
    )
    return Check(campaign, "assignment_crossover", passed=not crossed.any(), detail=detail)


def unassigned_check(campaign: str, result_ids: pa.Array, unassigned: Flags) -> Check:
    """Checks that no result is for a unit that was never assigned."""
    examples = _examples(result_ids, unassigned)
    detail = f"{unassigned.sum():,} results left out as never assigned{examples}"
    return Check(campaign, "assignment_unassigned", passed=not unassigned.any(), detail=detail)


def returned_check(
    campaign: str, units: AssignedUnits, missing_outcome: str | None, has_exposure: bool
) -> Check:
    """Checks that every assigned unit has a result, and says what was done with the others."""
    absent = ~units.returned
    detail = f"{absent.sum():,} of {len(absent):,} assigned units have no result"
    if absent.any():
        detail += (
            f": {(absent & units.treated).sum():,} treated and "
            f"{(absent & ~units.treated).sum():,} held out{_examples(units.ids, absent)}; "
            f"{_fate_of_absent(units, missing_outcome, has_exposure)}"
        )
    return Check(campaign, "assignment_returned", passed=not absent.any(), detail=detail)


def no_results_check(campaign: str, wave: Wave) -> Check:
    """Reports that a wave has no results at all."""
    units = sum(part.rows for part in wave.parts)
    detail = f"none of the {units:,} units assigned in {wave.issued} has a result yet"
    return Check(campaign, "assignment_returned", passed=False, detail=detail)


def sample_ratio_check(campaign: str, units: AssignedUnits, probability: Floats) -> Check:
    """Checks that losing units has left the arms in the proportions that were assigned."""
    # Among few lost units an uneven split shows far sooner than among the many that remain, and
    # the other way round.
    few_are_lost = not units.analysed.all() and units.analysed.mean() > 0.5
    tested = ~units.analysed if few_are_lost else units.analysed
    ratio = sample_ratio(units.treated[tested], probability[tested])
    detail = f"among units {'without' if few_are_lost else 'with'} a result, {ratio.detail}"
    return Check(campaign, "assignment_sample_ratio", passed=bool(ratio.passed), detail=detail)


def unmatched_balance_checks(campaign: str, results: pa.Table) -> list[Check]:
    """Gives a failed check if results that follow no wave have arms that differ, and else none.

    Results that cannot be matched may still have been drawn with unequal shares, which shows in
    the covariates.
    """
    rows = results.to_pandas()
    covariates = covariates_of(rows)
    if len(covariates.columns) == 0 or rows["treated"].nunique() != 2:
        return []
    balance = covariate_balance(
        covariates,
        rows["treated"],
        stratum=rows.get("stratum"),
        probability=rows.get("probability"),
        cluster=rows.get("cluster"),
    )
    if balance.passed:
        return []
    detail = f"the results match no issued list, and their arms differ; {balance.detail}"
    return [Check(campaign, "assignment_sample_ratio", passed=False, detail=detail)]


def _fate_of_absent(units: AssignedUnits, missing_outcome: str | None, has_exposure: bool) -> str:
    """What was done with the units that have no result, in words."""
    if missing_outcome is None:
        return "left out, as missing_outcome is not set"
    if missing_outcome == "drop":
        return "left out"
    fate = "counted as zero"
    if has_exposure:
        fate += " and as not exposed"
    if not units.analysed.all():
        fate += f", but for {(~units.analysed).sum():,} whose rows were quarantined"
    return fate


def _examples(ids: pa.Array | pa.ChunkedArray, chosen: Flags) -> str:
    """The first few chosen ids in brackets, or nothing if none is chosen."""
    shown = ids.take(np.flatnonzero(chosen)[:_EXAMPLES]).to_pylist()
    return f" (such as {', '.join(map(repr, shown))})" if shown else ""
