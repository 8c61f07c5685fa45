"""Greedy picks by one strategy's scores."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.special import ndtri

from liftloop.methods.arguments import require_one_of
from liftloop.methods.arrays import Flags, Floats, Hashes
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.seeds import hash_ids
from liftloop.methods.selection.paper import DOptimalScorer, thompson, ucb
from liftloop.methods.selection.scoring import CampaignScorer, FixedScorer
from liftloop.methods.selection.value import ValueScorer
from liftloop.methods.selection.variances import unit_variances

Strategy = Literal["value", "thompson", "ucb", "d-optimal", "random"]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)

TIE = 1e-7  # scores this close, in proportion, are equal, so that rounding never decides a pick

_BITS_PER_DRAW = 21  # so that a 64-bit hash gives three draws
_MIN_PRICE = 1e-9  # of the dearest test's; a free test's gain is divided by it


class Picks(NamedTuple):
    """The positions of the picked campaigns, in order, and the sum of their scores."""

    rows: list[int]
    total_score: float


class Chooser:
    """One round's strategy, with its random draws fixed by the seed and the campaign ids.

    Attributes:
        evidence: The evidence so far.
        strategy: One of `STRATEGIES`.
        variances: What is known of each campaign's unit variance.
        spreads_tests: Whether tests are spread over the attributes, by a D-optimal design.
    """

    def __init__(
        self, evidence: Evidence, strategy: str, units: int, seed: int, fused: Fused | None = None
    ) -> None:
        """Prepares to pick tests of `units` each. Only the strategy `value` needs `fused`."""
        require_one_of("strategy", strategy, STRATEGIES)
        self.evidence = evidence
        self.strategy = strategy
        self.variances = unit_variances(evidence, units)
        self._units = units
        self._fused = fused

        hashes = hash_ids(evidence.campaigns.array, seed)
        self._tie_breaks = _uniform_draws(hashes, 0)
        self._draws = _uniform_draws(hashes, 1)
        self._further_draws = _uniform_draws(hashes, 2)

        # The paper's criterion needs a fitted regression. Until there is one, tests are spread.
        awaits_regression = (
            strategy in ("thompson", "ucb")
            and evidence.observed.any()
            and not evidence.paired.any()
        )
        self.spreads_tests = strategy == "d-optimal" or awaits_regression

    def pick(
        self,
        allowed: Flags,
        tests: float,
        budget: float,
        cost: Floats,
        committed: Sequence[int] = (),
        per_cost: bool = True,
    ) -> Picks:
        """Picks the best campaign again and again, until a limit is reached.

        Args:
            allowed: The campaigns that may be picked.
            tests: The most picks; may be infinite.
            budget: The most that they may cost together; may be infinite.
            cost: The cost of each campaign's test.
            committed: The positions of campaigns whose tests are counted on already.
            per_cost: Whether to rank by score per cost. The strategy `random` never does.
        """
        scorer = self._scorer()
        for row in committed:
            scorer.take(row)
        price: Floats | float = 1.0
        if per_cost and self.strategy != "random":
            price = np.maximum(cost / (cost.max() or 1.0), _MIN_PRICE)

        allowed = allowed.copy()
        rows: list[int] = []
        total_score = 0.0
        while len(rows) < tests:
            candidates = np.flatnonzero(allowed & (cost <= budget))
            if not candidates.size:
                break
            scores = scorer.scores()
            # A higher price must make a negative score worse too.
            worth = np.where(scores > 0, scores / price, scores * price)[candidates]
            tied = candidates[worth >= worth.max() - TIE * abs(worth.max())]
            row = int(tied[np.argmax(self._tie_breaks[tied])])
            rows.append(row)
            total_score += scores[row]
            budget -= cost[row]
            allowed[row] = False
            scorer.take(row)
        return Picks(rows=rows, total_score=total_score)

    def _scorer(self) -> CampaignScorer:
        """The strategy's scorer before any pick."""
        if self.strategy == "random":
            return FixedScorer(self._draws)
        if self.spreads_tests:
            return DOptimalScorer(self.evidence, self._draws)
        if self.strategy == "thompson":
            return thompson(
                self.evidence, self.variances, self._units, self._draws, self._further_draws
            )
        if self.strategy == "ucb":
            return ucb(self.evidence, self.variances, self._units)
        assert self._fused is not None
        drawn = self.variances.expected * np.exp(self.variances.log_sd * ndtri(self._draws))
        return ValueScorer(self._fused, drawn / self._units)


def _uniform_draws(hashes: Hashes, number: int) -> Floats:
    """Draw `number` (0, 1 or 2) of each hash, strictly between 0 and 1."""
    levels = 2**_BITS_PER_DRAW
    bits = (hashes >> np.uint64(number * _BITS_PER_DRAW)) & np.uint64(levels - 1)
    return np.asarray((bits + 0.5) / levels)
