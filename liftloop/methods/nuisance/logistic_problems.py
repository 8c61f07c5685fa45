"""Sets up the campaigns' propensity fits from their Gram matrices, with no pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.nuisance.discriminant import head_start
from liftloop.methods.nuisance.ridge import diagonals, logistic_penalty

# The case-control sample has at least this many unexposed units: for each exposed one, and in all.
CONTROLS_PER_EXPOSED = 20
MIN_CONTROLS = 10_000

STEADY_ROWS = 10  # for each coefficient: a group of this size has half the say in its own spread
MAX_FOLD_EXCESS = 0.15  # how far a fold's share of a column's squares may be from that of the rows

_ROUNDING = 1e-9  # a group with no more than this share of a column's squares has none


@dataclass(frozen=True, eq=False)
class LogisticProblems:
    """What the Gram matrices say about each campaign's logistic regression.

    Attributes:
        sampling_rate: Shape (campaigns,): the share of the unexposed units that is used.
        exposed_share: Shape (campaigns,): the share of the used units that are exposed.
        exposed_sums: Shape (campaigns, folds, width): the sum of the exposed design rows.
        unexposed_sums: Shape (campaigns, width): the expected sum of the unexposed rows used.
        penalty: Shape (campaigns, folds): the slopes' penalty, chosen without that fold.
        inverse_hessian: Shape (campaigns, width, width): an approximation, for all folds together.
        is_broad: Shape (campaigns,): whether the campaign has a head start. See `discriminant`.
        discriminant: Shape (campaigns, width): that start, or zeros.
        has_like_folds: Shape (campaigns,): whether one fold's fit can speak for the others'.
    """

    sampling_rate: Floats
    exposed_share: Floats
    exposed_sums: Floats
    unexposed_sums: Floats
    penalty: Floats
    inverse_hessian: Floats
    is_broad: Flags
    discriminant: Floats
    has_like_folds: Flags

    @classmethod
    def of(cls, everyone_by_fold: Floats, exposed_by_fold: Floats) -> Self:
        """Sets up the problems from Gram matrices of the design.

        The first row of such a matrix is the sum of its design rows, and starts with their number.

        Args:
            everyone_by_fold: Shape (campaigns or 1, folds, width, width): of all rows compared.
            exposed_by_fold: Shape (campaigns, folds, width, width): of each campaign's exposed.
        """
        everyone = everyone_by_fold.sum(axis=1)
        exposed = exposed_by_fold.sum(axis=1)
        exposed_sums = exposed_by_fold[:, :, 0].copy()
        penalty = logistic_penalty(
            total=everyone[:, None] - everyone_by_fold, positives=exposed[:, :1] - exposed_sums
        )

        exposed_units = exposed[:, 0, 0]
        unexposed_units = everyone[:, 0, 0] - exposed_units
        rate = _sampling_rates(exposed_units, unexposed_units)
        share = exposed_units / (exposed_units + rate * unexposed_units)

        hessian = ((1 - share) ** 2)[:, None, None] * _shrink_spread(exposed, everyone)
        hessian += (rate * share**2)[:, None, None] * _shrink_spread(everyone - exposed, everyone)
        mean_penalty = penalty.mean(axis=1)
        is_broad = np.zeros(len(exposed), bool)
        discriminant = np.zeros(exposed.shape[:2])
        compared = np.broadcast_to(everyone, exposed.shape)
        for index in np.flatnonzero(rate == 1):
            start = head_start(
                compared[index], exposed[index, 0], mean_penalty[index], hessian[index]
            )
            if start is not None:
                is_broad[index] = True
                discriminant[index], hessian[index] = start
        diagonals(hessian)[:, 1:] += mean_penalty[:, None]
        return cls(
            sampling_rate=rate,
            exposed_share=share,
            exposed_sums=exposed_sums,
            unexposed_sums=rate[:, None] * (everyone[:, 0] - exposed[:, 0]),
            penalty=penalty,
            inverse_hessian=np.linalg.inv(hessian),
            is_broad=is_broad,
            discriminant=discriminant,
            has_like_folds=_have_like_folds(everyone_by_fold, exposed_by_fold),
        )

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """The problems of all the blocks' campaigns, in order."""
        joined = {
            field.name: np.concatenate([getattr(block, field.name) for block in blocks])
            for field in fields(cls)
        }
        return cls(**joined)


def _sampling_rates(exposed_units: Floats, unexposed_units: Floats) -> Floats:
    """The share of its unexposed units that each campaign uses.

    Rates are rounded up to a power of two, so that many campaigns share one matrix product.
    """
    wanted = np.maximum(CONTROLS_PER_EXPOSED * exposed_units, MIN_CONTROLS)
    return np.minimum(1, 2 ** np.ceil(np.log2(wanted / unexposed_units)))


def _have_like_folds(everyone_by_fold: Floats, exposed_by_fold: Floats) -> Flags:
    """Whether every column's squares are spread over the folds as the rows are, in both groups.

    They are not when a rare level has only a few units in one group. Leaving out a fold then moves
    that level's coefficient far in some models, and not at all in others.
    """
    exposed = diagonals(exposed_by_fold)
    squares = np.stack([exposed, diagonals(everyone_by_fold) - exposed])
    totals = squares.sum(axis=2, keepdims=True)
    row_shares = squares[..., :1] / totals[..., :1]
    allowed = MAX_FOLD_EXCESS * totals + _ROUNDING * totals.sum(axis=0)
    is_even = np.abs(squares - row_shares * totals) <= allowed
    return np.asarray(is_even.all(axis=(0, 2, 3)))


def _shrink_spread(groups: Floats, everyone: Floats) -> Floats:
    """Shrinks the spread in the groups' Gram matrices toward that of all rows.

    A small group's own is close to singular. Each group keeps its size and its means.
    """
    all_rows = everyone[:, :1, :1]
    covariance = (everyone - everyone[:, :, :1] * everyone[:, :1] / all_rows) / all_rows
    group_rows = groups[:, :1, :1]
    products_of_sums = groups[:, :, :1] * groups[:, :1]
    with_common_spread = group_rows * covariance + products_of_sums / group_rows
    own_weight = group_rows / (group_rows + STEADY_ROWS * everyone.shape[-1])
    return with_common_spread + (groups - with_common_spread) * own_weight
