"""Greedy picks by one strategy's scores."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtri

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Evidence, Mask
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.seeds import hash_ids
from liftloop.methods.selection.paper import Scores, Spread, thompson, ucb
from liftloop.methods.selection.value import Value
from liftloop.methods.selection.variances import Variances, unit_variances

Strategy = Literal["value", "thompson", "ucb", "d-optimal", "random"]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)

TIE = 1e-7  # scores this close are equal, so that rounding never decides a pick


class Chooser:
    """One round's strategy, with its random draws fixed by the seed and the campaign ids."""

    def __init__(
        self, evidence: Evidence, strategy: str, units: int, seed: int, fused: Fused | None = None
    ) -> None:
        if strategy not in STRATEGIES:
            raise ParameterError(
                f"Unknown strategy {strategy!r}.{did_you_mean(str(strategy), STRATEGIES)}"
            )
        self.evidence, self.strategy, self.units, self.fused = evidence, strategy, units, fused
        self.variances: Variances = unit_variances(evidence, units)
        hashes = hash_ids(evidence.campaigns.array, seed)
        self.chance = (
            np.array([(hashes >> np.uint64(bits)) & np.uint64(2**21 - 1) for bits in (0, 21, 42)])
            + 0.5
        ) / 2**21
        # The paper's criterion needs a fitted regression. Until there is one, tests are spread over the attributes.
        self.first_round = (
            strategy in ("thompson", "ucb")
            and evidence.observed.any()
            and not evidence.paired.any()
        )

    def scores(self) -> Scores:
        """The strategy's scores before any pick."""
        if self.strategy == "random":
            return Scores(self.chance[1])
        if self.strategy == "d-optimal" or self.first_round:
            return Spread(self.evidence, self.chance[1])
        if self.strategy == "thompson":
            return thompson(self.evidence, self.variances, self.units, self.chance[1:])
        if self.strategy == "ucb":
            return ucb(self.evidence, self.variances, self.units)
        assert self.fused is not None
        drawn = self.variances.expected * np.exp(self.variances.spread * ndtri(self.chance[1]))
        return Value(self.fused, drawn / self.units)

    def pick(
        self,
        allowed: Mask,
        tests: float,
        budget: float,
        cost: Floats,
        settled: Sequence[int] = (),
        per_cost: bool = True,
    ) -> tuple[list[int], float]:
        """Greedy picks and their total score, counting on tests of the campaigns in `settled`."""
        scores, allowed = self.scores(), allowed.copy()
        for row in settled:
            scores.take(row)
        price = (
            np.maximum(cost / (cost.max() or 1.0), 1e-9)
            if per_cost and self.strategy != "random"
            else 1.0
        )
        picks: list[int] = []
        total = 0.0
        while len(picks) < tests and (rows := np.flatnonzero(allowed & (cost <= budget))).size:
            gain = scores.scores()
            worth = np.where(gain > 0, gain / price, gain * price)[rows]
            tied = rows[worth >= worth.max() - TIE * abs(worth.max())]
            row = int(tied[np.argmax(self.chance[0, tied])])
            picks.append(row)
            total += gain[row]
            budget -= cost[row]
            allowed[row] = False
            scores.take(row)
        return picks, total
