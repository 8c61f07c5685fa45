"""The comparison of two arms, with each unit's influence on it.

It is post-stratified by the design's cells, and assisted by a model's predictions if there are any.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.readout.design import ReadoutDesign

# The positions of the two series that `contrast` gives.
EFFECT = 0
BASELINE = 1


class Predicted(NamedTuple):
    """Out-of-fold predictions for a design's rows, under control (μ0) and treatment (μ1)."""

    control: Floats
    treated: Floats


class Moments(NamedTuple):
    """The covariance of k estimates, and Satterthwaite's degrees of freedom for each."""

    covariance: Floats
    df: Floats


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Estimates of k series on one design.

    Attributes:
        design: The design.
        estimate: Shape (k,).
        influence: Shape (k, units). Each unit's influence on each estimate. That of a row of
            several units is multiplied by the root of their number, so that squares still add up.
    """

    design: ReadoutDesign
    estimate: Floats
    influence: Floats

    def moments(self) -> Moments:
        """Works out the estimates' covariance, taking each cluster as one draw."""
        group_df = self.design.weights.group_df
        influence = self.influence
        group = self.design.group
        cluster = self.design.cluster
        if cluster is not None:
            influence = np.array([np.bincount(cluster, values) for values in influence])
            # A cluster that spans several groups counts in the lowest of them.
            group = np.full(influence.shape[1], len(group_df))
            np.minimum.at(group, cluster, self.design.group)

        covariance, group_variance = _sum_products(influence, group, len(group_df))
        variance_noise = (group_variance**2 / group_df).sum(axis=1)
        df = np.divide(
            group_variance.sum(axis=1) ** 2,
            variance_noise,
            out=np.full(len(variance_noise), group_df.sum()),
            where=variance_noise > 0,
        )
        return Moments(covariance=covariance, df=np.maximum(df, 1.0))


def contrast(
    design: ReadoutDesign, outcome: Floats, predicted: Predicted | None = None
) -> Contrasts:
    """Estimates two series: the effect, and the mean under control.

    Args:
        design: A design whose status is "ok".
        outcome: A value for each of its usable rows.
        predicted: Predictions of the outcome. With them, the estimates are those of AIPW. Rows
            of several units have none.
    """
    if design.count is not None:
        return _counted_contrast(design, design.count, outcome)
    if predicted is None:
        predicted = Predicted(control=np.empty(0), treated=np.empty(0))
    estimate, influence = _contrast(
        _read_only(outcome),
        _read_only(predicted.control),
        _read_only(predicted.treated),
        design.group,
        design.weights.unit,
        design.weights.residual,
        design.weights.cell_share,
        design.weights.lone_factor,
    )
    return Contrasts(design=design, estimate=estimate, influence=influence)


def _counted_contrast(design: ReadoutDesign, count: Floats, outcome: Floats) -> Contrasts:
    """What `_contrast` would give if each row were repeated `count` times."""
    group = design.group
    group_mean = np.bincount(group, count * outcome) / np.bincount(group, count)
    cell_means = group_mean.reshape(-1, 2)
    arm_mean = design.weights.cell_share @ cell_means
    control_gap, treated_gap = (cell_means - arm_mean)[group // 2].T / design.units
    within_group = design.weights.residual * (outcome - group_mean[group])
    on_control = control_gap + ~design.treated * within_group
    on_treated = treated_gap + design.treated * within_group
    control_mean, treated_mean = arm_mean
    return Contrasts(
        design=design,
        estimate=np.array([treated_mean - control_mean, control_mean]),
        influence=np.array([on_treated - on_control, on_control]) * np.sqrt(count),
    )


def joined(parts: Sequence[Contrasts], series: Sequence[int]) -> Contrasts:
    """Gathers contrasts on one design: from each part in turn, the `series` at these positions."""
    return Contrasts(
        design=parts[0].design,
        estimate=np.array([part.estimate[position] for part in parts for position in series]),
        influence=np.array([part.influence[position] for part in parts for position in series]),
    )


def separate_moments(parts: Sequence[Contrasts]) -> Moments:
    """The moments of all the parts' series in turn, where no two parts will be combined.

    The covariances between parts are left at zero.
    """
    moments = [part.moments() for part in parts]
    df = np.concatenate([own.df for own in moments])
    covariance = np.zeros((len(df), len(df)))
    start = 0
    for own in moments:
        block = slice(start, start + len(own.df))
        covariance[block, block] = own.covariance
        start = block.stop
    return Moments(covariance=covariance, df=df)


def _read_only(values: Floats) -> Floats:
    """A read-only view: pandas hands out those, and numba compiles once for each kind of array."""
    view = np.ascontiguousarray(values, float).view()
    view.flags.writeable = False
    return view


# In these loops a group's number is 2 * cell + arm, so `>> 1` gives its cell and `& 1` its arm.
# Multiplying by the arm, 0 or 1, picks a value without a branch, which random arms would defeat.


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _contrast(
    outcome: Floats,
    if_control: Floats,
    if_treated: Floats,
    group: Codes,
    weight: Floats,
    residual_weight: Floats,
    cell_share: Floats,
    lone_factor: Floats,
) -> tuple[Floats, Floats]:
    """The estimates and influences. The two predictions are empty if there is no model."""
    units = len(outcome)
    assisted = len(if_control) > 0
    mean_residual, group_mean, arm_mean = _means(
        outcome, if_control, if_treated, group, weight, cell_share
    )
    control_mean, treated_mean = arm_mean

    influence = np.empty((2, units))
    unit_share = 1.0 / units
    for row in range(units):
        own_group = group[row]
        cell = own_group >> 1
        control_group = 2 * cell
        treated_group = control_group + 1
        if lone_factor[cell] > 0:
            on_control = lone_factor[cell] * (group_mean[control_group] - control_mean)
            on_treated = lone_factor[cell] * (group_mean[treated_group] - treated_mean)
        else:
            arm = own_group & 1
            control_prediction = if_control[row] if assisted else 0.0
            treated_prediction = if_treated[row] if assisted else 0.0
            residual = outcome[row] - arm * treated_prediction - (1 - arm) * control_prediction
            within_group = residual_weight[row] * (residual - mean_residual[own_group])
            control_gap = control_prediction + mean_residual[control_group] - control_mean
            treated_gap = treated_prediction + mean_residual[treated_group] - treated_mean
            on_control = unit_share * control_gap + (1 - arm) * within_group
            on_treated = unit_share * treated_gap + arm * within_group
        influence[EFFECT, row] = on_treated - on_control
        influence[BASELINE, row] = on_control

    estimate = np.empty(2)
    estimate[EFFECT] = treated_mean - control_mean
    estimate[BASELINE] = control_mean
    return estimate, influence


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _means(
    outcome: Floats,
    if_control: Floats,
    if_treated: Floats,
    group: Codes,
    weight: Floats,
    cell_share: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Three kinds of mean.

    Returns:
        Per group, the weighted mean of outcome minus prediction. Per group, the cell's estimated
        mean under that arm. Per arm, the estimated mean of all units under it.
    """
    units = len(outcome)
    groups = 2 * len(cell_share)
    assisted = len(if_control) > 0
    residual_sum = np.zeros(groups)
    prediction_sum = np.zeros(groups)  # over the whole cell, under the group's arm
    for row in range(units):
        own_group = group[row]
        residual = outcome[row]
        if assisted:
            control_group = 2 * (own_group >> 1)
            prediction_sum[control_group] += if_control[row]
            prediction_sum[control_group + 1] += if_treated[row]
            arm = own_group & 1
            residual -= arm * if_treated[row] + (1 - arm) * if_control[row]
        residual_sum[own_group] += weight[row] * residual

    mean_residual = np.empty(groups)
    group_mean = np.empty(groups)
    arm_mean = np.zeros(2)
    for number in range(groups):
        share = cell_share[number >> 1]
        mean_residual[number] = residual_sum[number] / share
        group_mean[number] = prediction_sum[number] / (units * share) + mean_residual[number]
        arm_mean[number & 1] += share * group_mean[number]
    return mean_residual, group_mean, arm_mean


@numba.njit(cache=True, nogil=True)
def _sum_products(influence: Floats, group: Codes, groups: int) -> tuple[Floats, Floats]:
    """Sums the series' products, and their squares within each group, in a fixed order."""
    series_count, draws = influence.shape
    covariance = np.zeros((series_count, series_count))
    group_variance = np.zeros((series_count, groups))
    for series in range(series_count):
        for row in range(draws):
            group_variance[series, group[row]] += influence[series, row] * influence[series, row]
        for other in range(series + 1):
            total = 0.0
            for row in range(draws):
                total += influence[series, row] * influence[other, row]
            covariance[series, other] = total
            covariance[other, series] = total
    return covariance, group_variance
