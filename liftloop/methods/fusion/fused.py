"""The fused effect: each campaign's logs, corrected by what all experiments say about the bias."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.average import ModelAverage
from liftloop.methods.fusion.basis import category_codes, is_numeric, numeric_values
from liftloop.methods.fusion.effects import effects_frame
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.forms import bias_forms, effect_forms
from liftloop.methods.fusion.shared import shared_loadings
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
        unexplained_bias: The standard deviation of the bias that the model does not explain, for
            a campaign of typical size.
        scales_with_size: Whether the bias was found to be mostly in proportion to each campaign's
            size.
        observational_feature: Whether a factor in the bias was assumed, and not left to the tests.
    """

    evidence: Evidence
    estimate: Floats
    se: Floats
    unexplained_bias: float
    scales_with_size: bool
    observational_feature: bool
    _model: ModelAverage | None  # of the campaigns with logs; None if there are none
    _pooled: ModelAverage | None  # of those with only a test; None if each keeps its own
    _shared: Floats  # each experiment's loadings on the sampling error that experiments share
    _loadings: Floats | None = None  # on the effects' common error, if another model gave them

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
                unlike = unlike_tested(evidence.attributes[name][evidence.observed], tested)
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

    The logs may be off by an amount, a factor or both, each depending on the attributes, plus a
    heavy-tailed remainder. These forms are weighted by how well they predict the experiments.

    Args:
        evidence: The campaigns' estimates and attributes.
        observational_feature: Leaves out the forms in which the bias does not grow with the
            observational estimate.

    Returns:
        The effects. A campaign with only an experiment is drawn toward the other experiments if
        there are at least ten in all, and otherwise keeps its own as its effect.
    """
    observed = evidence.observed
    shared = shared_loadings(evidence)
    estimate = evidence.experiment.copy()
    variance = evidence.experiment_variance.copy()

    model = pooled = None
    if forms := bias_forms(evidence, observational_feature):
        model = ModelAverage(evidence, forms, shared)
        estimate[observed], variance[observed] = (part[observed] for part in model.effects)
        if not evidence.paired.any():
            estimate[observed] = evidence.observational[observed]
    if forms := effect_forms(evidence):
        pooled = ModelAverage(evidence, forms, shared)
        rows = evidence.tested & ~observed
        estimate[rows], variance[rows] = (part[rows] for part in pooled.effects)

    unexplained = np.median(model.unexplained_variance[observed]) if model else np.nan
    return Fused(
        evidence=evidence,
        estimate=estimate,
        se=np.sqrt(variance),
        unexplained_bias=float(np.sqrt(unexplained)),
        scales_with_size=model is not None and model.scales_with_size,
        observational_feature=observational_feature,
        _model=model,
        _pooled=pooled,
        _shared=shared,
    )


def unlike_tested(attribute: pd.Series, tested: Flags) -> Flags:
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
