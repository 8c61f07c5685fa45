"""Weighs quarantined rows by the outcome that they hold. See `methods/losses.py`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.losses import SUMS, with_unknown_amounts
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.validation.arms import Layout
from liftloop.tasks.validation.experiment_facts import RowRoles


def loss_terms(rows: pa.Table, outcome_name: str, passed: Flags, lost: Flags) -> dict[str, Floats]:
    """What each ingested row adds to each of `SUMS`.

    A row with an empty outcome adds nothing, as `missing_outcome` has said what it means.
    """
    outcome = rows["outcome"].to_numpy()
    is_unreadable = pc.starts_with(rows["problem"], f"{outcome_name}: ").fill_null(False).to_numpy()
    is_unknown = is_unreadable | (np.abs(outcome) > LARGEST)
    lost = lost & (is_unknown | ~np.isnan(outcome))
    amounts = with_unknown_amounts(outcome, is_unknown)
    terms = (passed, passed * amounts, passed * amounts**2, lost, lost * amounts)
    return {name: np.asarray(values, float) for name, values in zip(SUMS, terms, strict=True)}


def losses_by_role(
    section: Experiments, rows: pa.Table, roles: RowRoles, passed: Flags, lost: Flags
) -> pd.DataFrame:
    """`SUMS` for each position in `roles.roles`."""
    if section.has_assignments:
        return pd.DataFrame(0.0, range(len(roles.roles)), SUMS)
    terms = loss_terms(rows, section.outcome, passed, lost)
    if section.why_no_units or section.repeated_rows:
        terms["lost_rows"] *= 0  # such a row's units are not lost with it, or are many
    if section.why_no_units:
        terms["squares"] = np.where(passed, np.inf, 0.0)  # so only the share of the outcome counts
    return pd.DataFrame(
        {name: np.bincount(roles.positions, term, len(roles.roles)) for name, term in terms.items()}
    )


def losses_by_arm(by_role: pd.DataFrame, layout: Layout, campaigns: Sequence[str]) -> pd.DataFrame:
    """The loss sums of these campaigns. Rows of no known arm are shared out by the arms' sizes."""
    treated_roles = layout.treated_roles()
    control_roles = layout.control_roles()
    values = by_role[SUMS].to_numpy()
    arms = {}
    for campaign in campaigns:
        control = control_roles[layout.comparisons[campaign].control_test]
        arms[campaign, True] = values[treated_roles[campaign]].sum(axis=0)
        arms[campaign, False] = values[control].sum(axis=0)
    sums = pd.DataFrame(
        [(*arm, *totals) for arm, totals in arms.items()], columns=["campaign_id", "treated", *SUMS]
    )
    is_armless = [role.kind in ("unknown_arm", "no_campaign") for role in layout.roles.values()]
    armless = by_role[[*is_armless, True]].sum()  # the last role is that of unreadable labels
    share = sums["rows"] / max(by_role["rows"].sum(), 1)
    for name in ("lost_rows", "lost_outcome"):
        sums[name] += share * armless[name]
    return sums
