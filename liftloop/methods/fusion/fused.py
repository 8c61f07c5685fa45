"""The fused effect: each campaign's logs, corrected by what all experiments say about the bias."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.basis import category_codes, is_numeric, numeric_values
from liftloop.methods.fusion.bias_model import BiasModel
from liftloop.methods.fusion.effects import effects_frame
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.sizes import size_options
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded
from liftloop.schemas.statuses import Status

_RANGE_MARGIN = 0.5  # standard deviations by which an attribute may pass the tested range unflagged


@dataclass(frozen=True, repr=False, eq=False)
class Fused(Result):
    """Each campaign's effect given all of the evidence.

    Attributes:
        evidence: What was fused. The arrays follow its `campaigns`.
        estimate: The effects; NaN for a campaign with no evidence.
        se: Their standard errors, which include what is unknown about the bias.
        unexplained_bias: The standard deviation of the bias that attributes do not explain, for a
            campaign of typical size.
        scales_with_size: Whether the bias was taken to be in proportion to each campaign's size.
        observational_feature: Whether the bias could also grow with the observational estimate.
    """

    evidence: Evidence
    estimate: Floats
    se: Floats
    unexplained_bias: float
    scales_with_size: bool
    observational_feature: bool
    _model: BiasModel | None  # None if no campaign has an observational estimate

    def outside(self) -> pd.Series:
        """Finds the untested campaigns that are unlike all tested ones.

        Returns:
            By the id of each such campaign, the first attribute in which it is unlike them.
        """
        evidence = self.evidence
        observed_rows = np.flatnonzero(evidence.observed)
        tested = evidence.paired[evidence.observed]
        attribute = np.full(len(evidence.campaigns), None)
        if tested.any():
            for name in reversed(evidence.attributes.columns):  # so that the first is written last
                unlike = _unlike_tested(evidence.attributes[name][evidence.observed], tested)
                attribute[observed_rows[unlike]] = name
        return pd.Series(attribute, index=evidence.campaigns, name="attribute").dropna()

    def to_pandas(self) -> pd.DataFrame:
        """Lists the effects with their 95% intervals.

        Returns:
            One row per campaign: `campaign_id`, `estimate`, `se`, `ci_low`, `ci_high` and `status`.
        """
        evidence = self.evidence
        # A campaign has the first status that applies to it.
        conditions: dict[Status, Flags] = {
            "ok": evidence.tested,
            "no_evidence": ~evidence.observed,
            "uncorrected": np.full(len(self.se), not evidence.paired.any()),
            "extrapolated": evidence.campaigns.isin(self.outside().index),
        }
        status = np.select(list(conditions.values()), list(conditions), "ok")
        return effects_frame(evidence.campaigns, self.estimate, self.se, status)


@single_threaded
def fuse(evidence: Evidence, *, observational_feature: bool = False) -> Fused:
    """Estimates every campaign's effect, with an error that includes what is unknown of the bias.

    The bias of the logs is a regression on the attributes plus a heavy-tailed remainder. Nothing is
    assumed about the effects themselves.

    Args:
        evidence: The campaigns' estimates and attributes.
        observational_feature: Lets the bias also grow with the observational estimate.

    Returns:
        The effects. A campaign with only an experiment keeps that as its effect.
    """
    observed = evidence.observed
    if not observed.any():
        return Fused(
            evidence=evidence,
            estimate=evidence.experiment,
            se=np.sqrt(evidence.experiment_variance),
            unexplained_bias=np.nan,
            scales_with_size=False,
            observational_feature=observational_feature,
            _model=None,
        )

    options = size_options(evidence)
    models = [BiasModel(evidence, option.size, observational_feature) for option in options]
    log_odds = [
        option.log_prior_odds + model.log_evidence
        for option, model in zip(options, models, strict=True)
    ]
    best = int(np.argmax(log_odds))
    model = models[best]

    effects = model.effects()
    corrected = effects.mean if evidence.paired.any() else evidence.observational
    typical_size = np.median(model.size[observed])
    return Fused(
        evidence=evidence,
        estimate=np.where(observed, corrected, evidence.experiment),
        se=np.sqrt(np.where(observed, effects.variance, evidence.experiment_variance)),
        unexplained_bias=float(np.sqrt(model.unexplained_variance) * typical_size),
        scales_with_size=options[best].proportional,
        observational_feature=observational_feature,
        _model=model,
    )


def _unlike_tested(attribute: pd.Series, tested: Flags) -> Flags:
    """Which campaigns have a category that no tested one has, or a value beyond their range."""
    if not is_numeric(attribute):
        codes = category_codes(attribute)
        return ~np.isin(codes, codes[tested])
    values = numeric_values(attribute)
    missing = np.isnan(values)
    tested_values = values[tested & ~missing]
    if not len(tested_values):
        return np.asarray(~missing)
    margin = _RANGE_MARGIN * values[~missing].std()
    unlike = (values < tested_values.min() - margin) | (values > tested_values.max() + margin)
    if not missing[tested].any():
        unlike |= missing
    return np.asarray(unlike)
