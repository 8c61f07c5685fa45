"""The checks of how well hidden experiments were predicted."""

import numpy as np

from liftloop.methods.fusion import Trust
from liftloop.schemas.checks import Check


def trust_checks(trust: Trust, uncorrected: str) -> list[Check]:
    """The checks, from five tests on. `uncorrected` names what fusion started from."""
    if trust.helping is None:
        return []
    errors = (
        f"{trust.tests} hidden experiments were missed by {trust.fused_error:.3g} on average, "
        f"against {trust.observational_error:.3g} for {uncorrected} alone"
    )
    if not np.isnan(trust.shrinkage_error):
        errors += f" and {trust.shrinkage_error:.3g} for shrinkage"
    if not trust.helping:
        errors = f"fusion is not helping: {errors}"
    coverage = f"the 95% intervals held {trust.coverage:.0%} of {trust.tests} hidden experiments"
    top = (
        f"the top {trust.top_campaigns} tested campaigns claim {trust.top_claim:.3g} on average, "
        f"and their hidden experiments show {trust.top_delivered:.3g} "
        f"(standard error of the difference: {trust.top_se:.3g})"
    )
    return [
        Check(None, "fusion_helps", passed=trust.helping, detail=errors),
        Check(None, "fusion_coverage", passed=bool(trust.calibrated), detail=coverage),
        Check(None, "fusion_top_claim", passed=bool(trust.top_holds), detail=top),
    ]
