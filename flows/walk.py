"""The walk over a project's rounds. Each builds on the one before, so it starts at the first."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from liftloop.errors import ConfigError
from liftloop.flows.privacy.closed import require_open
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Manifest
from liftloop.schemas.rounds import round_range
from liftloop.warehouse.ledger import Ledger


@dataclass
class Walk:
    """Visits the rounds that a command may have to compute.

    Attributes:
        ledger: The project's runs.
        config: The project's settings.
        first: The first round that the user asked for.
        last: The last one.
        earlier: The run of each round passed so far. The caller appends those that it visits.
        has_pending_change: Set in a dry run once a round would change. Nothing is stored then, so
            the later rounds cannot see that for themselves.
    """

    ledger: Ledger
    config: Config
    first: str
    last: str
    earlier: list[Manifest] = field(default_factory=list)
    has_pending_change: bool = False

    @property
    def final(self) -> str:
        """The round at which the walk ends: the last one that was asked for or is stored."""
        return max([self.last, *self.ledger.current()])

    def rounds(self) -> Iterator[str]:
        """Every open round up to `last`, and each stored one after it that builds on a changed run.

        A closed round stands as it is, whatever has become of its sources.
        """
        require_open(self.ledger, self.last)
        start = self.config.project.start
        stored_rounds = self.ledger.current()
        if stored_rounds and min(stored_rounds) < start:
            raise ConfigError(
                f"[project] start is {start}, but rounds are stored from {min(stored_rounds)}. "
                "Set it back. To count only recent evidence, use [evidence] window; to start "
                "afresh, use a new project folder."
            )
        for round_id in round_range(start, self.final):
            stored = self.ledger.latest(round_id)
            if round_id <= self.ledger.removals.closed_through:
                self.earlier += [stored] if stored else []
            elif round_id > self.last and stored and self._builds_on_current_run(stored):
                self.earlier.append(stored)
            else:
                yield round_id

    def was_asked_for(self, round_id: str) -> bool:
        """Whether a round lies in the user's range, where `force` and its like apply."""
        return self.first <= round_id <= self.last

    def _builds_on_current_run(self, run: Manifest) -> bool:
        return not self.has_pending_change and run.previous_run == self.earlier[-1].run_id
