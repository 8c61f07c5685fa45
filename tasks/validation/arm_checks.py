"""The checks on a round's arms: `attrition` and `one_treated_arm`."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.balance import FALSE_ALARM_RATE
from liftloop.schemas.checks import Check
from liftloop.tasks.validation.arms import SHARED, Layout


def attrition_checks(
    layout: Layout,
    campaigns: list[str],
    *,
    kept_by_role: NDArray[np.int64],
    lost_by_role: NDArray[np.int64],
) -> list[Check]:
    """Compares the shares of their rows that each campaign's two arms lost to quarantine.

    A campaign that lost no rows, or that has an empty arm, gets no check.
    """
    treated_roles = layout.treated_roles()
    control_roles = layout.control_roles()
    checks = []
    for campaign in campaigns:
        control_test = layout.comparisons[campaign].control_test
        roles_by_arm = (treated_roles[campaign], control_roles[control_test])
        lost = np.array([lost_by_role[roles].sum() for roles in roles_by_arm])
        kept = np.array([kept_by_role[roles].sum() for roles in roles_by_arm])
        if lost.any() and (lost + kept).all():
            checks.append(attrition_check(campaign, lost=lost, kept=kept))
    return checks


def attrition_check(campaign: str, *, lost: NDArray[np.int64], kept: NDArray[np.int64]) -> Check:
    """Fisher's exact test. Both counts are given for the treated arm, then for the control."""
    from scipy.stats import fisher_exact  # slow to import, and most rounds lose no rows

    p_value = fisher_exact(np.column_stack([lost, kept])).pvalue
    treated_share, control_share = lost / (lost + kept)
    detail = (
        f"{treated_share:.1%} of treated and {control_share:.1%} of control rows left out "
        f"(p = {p_value:.2g})"
    )
    return Check(campaign, "attrition", passed=bool(p_value >= FALSE_ALARM_RATE), detail=detail)


def split_test_checks(layout: Layout, campaigns: list[str]) -> list[Check]:
    """Fails `one_treated_arm` for each test whose arms are estimated under ids of their own."""
    campaigns_by_test = defaultdict(list)
    for campaign in campaigns:
        test = layout.comparisons[campaign].test
        if test != SHARED:
            campaigns_by_test[test].append(campaign)
    return [
        Check(test, "one_treated_arm", passed=False, detail="estimated apart as " + ", ".join(ids))
        for test, ids in campaigns_by_test.items()
        if ids != [test]
    ]
