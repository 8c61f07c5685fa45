"""L-BFGS with backtracking, for many ridge-penalised losses that are evaluated together.

A point has the shape (campaigns, models, width). Its *terms* have the shape (campaigns, models,
width + 1): the gradient of the unpenalised loss, and in the last column that loss itself.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats, ratio

MEMORY = 8  # how many of its latest steps a search remembers
REFRESH_PASSES = 3  # passes between exact Hessians
BEST_CONTRACTION = 0.02  # no step is expected to leave less than this share of the decrement

_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule: the share of the promised fall that a step must bring
_BACKTRACK = 3  # a refused step is divided by this
_ROUNDING_SLACK = 1e-10  # the share of the loss by which a step may miss that rule
_GUESS_SLACK = 0.05  # the same, where the loss that it is compared with is a guess
_MIN_CURVATURE = 1e-300  # a remembered step with less is ignored, as its inverse could overflow

# Takes the positions of some campaigns and their points.
Evaluator = Callable[[Codes, Floats], Floats]


class Penalised(NamedTuple):
    """The gradient and the value of a loss, with the penalty added."""

    gradient: Floats
    loss: Floats


def penalise(point: Floats, terms: Floats, penalty: Floats) -> Penalised:
    """Adds the ridge penalty, half of `penalty` times each squared coefficient, to the terms."""
    return Penalised(
        gradient=terms[..., :-1] + penalty * point,
        loss=terms[..., -1] + np.vecdot(penalty * point, point) / 2,
    )


class _Correction(NamedTuple):
    """What the first loop of the two-loop recursion hands to the second, for one past step."""

    move: Floats
    gradient_change: Floats
    inverse_curvature: Floats
    projection: Floats


class LbfgsSearch:
    """Searches for the minimum of every model of every campaign, one evaluation at a time.

    Args:
        point: Where to start. It is updated in place, and is the attribute `point`.
        terms: The terms at that point.
        penalty: Each coefficient's ridge penalty.
        inverse_hessian: Shape (campaigns, width, width): the preconditioner, as for all rows.
            Exact Hessians overwrite it.
        row_share: The share of the rows that each model is fitted to.
        earlier: A search on all rows, whose knowledge of the curvature is inherited.

    Attributes:
        point: The best point so far.
        step: The full step that would be tried next.
    """

    def __init__(
        self,
        point: Floats,
        terms: Floats,
        penalty: Floats,
        inverse_hessian: Floats,
        *,
        row_share: float,
        earlier: Self | None = None,
    ) -> None:
        self.point = point
        self._penalty = penalty
        self._inverse_hessian = inverse_hessian
        self._row_share = row_share
        self._gradient, self._loss = penalise(point, terms, penalty)
        # Each model's latest steps, in a ring of slots, and how many it has ever put there.
        self._moves = np.zeros((MEMORY, *point.shape))
        self._gradient_changes = np.zeros((MEMORY, *point.shape))
        self._remembered = np.zeros(self._loss.shape, int)
        if earlier is not None:
            self._moves[:] = earlier._moves
            self._gradient_changes[:] = row_share * earlier._gradient_changes
            self._remembered[:] = earlier._remembered
        self.step = self._direction(np.arange(len(point)))

    def run(
        self,
        evaluate: Evaluator,
        tolerance: float,
        max_passes: int,
        *,
        finished: Codes | None = None,
        exact_inverse_hessian: Evaluator | None = None,
        start_is_guessed: bool = False,
    ) -> Flags:
        """Steps each campaign until its next step should bring it within the tolerance.

        Args:
            evaluate: Gives the terms, in one pass over the rows.
            tolerance: The Newton decrement to get below.
            max_passes: The most calls of `evaluate`.
            finished: Campaigns that are known to be there. Every other gets at least one pass.
            exact_inverse_hessian: Gives a new preconditioner, every `REFRESH_PASSES` passes.
            start_is_guessed: Whether the terms at the start are a guess. The first step is then
                taken on trust.

        Returns:
            Whether each campaign got there.
        """
        campaigns = np.arange(len(self.point))
        active = campaigns if finished is None else np.delete(campaigns, finished)
        step_size = np.ones(self._loss.shape)
        for passes in range(max_passes):
            if len(active) == 0:
                break
            if exact_inverse_hessian and passes > 0 and passes % REFRESH_PASSES == 0:
                self._restart(active, exact_inverse_hessian(active, self.point[active]))
            before = self._decrement(active)
            move = step_size[active, :, None] * self.step[active]
            on_trust = start_is_guessed and passes == 0
            accepted = self._try_move(evaluate, active, move, on_trust=on_trust)
            step_size[active] = np.where(accepted, 1, step_size[active] / _BACKTRACK)
            self.step[active] = self._direction(active)

            after = self._decrement(active)
            contraction = np.clip(ratio(after, before, 1.0), BEST_CONTRACTION, 1)
            expected_next = after * contraction
            active = active[(expected_next > tolerance).any(axis=1)]
        return ~np.isin(campaigns, active)

    def probe(self, evaluate: Evaluator, campaigns: Codes, model: int, tolerance: float) -> Codes:
        """Finds the campaigns whose next step should bring every model within the tolerance.

        It tries the step of one model, and expects the others' to leave the same share of their
        decrement. Nothing moves.

        Args:
            evaluate: Gives the terms of that model alone.
            campaigns: The campaigns to try.
            model: Which model.
            tolerance: The Newton decrement to get below.
        """
        if len(campaigns) == 0:
            return campaigns
        own = np.ix_(campaigns, np.array([model]))
        candidate = self.point[own] + self.step[own]
        gradient, _ = penalise(candidate, evaluate(campaigns, candidate), self._penalty[own])
        after = np.vecdot(gradient @ self._inverse_hessian[campaigns], gradient) / self._row_share
        before = self._decrement(campaigns)
        expected = ratio(after[:, 0] * before.max(axis=1), before[:, model], np.inf)
        return campaigns[expected <= tolerance]

    def _restart(self, active: Codes, inverse_hessian: Floats) -> None:
        """Forgets the past steps of some campaigns, in favour of a better preconditioner."""
        self._inverse_hessian[active] = inverse_hessian
        self._moves[:, active] = 0
        self._gradient_changes[:, active] = 0
        self._remembered[active] = 0
        self.step[active] = self._direction(active)

    def _try_move(
        self, evaluate: Evaluator, active: Codes, move: Floats, *, on_trust: bool
    ) -> Flags:
        """Moves those models whose loss falls enough, and says which they are."""
        candidate = self.point[active] + move
        gradient, loss = penalise(candidate, evaluate(active, candidate), self._penalty[active])
        required_change = _SUFFICIENT_DECREASE * np.vecdot(move, self._gradient[active])
        slack = (_GUESS_SLACK if on_trust else _ROUNDING_SLACK) * np.abs(self._loss[active])
        accepted = loss <= self._loss[active] + required_change + slack

        among_active, model = np.nonzero(accepted)
        campaign = active[among_active]
        if not on_trust:  # a change from a guessed gradient says nothing of the curvature
            slot = self._remembered[campaign, model] % MEMORY
            gradient_change = gradient[accepted] - self._gradient[campaign, model]
            self._moves[slot, campaign, model] = move[accepted]
            self._gradient_changes[slot, campaign, model] = gradient_change
            self._remembered[campaign, model] += 1
        self.point[campaign, model] = candidate[accepted]
        self._gradient[campaign, model] = gradient[accepted]
        self._loss[campaign, model] = loss[accepted]
        return accepted

    def _decrement(self, active: Codes) -> Floats:
        """The Newton decrement: twice the fall in the loss that the next step promises."""
        return -np.vecdot(self.step[active], self._gradient[active])

    def _direction(self, active: Codes) -> Floats:
        """The next step, by the two-loop recursion. Empty slots are zero and change nothing."""
        remembered = self._remembered[active]
        models = np.arange(self.point.shape[1])
        direction = -self._gradient[active]
        corrections = []
        for age in range(min(MEMORY, remembered.max())):  # the newest step first
            slot = (remembered - 1 - age) % MEMORY
            move = self._moves[slot, active[:, None], models]
            change = self._gradient_changes[slot, active[:, None], models]
            curvature = np.vecdot(move, change) - _MIN_CURVATURE
            inverse_curvature = ratio(np.ones(curvature.shape), curvature, 0.0)[..., None]
            projection = inverse_curvature * np.vecdot(move, direction)[..., None]
            direction -= projection * change
            corrections.append(
                _Correction(
                    move=move,
                    gradient_change=change,
                    inverse_curvature=inverse_curvature,
                    projection=projection,
                )
            )

        inverse_hessian = self._inverse_hessian
        if len(active) < len(self.point):  # indexing copies, so only when it is needed
            inverse_hessian = inverse_hessian[active]
        direction = direction @ inverse_hessian / self._row_share

        for past in reversed(corrections):
            overlap = np.vecdot(past.gradient_change, direction)[..., None]
            direction += (past.projection - past.inverse_curvature * overlap) * past.move
        return direction
