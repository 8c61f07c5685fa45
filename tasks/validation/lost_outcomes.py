"""Weighs quarantined rows by the outcome that they hold. See `methods/losses.py`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.losses import MOST_EXCESS_SHARE, SUMS, with_unknown_amounts
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.shared.faults import Fault
from liftloop.tasks.validation.arms import Layout
from liftloop.tasks.validation.experiment_facts import RowRoles

_FEWEST_LOST_EXPOSURES = 10


def loss_terms(rows: pa.Table, outcome_name: str, passed: Flags, lost: Flags) -> dict[str, Floats]:
    """What each ingested row adds to each of `SUMS`.

    A row with an empty outcome adds nothing, as `missing_outcome` has said what it means.
    """
    outcome = rows["outcome"].to_numpy()
    is_unreadable = pc.starts_with(rows["problem"], f"{outcome_name}: ").fill_null(False).to_numpy()
    is_blanked = rows["problem"].is_valid().to_numpy() & np.isnan(outcome)
    is_unknown = is_unreadable | is_blanked | (np.abs(outcome) > LARGEST)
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
    placed = {role for campaign in campaigns for role in treated_roles[campaign]}
    placed |= {
        role
        for campaign in campaigns
        for role in control_roles[layout.comparisons[campaign].control_test]
    }
    unused = [at for at, role in enumerate(layout.roles.values()) if role.kind == "unused_control"]
    unplaced = by_role.drop([*placed, *unused]).sum()
    share = sums["rows"] / max(by_role["rows"].sum(), 1)
    return sums.assign(
        unplaced_rows=share * unplaced["lost_rows"],
        unplaced_outcome=share * unplaced["lost_outcome"],
    )


def lost_exposure_faults(counts: pd.DataFrame, usual_share: float = 0.0) -> list[Fault]:
    """A fault for each campaign that lost far more of its exposures than the logs did rows.

    Args:
        counts: By campaign, the exposures that were `kept`, and those `lost` to quarantine.
        usual_share: The share of the logs' rows that were lost.
    """
    share = counts["lost"] / (counts["lost"] + counts["kept"])
    matters = (share - usual_share > MOST_EXCESS_SHARE) & (counts["lost"] >= _FEWEST_LOST_EXPOSURES)
    return [
        Fault(
            campaign,
            "rows_left_out",
            "losses_small",
            f"{lost:.0%} of its exposures are quarantined",
            "observations",
        )
        for campaign, lost in share[matters].items()
    ]


def count_exposures(campaign: Codes, passed: Flags, campaign_count: int) -> Floats:
    """For each campaign's position, its rows that were kept and lost. -1 stands for no campaign."""
    known = campaign >= 0
    cells = np.bincount(2 * campaign[known] + ~passed[known], minlength=2 * campaign_count)
    return cells.reshape(-1, 2).astype(float)
