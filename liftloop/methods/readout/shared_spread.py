"""The variance and skewness of an effect's error, from the units of both arms together.

A small arm that happens to miss the big spenders has a low mean and a low variance at once, so its
own variance is smallest where its error is largest. Here each unit stands for both arms instead.
That is right while the arms have one spread, so a second series measures how far they do not.

The functions that measure take one round of one campaign. Those that judge take the sums over
rounds, with a value for each campaign.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from liftloop.methods.arrays import Codes, Floats, ratio
from liftloop.methods.readout.contrasts import EFFECT, Contrasts, Predicted, contrast
from liftloop.methods.readout.design import ReadoutDesign
from liftloop.methods.readout.uncertainty import MAX_SKEWNESS

# In standard errors of a normal outcome's third moment. A smaller one counts as none.
_CHANCE_SKEW = 3.0
# Between these skewnesses of the error, it goes from counting as none to counting in full.
_SLIGHT_SKEWNESS = 0.02
_CLEAR_SKEWNESS = 0.05
# Between these gaps in spread, in standard errors, each arm's own variance takes over.
_CHANCE_GAP = 2.5
_CERTAIN_GAP = 4.5


class Term(NamedTuple):
    """A multiple of some values of the usable rows, with the values' predictions if any."""

    factor: float
    values: Floats
    predicted: Predicted | None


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
    draws = shared.influence[0]
    root_odds = design.weights.root_odds
    if design.cluster is not None:
        draws = np.bincount(design.cluster, draws)
        root_odds = np.bincount(design.cluster, root_odds) / np.bincount(design.cluster)
    if design.count is None:
        second, third, lopsidedness = _power_sums(draws, root_odds, float(design.units))
        draw_count = len(draws)
    else:
        second, third, lopsidedness = _counted_power_sums(draws, root_odds, design.count)
        draw_count = design.units
    return {
        "second_moment": second,
        "third_moment": third,
        "third_moment_noise": 6 * lopsidedness * (second / draw_count) ** 3,
    }


def spread_gap(design: ReadoutDesign, terms: Sequence[Term]) -> Contrasts:
    """A series for how much more the treated spread than the controls, in the sum of the terms.

    This is Levene's comparison, of log(1 + z²) for a unit's standardised distance z from what both
    arms together predict. The logarithm keeps one big spender from passing for a gap between arms.
    """
    treated_share = design.units_where(design.treated) / design.units
    residual = np.zeros(len(design.group))
    for factor, values, predicted in terms:
        residual += factor * values
        if predicted is not None:
            residual -= factor * treated_share * predicted.treated
            residual -= factor * (1 - treated_share) * predicted.control
    if design.count is None:
        squares = _standardised_squares(residual, design.group, design.weights.cell_share)
    else:
        squares = _counted_squares(residual, design.group // 2, design.count)
    gap = contrast(design, np.log1p(squares, out=squares))
    return shared_series(design, gap.influence[EFFECT], gap.estimate[EFFECT])


def is_skewed(moments: Mapping[str, float], units: int) -> bool:
    """Whether `error_skewness` finds any in a single round with these `moment_totals`."""
    variance = np.array(moments["second_moment"] / units**2)
    return bool(error_skewness({**moments, "units": units}, variance))


def error_skewness(totals: Mapping[str, Any], shared_variance: Floats) -> Floats:
    """The skewness of the error, or zero where it is slight or a normal outcome could show it.

    The totals take rounds as independent and undecayed. For a given outcome, a mean's skewness is
    in proportion to its standard error, and that carries recurring units and decay into the result.

    Args:
        totals: What `moment_totals` gives and `units`, summed over rounds.
        shared_variance: That of the shared series, pooled over rounds.
    """
    third_moment = totals["third_moment"]
    chance_share = ratio(_CHANCE_SKEW**2 * totals["third_moment_noise"], third_moment**2, 0.0)
    per_se = ratio(third_moment * totals["units"], totals["second_moment"] ** 2, 0.0)
    skewness = np.maximum(1 - chance_share, 0.0) * per_se * np.sqrt(shared_variance)
    skewness *= np.interp(np.abs(skewness), [_SLIGHT_SKEWNESS, _CLEAR_SKEWNESS], [0.0, 1.0])
    return np.asarray(np.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS))


def sharing(skewness: Floats, gap: Floats, gap_variance: Floats) -> Floats:
    """The weight of the shared variance against the arms' own, from 0 to 1.

    An error without skewness is not correlated with the arms' own variance, which is then kept.

    Args:
        skewness: What `error_skewness` gives.
        gap: The estimate of `spread_gap`, pooled over rounds.
        gap_variance: Its variance.
    """
    needed = np.minimum(np.abs(skewness) / _CLEAR_SKEWNESS, 1.0)
    gap_size = ratio(np.abs(gap), np.sqrt(gap_variance), 0.0)
    return np.asarray(needed * np.interp(gap_size, [_CHANCE_GAP, _CERTAIN_GAP], [1.0, 0.0]))


def _counted_power_sums(
    influence: Floats, root_odds: Floats, count: Floats
) -> tuple[float, float, float]:
    """`_power_sums` for rows of `count` like units."""
    draw = count.sum() * influence / np.sqrt(count)
    lopsidedness = 1 / root_odds - root_odds
    return (
        float(count @ draw**2),
        float(count @ (lopsidedness * draw**3)),
        float(count @ lopsidedness**2),
    )


def _counted_squares(values: Floats, cell: Codes, count: Floats) -> Floats:
    """`_standardised_squares` for rows of `count` like units."""
    cell_mean = np.bincount(cell, count * values) / np.bincount(cell, count)
    squares = (values - cell_mean[cell]) ** 2
    return np.asarray(squares / (np.average(squares, weights=count) or 1.0))


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _power_sums(draws: Floats, root_odds: Floats, scale: float) -> tuple[float, float, float]:
    """Of the scaled draws d and their lopsidedness k: Σ d², Σ k d³ and Σ k².

    A draw whose own arm has the chance p counts in that arm with the weight p, and with the other
    sign in the other arm with 1 - p. That gives k = (1 - 2p) / sqrt(p (1 - p)).
    """
    second = third = squared_lopsidedness = 0.0
    for row in range(len(draws)):
        draw = scale * draws[row]
        lopsidedness = 1 / root_odds[row] - root_odds[row]
        second += draw * draw
        third += lopsidedness * draw * draw * draw
        squared_lopsidedness += lopsidedness * lopsidedness
    return second, third, squared_lopsidedness


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _standardised_squares(values: Floats, group: Codes, cell_share: Floats) -> Floats:
    """Each value's squared distance from its cell's mean, over the mean of those squares."""
    units = len(values)
    cell_sum = np.zeros(len(cell_share))
    for row in range(units):
        cell_sum[group[row] >> 1] += values[row]
    cell_mean = cell_sum / (units * cell_share)
    squares = np.empty(units)
    for row in range(units):
        squares[row] = (values[row] - cell_mean[group[row] >> 1]) ** 2
    total = squares.sum()
    if total > 0:
        squares *= units / total
    return squares
