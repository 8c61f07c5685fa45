"""Correct every campaign's logs by what the experiments say about their bias."""

import numpy as np
import pandas as pd

from liftloop.methods import fusion
from liftloop.methods.fusion.evidence import Z95
from liftloop.methods.fusion.scale import in_percent
from liftloop.tasks.effects.fusion_inputs import Check, gather, write_checks
from liftloop.tasks.effects.fusion_returns import write_returns
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.shared.evidence import as_evidence, t_over_z, without_evidence

_NUMBERS = ["estimate", "se", "ci_low", "ci_high"]


@stage("fuse", version=2, skip=without_evidence)
def fuse(ctx: StageContext) -> None:
    """Publishes `shrinkage` and `fused`, how far to trust them, and what they mean in business terms."""
    inputs, checks = gather(ctx)
    if inputs.empty:
        return
    ctx.write("fusion_inputs", inputs)
    settings, covariance = ctx.config.fusion, ctx.read("experiment_covariance")
    evidence = as_evidence(inputs, covariance, settings.knots)
    relative = ctx.config.estimates is not None and ctx.config.estimates.scale == "lift_percent"

    shrunk = fusion.shrink(evidence)
    fused = fusion.fuse(evidence, observational_feature=settings.observational_feature)
    headline = _headline(ctx, inputs, fused, checks)
    for method, effects in (("shrinkage", _shrinkage_rows(inputs, shrunk)), ("fused", headline)):
        ctx.write("effects", (in_percent(effects) if relative else effects).assign(method=method))
    write_returns(ctx, inputs, headline, relative)

    if evidence.observed.any():
        trust = fusion.check_trust(fused)
        summary = {
            "tests": shrunk.tests,
            "shrinkage_basis": shrunk.basis,
            "shrinkage_lambda": shrunk.factor,
            "shrinkage_risk": max(shrunk.risk, shrunk.variance),
            "unexplained_bias": fused.unexplained_bias if shrunk.tests else np.nan,
        }
        ctx.write("fusion", trust.to_pandas().assign(**summary))
        ctx.write("trust", trust.held_out)
        checks += _trust_checks(trust)
        checks += [
            (
                campaign,
                "within_tested_range",
                False,
                f"its {name.removeprefix('x.')} is unlike any tested campaign's",
            )
            for campaign, name in fused.outside().items()
        ]
    write_checks(ctx, checks)


def _shrinkage_rows(inputs: pd.DataFrame, shrunk: fusion.Shrinkage) -> pd.DataFrame:
    """A row for every campaign with logs. Where those have a status, it is all the row holds."""
    logs = inputs.set_index("campaign_id")["observational.status"].dropna()
    effects = shrunk.to_pandas().set_index("campaign_id").reindex(logs.index)
    return effects.assign(status=effects["status"].where(logs == "ok", logs)).reset_index()


def _headline(
    ctx: StageContext, inputs: pd.DataFrame, fused: fusion.Fused, checks: list[Check]
) -> pd.DataFrame:
    """The fused effects. A campaign whose only evidence has a status shows that evidence, with the status."""
    effects = fused.to_pandas()
    logs, tests = inputs["observational.status"], inputs["experiment.status"]
    from_test = (logs != "ok") & inputs["experiment.estimate"].notna()
    from_logs = (logs != "ok") & (tests != "ok") & (inputs["observational.variance"] > 0)
    from_logs &= np.isfinite(inputs["observational.estimate"] + inputs["observational.variance"])
    from_logs &= ~(from_test & (inputs["experiment.variance"] > 0))
    from_test &= ~from_logs

    estimate, se = inputs["experiment.estimate"], np.sqrt(inputs["experiment.variance"])
    reach = Z95 * se * t_over_z(inputs["experiment.df"])
    effects.loc[from_test, _NUMBERS] = np.column_stack(
        [estimate, se, estimate - reach, estimate + reach]
    )[from_test]
    if (
        from_logs.any()
    ):  # they have no usable test, so they take the others' correction without shaping it
        admitted = inputs.assign(**{"observational.status": logs.mask(from_logs, "ok")})
        evidence = as_evidence(admitted, ctx.read("experiment_covariance"), ctx.config.fusion.knots)
        again = fusion.fuse(evidence, observational_feature=fused.observational_feature).to_pandas()
        effects.loc[from_logs, _NUMBERS] = again.loc[from_logs, _NUMBERS]

    bad_logs, bad_test = logs.mask(logs == "ok"), tests.mask(tests == "ok")
    reason = bad_test.fillna(bad_logs).mask(from_logs, bad_logs)
    corrected = "corrected" if fused.evidence.paired.any() else "uncorrected"
    rests_on = np.select(
        [from_test, effects["estimate"].notna()],
        ["is its experiment's", f"rests on its {corrected} logs"],
        "is missing",
    )
    for row in np.flatnonzero(reason.notna()):
        found = {"logs": bad_logs[row], "experiment": bad_test[row]}
        named = ", ".join(f"{side}: {status}" for side, status in found.items() if pd.notna(status))
        checks.append(
            (
                inputs["campaign_id"][row],
                "fusion_inputs",
                False,
                f"{named}; the fused effect {rests_on[row]}",
            )
        )
    return effects.assign(status=reason.fillna(effects["status"]))


def _trust_checks(trust: fusion.Trust) -> list[Check]:
    if trust.helping is None:
        return []
    errors = (
        f"{trust.tests} hidden experiments were missed by {trust.fused_error:.3g} on average, against "
        f"{trust.observational_error:.3g} for the logs alone and {trust.shrinkage_error:.3g} for shrinkage"
    )
    held = f"the 95% intervals held {trust.coverage:.0%} of {trust.tests} hidden experiments"
    return [
        (
            None,
            "fusion_helps",
            trust.helping,
            errors if trust.helping else f"fusion is not helping: {errors}",
        ),
        (None, "fusion_coverage", bool(trust.calibrated), held),
    ]
