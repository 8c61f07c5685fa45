"""How much evidence counts as it ages: the window and the half-life of `[evidence]`."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Recency:
    """The rule for old evidence. By default all of it counts in full, for ever.

    Each method takes ages in weeks, as a number, an array or a series, and answers in that form.
    Evidence of the present round has age 0.

    Attributes:
        window: Only this many latest weeks count.
        half_life: Weights halve every this many weeks.
    """

    window: int | None = None
    half_life: float | None = None

    def keeps(self, age: Any) -> Any:
        """Whether evidence of this age is inside the window."""
        return age < (self.window or math.inf)

    def halvings(self, age: Any) -> Any:
        """How many times the weight of evidence of this age has halved."""
        return age / (self.half_life or math.inf)

    def weight(self, age: Any) -> Any:
        """The weight of evidence of this age, against 1 for the newest."""
        return 0.5 ** self.halvings(age)
