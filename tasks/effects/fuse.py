"""Correct every campaign's logs by what the experiments say about their bias."""

import numpy as np
import pandas as pd

from liftloop.methods import fusion
from liftloop.methods.fusion.evidence import SIDES
from liftloop.methods.fusion.headline import Headline, headline_effects
from liftloop.methods.fusion.inputs import as_evidence
from liftloop.methods.fusion.joint import effect_covariance
from liftloop.methods.fusion.scale import in_percent
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_name
from liftloop.schemas.config import effects_in_percent
from liftloop.schemas.config.root import effects_per_spend
from liftloop.tasks.effects.fusion_alignment import Aligned, align
from liftloop.tasks.effects.fusion_evidence import write_evidence
from liftloop.tasks.effects.fusion_fading import flag_fading
from liftloop.tasks.effects.fusion_inputs import gather_inputs
from liftloop.tasks.effects.fusion_returns import ExposedEffects, write_returns
from liftloop.tasks.effects.platform_fusion import fuse_platform
from liftloop.tasks.effects.studies_alone import fuse_studies_alone
from liftloop.tasks.effects.trust_checks import trust_checks
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.shared.evidence import without_evidence

_SIDE_NAMES = {"observational": "logs", "experiment": "experiment"}  # as checks call them


@stage("fuse", version=6, skip=without_evidence)
def fuse(ctx: StageContext) -> None:
    """Publishes the `shrinkage` and `fused` effects, how far to trust them, and their returns."""
    if ctx.config.platform:
        fuse_platform(ctx)
    elif effects_per_spend(ctx.config):
        fuse_studies_alone(ctx)
    else:
        _fuse_effects_per_unit(ctx)


def _fuse_effects_per_unit(ctx: StageContext) -> None:
    inputs, checks = gather_inputs(ctx)
    if inputs.empty:
        return
    inputs, fading_checks = flag_fading(ctx, inputs)
    aligned = align(ctx, inputs)
    inputs = aligned.inputs
    checks += fading_checks + aligned.checks
    ctx.write("fusion_inputs", inputs)
    write_evidence(ctx, aligned.measured)
    settings = ctx.config.fusion
    covariance = ctx.read("experiment_covariance")
    evidence = as_evidence(inputs, covariance, settings.knots)

    shrunk = fusion.shrink(evidence)
    fused = fusion.fuse(evidence, observational_feature=settings.observational_feature)
    headline = headline_effects(inputs, fused, covariance, settings.knots)
    _write_effects(ctx, "shrinkage", _shrinkage_effects(inputs, shrunk))
    _write_effects(ctx, "fused", headline.effects)
    write_returns(ctx, inputs, headline.effects, _on_exposed(ctx, aligned, fused, headline))
    checks += _input_checks(inputs, headline, logs_corrected=bool(evidence.paired.any()))

    if evidence.observed.any():
        trust = fusion.check_trust(fused, better=ctx.config.project.better)
        ctx.write("fusion", _fusion_summary(trust, shrunk, fused))
        ctx.write("trust", trust.held_out)
        checks += trust_checks(trust, "the logs")
        checks += _range_checks(fused)
    ctx.write_checks(checks)


def _on_exposed(
    ctx: StageContext, aligned: Aligned, fused: fusion.Fused, headline: Headline
) -> ExposedEffects:
    """The effects that totals rest on: those given, or else those of a fusion on the exposed."""
    if aligned.on_exposed is not None:
        knots = ctx.config.fusion.knots
        covariance = ctx.read("experiment_covariance")
        evidence = as_evidence(aligned.on_exposed, covariance, knots)
        fused = fusion.fuse(evidence, observational_feature=fused.observational_feature)
        headline = headline_effects(aligned.on_exposed, fused, covariance, knots)
    status = headline.effects["status"]
    status = status.mask(aligned.unknown_reach & (status == "ok"), "unknown_reach")
    sides = aligned.inputs if aligned.on_exposed is None else aligned.on_exposed
    return ExposedEffects(headline.effects.assign(status=status), effect_covariance(fused), sides)


def _write_effects(ctx: StageContext, method: str, effects: pd.DataFrame) -> None:
    if effects_in_percent(ctx.config):
        effects = in_percent(effects)
    ctx.write("effects", effects.assign(method=method))


def _shrinkage_effects(inputs: pd.DataFrame, shrunk: fusion.Shrinkage) -> pd.DataFrame:
    """A row for every campaign with logs. Where those have a status, it is all the row holds."""
    logs_status = inputs.set_index("campaign_id")["observational.status"].dropna()
    effects = shrunk.to_pandas().set_index("campaign_id").reindex(logs_status.index)
    status = effects["status"].where(logs_status == "ok", logs_status)
    return effects.assign(status=status).reset_index()


def _fusion_summary(
    trust: fusion.Trust, shrunk: fusion.Shrinkage, fused: fusion.Fused
) -> pd.DataFrame:
    """The round's row of the table `fusion`."""
    return trust.to_pandas().assign(
        tests=shrunk.tests,
        shrinkage_basis=shrunk.basis,
        shrinkage_lambda=shrunk.factor,
        shrinkage_risk=max(shrunk.risk, shrunk.variance),
        unexplained_bias=fused.unexplained_bias if shrunk.tests else np.nan,
    )


def _input_checks(inputs: pd.DataFrame, headline: Headline, logs_corrected: bool) -> list[Check]:
    """For each campaign with an estimate that could not be fused, says what its effect rests on."""
    statuses = pd.DataFrame({_SIDE_NAMES[side]: inputs[f"{side}.status"] for side in SIDES})
    problems = statuses.mask(statuses == "ok").dropna(how="all")
    checks = []
    for row, problem in problems.iterrows():
        if headline.from_test[row]:
            outcome = "is its experiment's"
        elif pd.isna(headline.effects["estimate"][row]):
            outcome = "is missing"
        elif logs_corrected:
            outcome = "rests on its corrected logs"
        else:
            outcome = "rests on its uncorrected logs"
        found = ", ".join(
            f"{side}: {status}" for side, status in problem.items() if pd.notna(status)
        )
        detail = f"{found}; the fused effect {outcome}"
        campaign = inputs["campaign_id"][row]
        checks.append(Check(campaign, "fusion_inputs", passed=False, detail=detail))
    return checks


def _range_checks(fused: fusion.Fused) -> list[Check]:
    checks = []
    for campaign, column in fused.outside().items():
        detail = f"its {covariate_name(column)} is unlike any tested campaign's"
        checks.append(Check(campaign, "within_tested_range", passed=False, detail=detail))
    return checks
