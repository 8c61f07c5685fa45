"""The unit in which each campaign's bias is measured: one for all, or the campaign's own size."""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.evidence import Evidence

# Large over small campaigns, at these quantiles of size, says how unequal they are.
_SMALL_AND_LARGE = [0.05, 0.95]
_UNEQUAL_RATIO = 8.0  # from which bias in proportion to size is considered
_EVEN_ODDS_RATIO = 50.0  # at which it is as likely as not before any test
_ODDS_POWER = 4  # the prior odds grow as this power of the ratio
_UNEQUAL_SE_RATIO = 2.0  # from which effects in proportion to their standard errors are considered
_SE_POWERS = (0.0, 0.5, 1.0)
_CAP_QUANTILE = 0.8  # larger estimates are cut to it, so that a few do not decide what is typical


class SizeOption(NamedTuple):
    """One candidate for the units of the bias.

    Attributes:
        size: Each campaign's unit.
        proportional: Whether it follows the campaign's own size.
        log_prior_odds: Against one unit for all campaigns.
    """

    size: Floats
    proportional: bool
    log_prior_odds: float


def size_options(evidence: Evidence) -> list[SizeOption]:
    """Lists one unit for all campaigns and, if they are very unequal, each campaign's own size."""
    equal = np.ones(len(evidence.campaigns))
    options = [
        SizeOption(size=_in_typical_units(evidence, equal), proportional=False, log_prior_odds=0.0)
    ]

    observed = evidence.observed
    logs = evidence.observational[observed]
    se = np.sqrt(evidence.observational_variance[observed])
    usual_z_score = max(np.median(np.abs(logs) / se), 1.0)
    own = np.ones(len(evidence.campaigns))
    own[observed] = np.hypot(logs, se * usual_z_score)
    small, large = np.quantile(own[observed], _SMALL_AND_LARGE)
    if large > _UNEQUAL_RATIO * small:
        options.append(
            SizeOption(
                size=_in_typical_units(evidence, own),
                proportional=True,
                log_prior_odds=_ODDS_POWER * float(np.log(large / small / _EVEN_ODDS_RATIO)),
            )
        )
    return options


def effect_size_options(evidence: Evidence, rows: Flags) -> list[SizeOption]:
    """Lists units for the effects of the experiments at `rows`.

    A wide interval may mean a small test or a large campaign, so the units follow the standard
    errors not at all, in part or in full.
    """
    se = np.sqrt(np.where(rows, evidence.experiment_variance, 1.0))
    magnitude = np.hypot(evidence.experiment, se)
    unequal = se[rows].max() > _UNEQUAL_SE_RATIO * se[rows].min()
    options = []
    for power in _SE_POWERS if unequal else _SE_POWERS[:1]:
        relative_size = se**power
        size = relative_size * _typical((magnitude / relative_size)[rows])
        options.append(SizeOption(size=size, proportional=power > 0, log_prior_odds=0.0))
    return options


def _typical(magnitude: Floats) -> float:
    """The root mean square, with the largest values cut."""
    cap = np.quantile(magnitude, _CAP_QUANTILE, method="lower")
    return float(np.sqrt(np.mean(np.minimum(magnitude, cap) ** 2)))


def _in_typical_units(evidence: Evidence, relative_size: Floats) -> Floats:
    """Rescales relative sizes so that a typical estimate, or a typical gap if larger, is 1."""
    observed = evidence.observed
    se = np.sqrt(evidence.observational_variance[observed])
    typical = _typical(np.hypot(evidence.observational[observed], se) / relative_size[observed])

    # Logs that see nothing where experiments see much must not make the prior rule that bias out.
    paired = evidence.paired
    if paired.any():
        gap = (evidence.observational - evidence.experiment)[paired]
        beyond_noise = np.sqrt(np.maximum(gap**2 - evidence.experiment_variance[paired], 0))
        typical = max(typical, np.median(beyond_noise / relative_size[paired]))
    return np.asarray(relative_size * typical)
