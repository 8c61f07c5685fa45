"""The variance and skewness of an effect's error, from the units of both arms together.

A small arm that happens to miss the big spenders has a low mean and a low variance at once, so its
own variance is smallest where its error is largest. Here each unit stands for both arms instead.
That is right while the arms have one spread, so a second series measures how far they do not.

The functions that measure take one round of one campaign. Those that judge take the sums over
rounds, with a value for each campaign.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.readout.contrasts import EFFECT, Contrasts, Predicted, contrast
from liftloop.methods.readout.design import ReadoutDesign
from liftloop.methods.readout.uncertainty import MAX_SKEWNESS

# In standard errors of a normal outcome's third moment. A smaller one counts as none.
_CHANCE_SKEW = 3.0
# From this skewness of the error on, the shared variance counts in full.
_FULL_SHARING_SKEWNESS = 0.05
# Between these gaps in spread, in standard errors, each arm's own variance takes over.
_CHANCE_GAP = 2.5
_CERTAIN_GAP = 4.5


def shared_series(design: ReadoutDesign, influence: Floats, estimate: float = 0.0) -> Contrasts:
    """A series whose variance is that of the given one if both arms have one spread."""
    return Contrasts(
        design=design,
        estimate=np.array([estimate]),
        influence=(influence * design.weights.root_odds)[None],
    )


def moment_totals(shared: Contrasts) -> dict[str, float]:
    """The moments of a shared series' error, scaled so that they add up over rounds.

    `third_moment_noise` is the variance that `third_moment` would have for a normal outcome.
    """
    design = shared.design
    draws = design.units * shared.influence[0]
    lopsidedness = 1 / design.weights.root_odds - design.weights.root_odds
    if design.cluster is not None:
        draws = np.bincount(design.cluster, draws)
        lopsidedness = np.bincount(design.cluster, lopsidedness) / np.bincount(design.cluster)
    squares = draws * draws
    second_moment = squares.sum()
    return {
        "second_moment": second_moment,
        "third_moment": (squares * draws * lopsidedness).sum(),
        "third_moment_noise": 6 * np.square(lopsidedness).sum() * (second_moment / len(draws)) ** 3,
    }


def unexplained(design: ReadoutDesign, values: Floats, predicted: Predicted | None) -> Floats:
    """The values less a prediction that does not depend on the unit's arm."""
    if predicted is None:
        return values
    treated_share = np.count_nonzero(design.treated) / design.units
    return values - treated_share * predicted.treated - (1 - treated_share) * predicted.control


def spread_gap(design: ReadoutDesign, residual: Floats) -> Contrasts:
    """A series for how much more the treated spread than the controls.

    This is Levene's comparison, of log(1 + z²) for a unit's standardised distance z from its cell's
    mean. The logarithm keeps a single big spender from passing for a difference between the arms.
    """
    cell = design.group >> 1
    cell_mean = np.bincount(cell, residual) / np.bincount(cell)
    squares = np.square(residual - cell_mean[cell])
    gap = contrast(design, np.log1p(squares / (squares.mean() or 1.0)))
    return shared_series(design, gap.influence[EFFECT], gap.estimate[EFFECT])


def error_skewness(totals: Mapping[str, Any], shared_variance: Floats) -> Floats:
    """The skewness of the error, shrunk to zero where a normal outcome could show as much.

    The totals take rounds as independent and undecayed. For a given outcome, a mean's skewness is
    in proportion to its standard error, and that carries recurring units and decay into the result.

    Args:
        totals: What `moment_totals` gives and `units`, summed over rounds.
        shared_variance: That of the shared series, pooled over rounds.
    """
    third_moment = totals["third_moment"]
    chance_share = _quotient(_CHANCE_SKEW**2 * totals["third_moment_noise"], third_moment**2)
    per_se = _quotient(third_moment * totals["units"], totals["second_moment"] ** 2)
    skewness = np.maximum(1 - chance_share, 0.0) * per_se * np.sqrt(shared_variance)
    return np.asarray(np.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS))


def sharing(skewness: Floats, gap: Floats, gap_variance: Floats) -> Floats:
    """The weight of the shared variance against the arms' own, from 0 to 1.

    An error without skewness is not correlated with the arms' own variance, which is then kept.

    Args:
        skewness: What `error_skewness` gives.
        gap: The estimate of `spread_gap`, pooled over rounds.
        gap_variance: Its variance.
    """
    needed = np.minimum(np.abs(skewness) / _FULL_SHARING_SKEWNESS, 1.0)
    gap_size = _quotient(np.abs(gap), np.sqrt(gap_variance))
    return np.asarray(needed * np.interp(gap_size, [_CHANCE_GAP, _CERTAIN_GAP], [1.0, 0.0]))


def _quotient(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, or zero where the denominator is."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))
