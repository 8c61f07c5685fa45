"""The likelihood of the three strata, its derivatives, and Newton's method on many data sets or starts at once.

Parameters are rows of (πA, πB, μA1, μA0, μB1, σA1, σA0, σB1). Stratum A buys either way, B only if treated.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]

# Each maps the free parameters of a variant to all eight.
SEPARATE = np.eye(8)
SHARED = np.column_stack([SEPARATE[:, :5], SEPARATE[:, 5:].sum(axis=1)])
ADDED_APART = np.column_stack([SEPARATE[:, :5], SEPARATE[:, 5:7].sum(axis=1), SEPARATE[:, 7]])

_ALWAYS_TREATED, _ADDED, _ALWAYS_CONTROL = (
    (0, 2, 5),
    (1, 4, 7),
    (0, 3, 6),
)  # columns of share, mean and sd
_POSITIVE = np.array([1, 1, 0, 0, 0, 1, 1, 1], bool)
_NARROWEST = 0.05  # a stratum that shrinks onto one price has unbounded likelihood


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted points: treated buyers, control buyers, then the non-buyers of each arm as one point each."""

    treated: Floats  # the buyers' log spend
    control: Floats
    weight: Floats  # (points,), or (data sets, points)
    squares: Floats  # (points,): the sum of squared weights of the units behind each point

    @cached_property
    def values(self) -> Floats:
        """Every point's log spend."""
        return np.concatenate([self.treated, self.control, [0.0, 0.0]])

    @cached_property
    def arm(self) -> NDArray[np.intp]:
        """Every point's arm, 1 for treated."""
        return np.repeat([1, 0, 1, 0], [len(self.treated), len(self.control), 1, 1])

    def binned(self, width: float) -> "Sample":
        """A smaller sample, with the buyers of each bin merged at their mean."""
        parts = []
        for values, start in ((self.treated, 0), (self.control, len(self.treated))):
            weight, squares = (
                column[start : start + len(values)] for column in (self.weight, self.squares)
            )
            cell = ((values - values.min()) / max(width, np.ptp(values) / 2000, 1e-12)).astype(
                np.intp
            )
            sums = np.array(
                [np.bincount(cell, column) for column in (weight * values, weight, squares)]
            )
            sums = sums[:, sums[1] > 0]
            parts.append((sums[0] / sums[1], sums[1], sums[2]))
        (treated, control), weights, squared = zip(*parts, strict=True)
        return Sample(
            treated,
            control,
            np.concatenate([*weights, self.weight[-2:]]),
            np.concatenate([*squared, self.squares[-2:]]),
        )

    def centred(self, values: Floats) -> Floats:
        """Values of the points, less their arm's mean."""
        arm = self.arm
        return (
            values - (np.bincount(arm, self.weight * values) / np.bincount(arm, self.weight))[arm]
        )

    def variance(self, influence: Floats) -> float:
        """The variance of an estimate on which one unit of weight at each point has the given influence."""
        return float(self.squares @ self.centred(influence) ** 2)

    def contrast(self, values: Floats) -> Floats:
        """The influence of each point on the difference between the arms' means of `values`."""
        arm = self.arm
        return (2 * arm - 1) * values / np.bincount(arm, self.weight)[arm]

    def resampled(self, draws: int, rng: np.random.Generator) -> "Sample":
        """Data sets with arms of the same sizes, drawn from this one's points."""
        counts = np.empty((draws, len(self.weight)))
        for side in (self.arm == 1, self.arm == 0):
            size = self.weight[side].sum()
            counts[:, side] = rng.multinomial(round(size), self.weight[side] / size, draws)
        return replace(self, weight=counts)


def expected_sample(theta: Floats, treated: float, control: float) -> Sample:
    """The counts that the model expects in arms of the given sizes, on a grid."""
    values, weights = [], []
    for size, strata in ((treated, [_ALWAYS_TREATED, _ADDED]), (control, [_ALWAYS_CONTROL])):
        share, mean, sd = theta[np.transpose(strata)]
        low, high = (mean - 6 * sd).min(), (mean + 6 * sd).max()
        edges = np.linspace(low, high, min(round(4 * (high - low) / sd.min()), 2000) + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        # Densities, not the bins' masses: sums over an even grid then match the normal's moments almost exactly.
        density = np.exp(-0.5 * ((middles[:, None] - mean) / sd) ** 2)
        values.append(middles)
        weights.append(size * (density / density.sum(axis=0)) @ share)
    weight = np.concatenate(
        [*weights, [treated * (1 - theta[0] - theta[1]), control * (1 - theta[0])]]
    )
    return Sample(values[0], values[1], weight, weight)


def effect(theta: Floats) -> Floats:
    """The average effect on log spend."""
    return theta[..., 0] * (theta[..., 2] - theta[..., 3]) + theta[..., 1] * theta[..., 4]


def effect_gradient(theta: Floats) -> Floats:
    """The derivative of the effect in the eight parameters."""
    return np.array([theta[2] - theta[3], theta[4], theta[0], -theta[0], theta[1], 0, 0, 0])


def _component(
    theta: Floats, columns: tuple[int, int, int], values: Floats
) -> tuple[Floats, Floats]:
    share, mean, sd = (theta[:, column, None] for column in columns)
    z = (values - mean) / sd
    return z, np.log(share / (sd * np.sqrt(2 * np.pi))) - z * z / 2


def log_densities(theta: Floats, sample: Sample) -> Floats:
    """Each point's log-likelihood under each row of parameters."""
    mixed = np.logaddexp(
        *(_component(theta, columns, sample.treated)[1] for columns in (_ALWAYS_TREATED, _ADDED))
    )
    nothing = np.log(np.column_stack([1 - theta[:, 0] - theta[:, 1], 1 - theta[:, 0]]))
    return np.concatenate(
        [mixed, _component(theta, _ALWAYS_CONTROL, sample.control)[1], nothing], axis=1
    )


def derivatives(theta: Floats, sample: Sample, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row of parameters and weights: the points' scores, their summed outer products, and the information."""
    buyers = len(sample.treated)
    scores, curvature = np.zeros((len(theta), 8, weight.shape[1])), np.zeros((len(theta), 8, 8))
    (z_always, log_always), (z_added, log_added) = (
        _component(theta, columns, sample.treated) for columns in (_ALWAYS_TREATED, _ADDED)
    )
    added = special.expit(log_added - log_always)
    z_control = _component(theta, _ALWAYS_CONTROL, sample.control)[0]
    for columns, z, member, points in (
        (_ALWAYS_TREATED, z_always, 1 - added, slice(buyers)),
        (_ADDED, z_added, added, slice(buyers)),
        (_ALWAYS_CONTROL, z_control, np.ones_like(z_control), slice(buyers, -2)),
    ):
        p, m, s = columns
        share, sd, square = theta[:, p], theta[:, s], z * z
        scores[:, p, points] = member / share[:, None]
        scores[:, m, points] = member * z / sd[:, None]
        scores[:, s, points] = member * (square - 1) / sd[:, None]
        mass = member * weight[:, points]
        first, second, third, fourth = (
            np.einsum("ij,ij->i", mass, term)
            for term in (z, square - 1, z * (square - 3), square * (square - 5) + 2)
        )
        curvature[:, p, m] = curvature[:, m, p] = first / (share * sd)
        curvature[:, p, s] = curvature[:, s, p] = second / (share * sd)
        curvature[:, m, s] = curvature[:, s, m] = third / sd**2
        curvature[:, m, m], curvature[:, s, s] = second / sd**2, fourth / sd**2
    scores[:, :2, -2] = -1 / (1 - theta[:, :1] - theta[:, 1:2])
    scores[:, 0, -1] = -1 / (1 - theta[:, 0])
    outer = (scores * weight[:, None, :]) @ scores.transpose(0, 2, 1)
    return scores, outer, outer - curvature


def inverse(information: Floats, variant: Floats) -> Floats:
    """The inverse within a variant's free parameters. Negative curvature counts as positive, so steps go uphill."""
    free = variant.T @ information @ variant
    scale = 1 / np.sqrt(np.maximum(np.abs(np.einsum("...ii->...i", free)), 1e-12))
    values, vectors = np.linalg.eigh(free * scale[..., None] * scale[..., None, :])
    root = variant @ (
        scale[..., None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))[..., None, :]
    )
    result: Floats = root @ np.swapaxes(root, -1, -2)
    return result


def maximise(
    starts: Floats, sample: Sample, variant: Floats, tolerance: float = 1e-8
) -> tuple[Floats, Floats]:
    """The local optimum reached from each start, and its log-likelihood. Positive parameters move in logs."""
    theta, weights = np.atleast_2d(starts), np.atleast_2d(sample.weight)
    count = max(len(theta), len(weights))
    theta, weights = (
        np.broadcast_to(theta, (count, 8)).copy(),
        np.broadcast_to(weights, (count, weights.shape[1])),
    )
    height = np.einsum("ij,ij->i", weights, log_densities(theta, sample))
    active = np.arange(count)
    for _ in range(60):
        now, weight = theta[active], weights[active]
        scores, _, information = derivatives(now, sample, weight)
        chain = np.where(_POSITIVE, now, 1.0)
        gradient = (scores @ weight[:, :, None])[..., 0] * chain
        information = (
            information * chain[:, :, None] * chain[:, None, :]
            - (gradient * _POSITIVE)[:, None] * SEPARATE
        )
        step = (inverse(information, variant) @ gradient[:, :, None])[..., 0]
        climbing = np.einsum("ij,ij->i", step, gradient) > tolerance
        step /= np.maximum(
            np.abs(step / np.where(_POSITIVE, 1.0, now[:, 6:7])).max(axis=1, keepdims=True), 1.0
        )
        pending = np.flatnonzero(climbing)
        for _ in range(12):
            if not len(pending):
                break
            rows = active[pending]
            moved = np.where(
                _POSITIVE,
                now[pending] * np.exp(step[pending] * _POSITIVE),
                now[pending] + step[pending],
            )
            outside = (moved[:, :2].sum(axis=1) >= 1) | (
                moved[:, 5:].min(axis=1) < _NARROWEST * moved[:, 5:].max(axis=1)
            )
            moved[outside] = now[pending[outside]]
            reached = np.einsum("ij,ij->i", weight[pending], log_densities(moved, sample))
            better = (reached > height[rows]) & ~outside
            theta[rows[better]], height[rows[better]] = moved[better], reached[better]
            pending = pending[~better]
            step[pending] /= 3
        climbing[pending] = False
        active = active[climbing]
        if not len(active):
            break
    return theta, height
