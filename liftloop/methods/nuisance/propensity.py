"""Ridge logistic regressions for many campaigns and folds, advanced together by passes over the rows.

A pass costs two matrix products whatever the number of campaigns. Steps are L-BFGS steps, preconditioned by a
Hessian built from the arms' Gram matrices. One model per campaign is fitted to all rows first, which is several times
cheaper, and each fold's model is then run to convergence from it. Campaigns that are slow to converge, as sharply
targeted ones are, get their exact Hessian every few passes.

A rare campaign is fitted to all its exposed units and a sample of the rest (a case-control sample), and its intercept
is corrected for the sampling rate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.nuisance.kernels import Floats, add_listed_rows, to_probabilities
from liftloop.methods.nuisance.ridge import logistic_penalty, ratio
from liftloop.methods.nuisance.rows import Rows, Source, Survey

TOLERANCE = (
    0.02  # of the Newton decrement; sampling error on that scale is one for each coefficient
)
WARM_TOLERANCE = 0.1
WARM_PASSES = 4
BEST_CONTRACTION = 0.02
MAX_PASSES = 40
REFRESH_PASSES = 3
STEADY_ROWS = 10  # for each coefficient: a group of this size has half the say in its own spread
MEMORY = 8
CONTROLS_PER_EXPOSED = 20
MIN_CONTROLS = 10_000
CHUNK_ROWS = 256
HESSIAN_ROWS = 1000
CHUNK_CAMPAIGNS = 128

Positions = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Problems:
    """What the Gram matrices say about each campaign's logistic regression."""

    rate: Floats  # (campaigns,): the share of unexposed units used
    share: Floats  # (campaigns,): the share of the used units that are exposed
    positives: Floats  # (campaigns, folds, width): sums of exposed rows
    negatives: Floats  # (campaigns, width): the expected sum of the unexposed rows used
    penalty: Floats  # (campaigns, folds): chosen without that fold
    inverse: (
        Floats  # (campaigns, width, width): an approximate inverse Hessian for all folds together
    )

    @classmethod
    def of(cls, total: Floats, exposed: Floats) -> Self:
        """From Gram matrices by fold: of all rows, and of each campaign's exposed rows."""
        positives = exposed[:, :, 0].copy()
        everyone, with_ad = total.sum(axis=0), exposed.sum(axis=1)
        penalty = logistic_penalty(everyone - total, with_ad[:, :1] - positives)
        seen, unseen = with_ad[:, 0, 0], everyone[0, 0] - with_ad[:, 0, 0]
        wanted = np.maximum(CONTROLS_PER_EXPOSED * seen, MIN_CONTROLS)
        rate = np.minimum(1, 2 ** np.ceil(np.log2(wanted / unseen)))
        share = seen / (seen + rate * unseen)
        hessian = ((1 - share) ** 2)[:, None, None] * _steadied(with_ad, everyone)
        hessian += (rate * share**2)[:, None, None] * _steadied(everyone - with_ad, everyone)
        np.einsum("jii->ji", hessian)[:, 1:] += penalty.mean(axis=1, keepdims=True)
        negatives = rate[:, None] * (everyone[0] - with_ad[:, 0])
        return cls(rate, share, positives, negatives, penalty, np.linalg.inv(hessian))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """The blocks' campaigns, in order."""
        return cls(
            *(
                np.concatenate([getattr(block, item.name) for block in blocks])
                for item in fields(cls)
            )
        )


def _steadied(groups: Floats, everyone: Floats) -> Floats:
    """Gram matrices whose spread is shrunk toward that of all rows: a small group's own is close to singular."""
    rows = groups[:, :1, :1]
    spread = (everyone - np.outer(everyone[0], everyone[0]) / everyone[0, 0]) / everyone[0, 0]
    typical = rows * spread + groups[:, :, :1] * groups[:, :1] / rows
    return typical + (groups - typical) * (rows / (rows + STEADY_ROWS * len(everyone)))


def fit_propensities(
    source: Source, survey: Survey, campaigns: Positions, problems: Problems, tolerance: float
) -> tuple[Floats, NDArray[np.bool_]]:
    """Log-odds coefficients of shape (campaigns, folds, width), and whether each campaign's fits converged."""
    count, folds, width = problems.positives.shape
    if width == 1:
        seen = problems.positives.sum(axis=1, keepdims=True) - problems.positives
        return np.log(seen / ((survey.rows.sum() - survey.rows)[:, None] - seen)), np.ones(
            count, bool
        )
    own = np.eye(folds, dtype=bool)
    penalty = problems.penalty[..., None] * (np.arange(width) > 0)

    def likelihood(active: Positions, at: Floats, uses: NDArray[np.bool_]) -> Floats:
        """The gradient and, in the last column, the value of the loss of model m on the folds in `uses[m]`."""
        task = partial(_sum_terms, survey, campaigns[active], problems.rate[active], at, uses)
        sums = source.total(task, exposures=bool((problems.rate[active] < 1).any()))
        positives = uses @ problems.positives[active]
        return sums - np.concatenate([positives, np.vecdot(positives, at)[..., None]], axis=-1)

    def inverse_hessian(active: Positions, at: Floats) -> Floats:
        rates = problems.rate[active]
        task = partial(_sum_hessians, survey, campaigns[active], rates, at.mean(axis=1))
        hessian = source.total(task, exposures=bool((rates < 1).any()))
        np.einsum("jii->ji", hessian)[...] += (
            penalty[active].mean(axis=1) * folds / (folds - 1) + 1e-9
        )
        return np.asarray(np.linalg.inv(hessian), np.float64)

    best, by_fold = np.zeros((count, 1, width)), np.zeros((count, folds, width + 1))
    lowest, mean_penalty = np.full(count, np.inf), penalty.mean(axis=1, keepdims=True)

    def on_all_folds(active: Positions, at: Floats) -> Floats:
        """Keeps the best point's terms by fold, from which each fold's own search can start without a pass."""
        terms = likelihood(active, at.repeat(folds, axis=1), own)
        total = terms.sum(axis=1, keepdims=True)
        loss = _penalised(at, total, mean_penalty[active])[1][:, 0]
        better = loss < lowest[active]
        best[active[better]], by_fold[active[better]], lowest[active[better]] = (
            at[better],
            terms[better],
            loss[better],
        )
        return total

    # The first step, from the model with an intercept alone, needs no pass.
    start = np.zeros((count, 1, width))
    start[:, 0, 0] = np.log(problems.share / (1 - problems.share))
    seen, unseen = problems.positives.sum(axis=1), problems.negatives
    used = seen[:, 0] + unseen[:, 0]
    gradient = problems.share[:, None] * (seen + unseen) - seen
    loss = -used * np.log1p(-problems.share) - seen[:, 0] * start[:, 0, 0]
    warm = _Search(start, np.c_[gradient, loss][:, None], mean_penalty, problems.inverse, 1.0)
    warm.run(on_all_folds, WARM_TOLERANCE, WARM_PASSES, guessed=True)

    terms = by_fold.sum(axis=1, keepdims=True) - by_fold
    final = _Search(
        best.repeat(folds, axis=1), terms, penalty, problems.inverse, 1 - 1 / folds, warm
    )
    converged = final.run(
        lambda active, at: likelihood(active, at, ~own), tolerance, MAX_PASSES, inverse_hessian
    )
    coefficients = final.at + final.step * converged[:, None, None]
    coefficients[..., 0] += np.log(problems.rate)[:, None]
    return coefficients, converged


class _Search:
    """L-BFGS with backtracking on arrays of shape (campaigns, models, width).

    `terms` holds the unpenalised gradient and loss at `at`, on a share `size` of the rows. Curvature learned by an
    `earlier` search on all rows is inherited.
    """

    def __init__(
        self,
        at: Floats,
        terms: Floats,
        penalty: Floats,
        inverse: Floats,
        size: float,
        earlier: Self | None = None,
    ) -> None:
        self.at, self.penalty, self.inverse, self.size = at, penalty, inverse, size
        self.gradient, self.loss = _penalised(at, terms, penalty)
        self.moves, self.changes = np.zeros((2, MEMORY, *at.shape))
        self.stored = np.zeros(at.shape[:2], int)
        if earlier is not None:
            self.moves[:], self.changes[:], self.stored[:] = (
                earlier.moves,
                size * earlier.changes,
                earlier.stored,
            )
        self.step = self._direction(np.arange(len(at)))

    def run(
        self,
        evaluate: Callable[[Positions, Floats], Floats],
        tolerance: float,
        passes: int,
        refresh: Callable[[Positions, Floats], Floats] | None = None,
        *,
        guessed: bool = False,
    ) -> NDArray[np.bool_]:
        """Steps until the next step should bring a campaign's decrement below `tolerance`, and tells which got there.

        If the loss at the start is only `guessed`, the first step is taken on trust. Every campaign gets one pass.
        """
        active = np.arange(len(self.at))
        scale = np.ones(self.loss.shape)
        for turn in range(passes):
            if refresh and turn and turn % REFRESH_PASSES == 0:
                self.inverse[active] = refresh(active, self.at[active])
                self.moves[:, active] = self.changes[:, active] = self.stored[active] = 0
                self.step[active] = self._direction(active)
            move = scale[active, :, None] * self.step[active]
            trial = self.at[active] + move
            gradient, loss = _penalised(trial, evaluate(active, trial), self.penalty[active])
            on_trust = guessed and turn == 0
            slack = (0.05 if on_trust else 1e-10) * np.abs(self.loss[active])
            better = (
                loss <= self.loss[active] + 1e-4 * np.vecdot(move, self.gradient[active]) + slack
            )
            before = self._decrement(active)
            row, model = np.nonzero(better)
            taken = (active[row], model)
            if not on_trust:
                slot = (self.stored[taken] % MEMORY, *taken)
                self.moves[slot], self.changes[slot] = (
                    move[better],
                    gradient[better] - self.gradient[taken],
                )
                self.stored[taken] += 1
            self.at[taken], self.gradient[taken], self.loss[taken] = (
                trial[better],
                gradient[better],
                loss[better],
            )
            scale[active] = np.where(better, 1, scale[active] / 3)
            self.step[active] = self._direction(active)
            after = self._decrement(active)
            expected = after * np.clip(ratio(after, before, 1.0), BEST_CONTRACTION, 1)
            active = active[(expected > tolerance).any(axis=1)]
            if len(active) == 0:
                break
        return ~np.isin(np.arange(len(self.at)), active)

    def _decrement(self, active: Positions) -> Floats:
        return -np.vecdot(self.step[active], self.gradient[active])

    def _direction(self, active: Positions) -> Floats:
        """The two-loop recursion, newest pair first. Empty slots are zero and change nothing."""
        stored, models = self.stored[active], np.arange(self.at.shape[1])
        direction, pairs = -self.gradient[active], []
        for age in range(min(MEMORY, stored.max())):
            slot = ((stored - 1 - age) % MEMORY, active[:, None], models)
            move, change = self.moves[slot], self.changes[slot]
            scale = ratio(np.ones(stored.shape), np.vecdot(move, change) - 1e-300, 0.0)[..., None]
            along = scale * np.vecdot(move, direction)[..., None]
            direction -= along * change
            pairs.append((move, change, scale, along))
        direction = (
            direction
            @ (self.inverse if len(active) == len(self.at) else self.inverse[active])
            / self.size
        )
        for move, change, scale, along in reversed(pairs):
            direction += (along - scale * np.vecdot(change, direction)[..., None]) * move
        return direction


def _penalised(at: Floats, terms: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    return terms[..., :-1] + penalty * at, terms[..., -1] + np.vecdot(penalty * at, at) / 2


def _sum_terms(
    survey: Survey,
    campaigns: Positions,
    rates: Floats,
    coefficients: Floats,
    uses: NDArray[np.bool_],
    rows: Rows,
) -> Floats:
    """Sums of probability times design row, and of log(1 + odds), over the sampled rows and the exposed ones."""
    count, models, width = coefficients.shape
    sums = np.zeros((count, models, width + 1))
    for fold, used in zip(rows.split(survey), uses.T, strict=True):
        design = fold.design[:, :-1]
        for rate in np.unique(rates):
            sampled = int(np.searchsorted(fold.draw, rate))
            alike = np.flatnonzero(rates == rate)
            for block in np.array_split(alike, -(-len(alike) // CHUNK_CAMPAIGNS)):
                cells = np.ix_(block, used)
                weights = coefficients[cells].reshape(-1, width)
                found = np.zeros((len(weights), width + 1))
                for start in range(0, sampled, CHUNK_ROWS):
                    chunk = design[start : min(start + CHUNK_ROWS, sampled)]
                    chances = weights @ chunk.T
                    found[:, -1] += to_probabilities(chances)
                    found[:, :-1] += chances @ chunk
                found = found.reshape(len(block), -1, width + 1)
                if sampled < len(design):
                    own = campaigns[block]
                    listed, bounds = fold.exposures.indices, fold.exposures.indptr
                    add_listed_rows(
                        fold.design, listed, bounds, own, sampled, coefficients[cells], found
                    )
                sums[cells] += found
    return sums


def _sum_hessians(
    survey: Survey, campaigns: Positions, rates: Floats, coefficients: Floats, rows: Rows
) -> Floats:
    """Each campaign's Hessian of the loss, over the same rows as `_sum_terms`."""
    hessians = np.zeros((*coefficients.shape, coefficients.shape[1]))
    for fold in rows.split(survey):
        listed, bounds = fold.exposures.indices, fold.exposures.indptr
        for out, campaign, rate, weights in zip(
            hessians, campaigns, rates, coefficients, strict=True
        ):
            sampled, own = (
                np.searchsorted(fold.draw, rate),
                listed[bounds[campaign] : bounds[campaign + 1]],
            )
            used = np.concatenate([np.arange(sampled), own[own >= sampled]])
            for start in range(0, len(used), HESSIAN_ROWS):
                chunk = fold.design.take(used[start : start + HESSIAN_ROWS], axis=0)[:, :-1]
                chances = chunk @ weights
                to_probabilities(chances[None])
                chunk *= np.sqrt(chances * (1 - chances))[:, None]
                out += chunk.T @ chunk
    return hessians
