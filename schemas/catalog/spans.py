"""What is said about how long a test ran and how long its units were followed."""

from liftloop.schemas.catalog.entries import Explanation
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

STATUSES: dict[Status, Explanation] = {
    "still_growing": Explanation(
        meaning="The arms still differed after the test had ended, so the effect is too low.",
        advice="Set `[experiments] window_days` to follow the units for longer.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "test_ended": Explanation(
        meaning="Results arrived for a test after its plan had ended it, and were left out.",
        advice="Set `[experiments] window_days` to count them.",
    ),
}
