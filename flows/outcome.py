"""What a command says of each round that it looked at."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundOutcome:
    """What happened to one round, or in a dry run what would.

    Attributes:
        round_id: The round.
        run_id: Its current version. None if a dry run finds that it has none.
        action: `computed`, `restated` or `unchanged`; in a dry run also `waiting`.
        reasons: Why it was computed or restated.
        stages: The stages that were computed and not reused.
    """

    round_id: str
    run_id: str | None
    action: str
    reasons: tuple[str, ...] = ()
    stages: tuple[str, ...] = ()
