"""What every strategy offers to the greedy picks: a score for a test of each campaign."""

from typing import Protocol

from liftloop.methods.arrays import Floats


class CampaignScorer(Protocol):
    """Scores a test of each campaign, given the tests that are already counted on."""

    def scores(self) -> Floats:
        """How much a test of each campaign is worth."""

    def take(self, row: int) -> None:
        """Counts on a test of the campaign at this position."""


class FixedScorer:
    """Scores that no pick changes."""

    def __init__(self, scores: Floats) -> None:
        self._scores = scores

    def scores(self) -> Floats:
        """How much a test of each campaign is worth."""
        return self._scores

    def take(self, row: int) -> None:
        """Leaves the scores as they are."""
