"""Counts what became of a source's rows."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from liftloop.schemas.manifest import Artifact
from liftloop.schemas.reasons import REASONS, ReasonName

EXAMPLES_PER_REASON = 3


class Example(NamedTuple):
    """A quarantined row, for messages. Examples sort by their place in the files."""

    file: str
    row: int
    detail: str


@dataclass
class Tally:
    """What became of a source's rows. The tallies of batches add up.

    Attributes:
        used: How many rows passed every rule.
        filtered: How many rows were not wanted, as by `where`, and so not judged.
        suite: The Great Expectations suite, as JSON.
        failures: How many rows failed each rule, by its position. A row can fail several.
        reasons: How many rows were quarantined for each reason. A row has one.
        examples: The first few rows of each reason.
        quarantine: The stored parts of the `quarantine` table.
    """

    used: int = 0
    filtered: int = 0
    suite: dict[str, Any] = field(default_factory=dict)
    failures: Counter[int] = field(default_factory=Counter)
    reasons: Counter[ReasonName] = field(default_factory=Counter)
    examples: dict[ReasonName, list[Example]] = field(default_factory=dict)
    quarantine: list[Artifact] = field(default_factory=list)

    @property
    def quarantined(self) -> int:
        """How many rows are in the quarantine."""
        return sum(part.rows for part in self.quarantine)

    @property
    def judged(self) -> int:
        """How many rows were either used or quarantined."""
        return self.used + self.quarantined

    @property
    def bad(self) -> int:
        """How many rows count toward `[validation] max_bad_share`."""
        return sum(self.bad_counts().values())

    @property
    def is_fatal(self) -> bool:
        """Whether one of the rows stops the round."""
        return any(REASONS[reason].severity == "fatal" for reason in self.reasons)

    def bad_counts(self) -> dict[ReasonName, int]:
        """The rows of each reason that is not an `expected` one, commonest first."""
        return {
            reason: count
            for reason, count in self.reasons.most_common()
            if REASONS[reason].severity != "expected"
        }

    def add(self, batch: "Tally") -> None:
        """Takes in another batch of the same source."""
        self.used += batch.used
        self.filtered += batch.filtered
        self.suite = self.suite or batch.suite
        self.failures += batch.failures
        self.reasons += batch.reasons
        self.quarantine += batch.quarantine
        for reason, examples in batch.examples.items():
            self.add_examples(reason, examples)

    def add_examples(self, reason: ReasonName, examples: list[Example]) -> None:
        """Keeps those of a reason's old and new examples that come first in the files."""
        candidates = self.examples.get(reason, []) + examples
        self.examples[reason] = sorted(candidates)[:EXAMPLES_PER_REASON]
