"""What judging a test's rows shows beyond their tally: lost buyers, and unusable covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_name
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.shared.faults import Fault
from liftloop.tasks.validation.arms import Layout
from liftloop.tasks.validation.experiment_facts import RowRoles
from liftloop.tasks.validation.repeats import repeat_facts

# A loss matters from this share of the outcome, or if it moves the effect by this many errors.
_MATERIAL_SHARE = 0.01
_MATERIAL_SHIFT = 0.25
_RARE_CHANCE = 0.01
_FEWEST_COPIED_ZEROS = 20


@dataclass(frozen=True)
class RowFindings:
    """The findings of some partitions.

    Attributes:
        by_role: Sums by the position of a role: the `rows` that were kept, their `outcome` and
            its `squares`, the `lost_rows` that lose buyers, and their `lost_outcome`. Also the
            `buyers` who were kept, the `copies` of rows, `copied_buyers` and `copied_outcome`.
            Of rows that are summed, the `copied_zeros`, and those that have `other_versions`.
        crossed_buyers: How many units were kept in several arms.
        varying_covariates: The columns that differ between the rows of a unit.
    """

    by_role: pd.DataFrame
    crossed_buyers: int
    varying_covariates: frozenset[str]

    @classmethod
    def of(
        cls,
        section: Experiments,
        rows: pa.Table,
        roles: RowRoles,
        facts: Mapping[str, Any],
        *,
        passed: Flags,
        lost: Flags,
        varying_covariates: frozenset[str],
    ) -> Self:
        """The findings of a partition, given its facts and which rows `passed` or were `lost`."""
        outcome = np.zeros(len(rows))
        if not section.has_assignments:
            outcome = np.abs(rows["outcome"].to_numpy())
            outcome = np.where(outcome <= LARGEST, outcome, 0.0)
        crossed_buyers = 0
        is_copy = ~passed & ~lost & (facts["earlier_copies"] > 0 if section.unit else False)
        if section.sizes:  # all rows are orders, so any that is left out turns money into a zero
            lost = lost | is_copy
            is_copy = np.zeros(len(rows), bool)
        else:
            lost = lost & (facts.get("versions", 1) > 1) & rows["unit_id"].is_valid().to_numpy()
        if section.sizes and section.unit:
            crossed = rows["unit_id"].filter(passed & (facts["arms"] > 1))
            crossed_buyers = pc.count_distinct(crossed).as_py()
        values = {
            "rows": passed,
            "outcome": passed * outcome,
            "squares": passed * outcome**2,
            "lost_rows": lost,
            "lost_outcome": lost * outcome,
            "buyers": passed & (outcome > 0),
            "copies": is_copy,
            "copied_buyers": is_copy & (outcome > 0),
            "copied_outcome": is_copy * outcome,
            **_days_repeated(section, rows, passed),
        }
        sums = {
            name: np.bincount(roles.positions, column, len(roles.roles))
            for name, column in values.items()
        }
        return cls(pd.DataFrame(sums), crossed_buyers, varying_covariates)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The findings of several partitions together."""
        return cls(
            by_role=sum(part.by_role for part in parts),
            crossed_buyers=sum(part.crossed_buyers for part in parts),
            varying_covariates=frozenset().union(*(part.varying_covariates for part in parts)),
        )

    def checks(self, section: Experiments) -> list[Check]:
        """The failed checks that concern the whole round."""
        checks = []
        if self.crossed_buyers:
            detail = f"{self.crossed_buyers:,} buyers are in several arms, and count in each"
            checks.append(Check(None, "buyers_in_one_arm", passed=False, detail=detail))
        unused = sorted(map(covariate_name, self.varying_covariates))
        why = "they differ between a unit's rows"
        if section.why_no_units:
            unused = section.covariates
            why = "not every unit has a row"
        if unused:
            detail = f"covariates that are not used, as {why}: {', '.join(unused)}"
            checks.append(Check(None, "covariates_usable", passed=False, detail=detail))
        return checks

    def faults(self, layout: Layout, campaigns: Sequence[str]) -> list[Fault]:
        """A fault for each campaign that lost enough buyers to move it, and one for copies."""
        faults = []
        totals = self.by_role.sum()
        # Sessions may repeat a day's zero, but then some unit's sessions of one day differ too.
        if totals["copied_zeros"] >= _FEWEST_COPIED_ZEROS and not totals["other_versions"]:
            detail = f"{totals['copied_zeros']:,.0f} rows repeat a unit's day without a purchase"
            faults.append(Fault(None, "rows_repeated", "rows_distinct", detail))
        if not self.by_role[["lost_rows", "copied_buyers"]].any(axis=None):
            return faults
        treated_roles = layout.treated_roles()
        control_roles = layout.control_roles()
        for campaign in campaigns:
            control = control_roles[layout.comparisons[campaign].control_test]
            arms = pd.DataFrame(
                [self.by_role.iloc[roles].sum() for roles in (treated_roles[campaign], control)]
            )
            if _copies_are_orders(arms.sum()):
                arms["lost_rows"] += arms["copies"]
                arms["lost_outcome"] += arms["copied_outcome"]
            lost = arms["lost_outcome"].sum()
            if not lost:
                continue
            share = lost / (lost + arms["outcome"].sum())
            if share >= _MATERIAL_SHARE or _shifts_effect(arms):
                detail = (
                    f"{arms['lost_rows'].sum():,.0f} rows with {share:.1%} of the outcome were "
                    "quarantined"
                )
                faults.append(Fault(campaign, "buyers_left_out", "buyers_kept", detail))
        return faults


def _days_repeated(section: Experiments, rows: pa.Table, passed: Flags) -> dict[str, Flags]:
    """Marks, where dated rows are summed, the `copied_zeros` and rows with `other_versions`."""
    if not (section.repeated_rows and section.date):
        return dict.fromkeys(("copied_zeros", "other_versions"), np.zeros(len(rows), bool))
    key = [name for name in ("campaign_id", "unit_id", "date") if name in rows.column_names]
    facts = repeat_facts(rows, key, passed)
    return {
        "copied_zeros": (facts["earlier_copies"] > 0) & (rows["outcome"].to_numpy() == 0),
        "other_versions": facts["versions"] > 1,
    }


def _copies_are_orders(sums: pd.Series) -> bool:
    """Whether only buyers' rows are repeated, which rows that were delivered twice would not be."""
    buyer_share = sums["buyers"] / max(sums["rows"], 1)
    only_buyers = sums["copied_buyers"] == sums["copies"]
    return bool(only_buyers and buyer_share ** sums["copies"] < _RARE_CHANCE)


def _shifts_effect(arms: pd.DataFrame) -> bool:
    """Whether the outcome that two arms lost differs by a material part of the effect's error."""
    rows = arms["rows"].clip(lower=1)
    treated_loss, control_loss = arms["lost_outcome"] / rows
    variance = ((arms["squares"] - arms["outcome"] ** 2 / rows) / rows**2).sum()
    return bool((treated_loss - control_loss) ** 2 > _MATERIAL_SHIFT**2 * variance)
