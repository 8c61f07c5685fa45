"""Turns the sums of a round's scores into estimates and measures of fit and overlap.

The columns made here are stored under these names, and `rounds` lists which table each goes to.
`scores` defines the scores, the weights and the target units.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats, ratio
from liftloop.methods.nuisance.survey import Survey
from liftloop.methods.observational.scores import BASELINE, EFFECT, TARGET, AipwSums, ScoreTotals
from liftloop.methods.observational.scoring import ScoredBlock
from liftloop.methods.observational.settings import AipwSettings

# How the stored columns `buckets` and `sample` are packed into bytes.
BUCKETS_DTYPE = "<f4"
SAMPLE_DTYPE = "<u8"

_FULL_WEIGHT_UNEXPOSED = 0.1  # a share of the units
_CHANCE_SHORTFALL = 3  # in standard errors: what the weights may fall short by through chance

Columns = dict[str, Any]


class _Counts(NamedTuple):
    """For each campaign: the rows compared, and how many of them are exposed and targets."""

    rows: Floats
    exposed: Floats
    targets: Floats

    @property
    def exposed_share(self) -> Floats:
        """Each campaign's share of the rows."""
        return self.exposed / self.rows


class _EffectiveUnits(NamedTuple):
    """How many equally weighted units each group is worth (Kish's effective sample size)."""

    unexposed: Floats
    exposed: Floats


class _Series(NamedTuple):
    """The effect's or the baseline's scores: their estimate, and their sum over the targets."""

    estimate: Floats
    sum_of_targets: Floats


class _Covariances(NamedTuple):
    """The sampling variances of the two estimates, and the covariance between them."""

    effect: Floats
    between: Floats
    baseline: Floats


def reduce_block(
    block: ScoredBlock, sums: AipwSums, survey: Survey, settings: AipwSettings, *, repeats: bool
) -> pd.DataFrame:
    """Reduces one estimand's `sums` of a block to a row for each campaign, indexed by position.

    With `repeats`, a unit may have several rows, and errors are clustered by unit.
    """
    rows = survey.compared[block.campaigns].sum(axis=1)
    exposed = survey.exposed[block.campaigns].sum(axis=1)
    targets = exposed if settings.on_exposed else rows
    counts = _Counts(rows=rows, exposed=exposed, targets=targets)
    totals = sums.totals
    effective = _EffectiveUnits(
        unexposed=ratio(totals.unexposed_weight**2, totals.unexposed_weight_squared, 0.0),
        exposed=ratio(totals.exposed_weight**2, totals.exposed_weight_squared, 0.0),
    )
    columns = {
        "rows": rows,
        "exposed_units": exposed,
        "buyers0": survey.unexposed_buyers[block.campaigns],
        "buyers1": survey.exposed_buyers[block.campaigns],
        "unconverged": ~block.converged,
        "weight": _round_weight(counts, settings.on_exposed),
        **_estimates(sums, counts, effective, survey.typical_outcome, repeats=repeats),
        **_fit_quality(sums, counts, survey.units.sum()),
        **_overlap(sums, counts, effective, settings),
    }
    return pd.DataFrame(columns, index=block.campaigns)


def _round_weight(counts: _Counts, on_exposed: bool) -> Floats:
    """The round's weight among others. One with a handful of unexposed units gets next to none.

    The effect on the exposed is otherwise weighted by their number, so that it adds up to totals.
    """
    unexposed_share = 1 - counts.exposed_share
    if on_exposed:
        return counts.exposed * np.minimum(unexposed_share / _FULL_WEIGHT_UNEXPOSED, 1.0)
    return counts.exposed * unexposed_share


def _estimates(
    sums: AipwSums,
    counts: _Counts,
    effective: _EffectiveUnits,
    typical_outcome: float,
    *,
    repeats: bool,
) -> Columns:
    """The effect and the baseline, their uncertainty, and what the pool needs to combine rounds."""
    scores = sums.buckets[:, :TARGET]  # the series before it: EFFECT and BASELINE
    targets = sums.buckets[:, TARGET]
    means = scores.sum(axis=2) / counts.targets[:, None]
    # What each bucket of units adds to the error of each estimate.
    influence = (scores - means[..., None] * targets[:, None]) / counts.targets[:, None, None]

    df = np.maximum(np.minimum(effective.unexposed, effective.exposed) - 1, 1)
    if repeats:
        clusters = np.count_nonzero(targets, axis=1)
        df = np.minimum(df, np.maximum(clusters - 1, 1))
        covariances = _clustered_covariances(influence, clusters)
    else:
        covariances = _independent_covariances(sums.totals, means, counts)
    return {
        "df": df,
        "estimate": means[:, EFFECT],
        "baseline": means[:, BASELINE] + typical_outcome,
        "variance": np.maximum(covariances.effect, 0),
        "covariance": covariances.between,
        "baseline_variance": np.maximum(covariances.baseline, 0),
        "buckets": [values.tobytes() for values in influence.astype(BUCKETS_DTYPE)],
        "sample": [sums.sample.astype(SAMPLE_DTYPE).tobytes()] * len(means),
    }


def _clustered_covariances(influence: Floats, clusters: Any) -> _Covariances:
    """The covariances with each hash bucket as a cluster: a unit's rows are all in one bucket."""

    def covariance(left: int, right: int) -> Floats:
        products = np.vecdot(influence[:, left], influence[:, right])
        return products * clusters / np.maximum(clusters - 1, 1)

    return _Covariances(
        effect=covariance(EFFECT, EFFECT),
        between=covariance(EFFECT, BASELINE),
        baseline=covariance(BASELINE, BASELINE),
    )


def _independent_covariances(totals: ScoreTotals, means: Floats, counts: _Counts) -> _Covariances:
    """The covariances when every row is a unit of its own."""

    def covariance(products: Floats, left: _Series, right: _Series) -> Floats:
        # The sum of (left - its estimate * target) * (right - its estimate * target), expanded.
        centred = (
            products
            - left.estimate * right.sum_of_targets
            - right.estimate * left.sum_of_targets
            + left.estimate * right.estimate * counts.targets
        )
        return centred / counts.targets**2 * counts.rows / (counts.rows - 1)

    effect = _Series(estimate=means[:, EFFECT], sum_of_targets=totals.effect_of_targets)
    baseline = _Series(estimate=means[:, BASELINE], sum_of_targets=totals.baseline_of_targets)
    return _Covariances(
        effect=covariance(totals.effect_squared, effect, effect),
        between=covariance(totals.effect_times_baseline, effect, baseline),
        baseline=covariance(totals.baseline_squared, baseline, baseline),
    )


def _fit_quality(sums: AipwSums, counts: _Counts, all_rows: float) -> Columns:
    """How much the models explain, which also scales the bias that a hidden confounder could add.

    `representer` is the mean square of the weights (of the Riesz representer), and
    `plain_representer` is what that would be without covariates.
    """
    totals = sums.totals
    rows = counts.rows
    variance = max(sums.outcome_squared / all_rows - (sums.outcome_sum / all_rows) ** 2, 0.0)
    outcome_variance = np.full(len(counts.exposed), variance)
    residual_variance = totals.outcome_error_squared / rows
    plain_representer = 1 / (counts.exposed_share * (1 - counts.exposed_share))
    return {
        "outcome_variance": outcome_variance,
        "residual_variance": residual_variance,
        "representer": _mean_square_weight(totals, counts, plain_representer),
        "plain_representer": plain_representer,
        "outcome_r2": 1 - ratio(residual_variance, outcome_variance),
        "propensity_r2": 1 - totals.propensity_error_squared / rows * plain_representer,
    }


def _mean_square_weight(totals: ScoreTotals, counts: _Counts, without_covariates: Floats) -> Floats:
    """The mean square of the weights, debiased as in Chernozhukov and others.

    Covariates can only raise it. Where the debiased value says otherwise, the weights' own mean
    square is the safe fallback: it is larger than the truth when propensities are noisy.
    """
    unexposed_squares = totals.unexposed_weight_squared
    exposed_squares = totals.exposed_weight_squared
    debiased_sum = 2 * totals.possible_weights - unexposed_squares - exposed_squares
    debiased = debiased_sum * counts.rows / counts.targets**2
    observed = (unexposed_squares + exposed_squares) * (counts.rows / counts.targets**2)
    fallback = np.maximum(observed, without_covariates)
    return np.where(debiased > without_covariates, debiased, fallback)


def _overlap(
    sums: AipwSums, counts: _Counts, effective: _EffectiveUnits, settings: AipwSettings
) -> Columns:
    """How well the exposed and the unexposed stand in for each other."""
    clip_low, clip_high = settings.clip_bounds(counts.exposed_share).T
    clipped = sums.totals.clipped_targets
    unrepresented = _unrepresented_targets(sums.totals, counts.targets, settings.on_exposed)
    return {
        "propensity_min": sums.propensity_min,
        "propensity_max": sums.propensity_max,
        "clip_low": clip_low,
        "clip_high": clip_high,
        "clipped_units": clipped,
        "clipped_share": clipped / counts.targets,
        "unmatched_share": np.maximum(clipped, unrepresented) / counts.targets,
        "effective_exposed": effective.exposed,
        "effective_unexposed": effective.unexposed,
    }


def _unrepresented_targets(totals: ScoreTotals, targets: Floats, on_exposed: bool) -> Floats:
    """How many target units a group's weights fail to add up to, less three standard errors.

    This finds a segment that a campaign never or always reaches even where the fitted propensities,
    being shrunk and smooth, stop short of 0 and 1.
    """

    def shortfall(weight: Floats, weight_squared: Floats) -> Floats:
        # The sum of (weight - target)². Its cross term is zero if only the exposed are targets.
        variance = weight_squared + targets
        if not on_exposed:
            variance = variance - 2 * weight
        return targets - weight - _CHANCE_SHORTFALL * np.sqrt(np.maximum(variance, 0))

    of_unexposed = shortfall(totals.unexposed_weight, totals.unexposed_weight_squared)
    if on_exposed:  # the exposed stand for themselves
        return of_unexposed
    return np.maximum(of_unexposed, shortfall(totals.exposed_weight, totals.exposed_weight_squared))
