"""Passes over long stretches of weeks in which no source has rows."""

from dataclasses import dataclass

from liftloop.errors import LiftloopError
from liftloop.flows.walk import Walk
from liftloop.schemas.rounds import shift_round
from liftloop.tasks.engine.opening import read_sources
from liftloop.tasks.engine.state import find_output
from liftloop.tasks.ingest.arrival import RoundInputs, choose_inputs, standing_sources
from liftloop.warehouse.store import Store

_LONG_GAP = 5  # weeks. A shorter gap has its rounds, as weekly runs would have made them
# A round that wrote one of these has left work for the next, whether or not that has rows.
_PENDING_OUTPUTS = ("assigned_parts", "read_waves", "enrolment", "linked_tests")


@dataclass
class Gaps:
    """Says, for each round of a walk in turn, whether it needs no run.

    Attributes:
        walk: The walk.
        store: Where a look at later weeks puts their rows.
        keeps_range: Whether the user named both ends of the range, and so gets all its rounds.
        is_long: Whether the gap that the walk is in is long, or None if it is in none.
    """

    walk: Walk
    store: Store
    keeps_range: bool
    is_long: bool | None = None

    def passes_over(self, round_id: str, inputs: RoundInputs) -> bool:
        """Whether a round lies in a long gap, and is neither stored, the first, nor the last."""
        if not self._is_empty(inputs):
            self.is_long = None
            return False
        walk = self.walk
        is_needed = round_id == walk.last or round_id in walk.ledger.current() or not walk.earlier
        if is_needed or (self.keeps_range and walk.was_asked_for(round_id)):
            return False
        if self.is_long is None:
            later = (shift_round(round_id, weeks) for weeks in range(1, _LONG_GAP))
            self.is_long = all(self._will_be_empty(week) for week in later)
        stages = walk.earlier[-1].stages
        return self.is_long and not any(find_output(stages, name) for name in _PENDING_OUTPUTS)

    def _will_be_empty(self, round_id: str) -> bool:
        walk = self.walk
        if round_id > walk.final:
            return False
        try:
            arrivals = read_sources(walk.config, round_id, self.store, walk.earlier)
            inputs = choose_inputs(walk.config, round_id, arrivals, {}, forget_missing=False)
        except LiftloopError:
            return False  # the round itself will say why
        return self._is_empty(inputs)

    def _is_empty(self, inputs: RoundInputs) -> bool:
        standing = standing_sources(self.walk.config)
        return not any(rows.rows for name, rows in inputs.slices.items() if name not in standing)
