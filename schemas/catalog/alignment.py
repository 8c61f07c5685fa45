"""What is said when a test and the logs do not measure the same thing."""

from liftloop.schemas.catalog.entries import Explanation
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

STATUSES: dict[Status, Explanation] = {
    "different_scale": Explanation(
        meaning="The test's holdout spent far more or less in a week than the logs' units.",
        advice="Say what a row covers with `[experiments] weeks`, `window_days` or `entered`.",
    ),
    "different_people": Explanation(
        meaning="The test's units are unlike those of the logs.",
        advice="Give `[experiments] unit` the same ids as the logs.",
    ),
    "different_period": Explanation(
        meaning="The logs do not cover the weeks of the test.",
        advice="Deliver the logs of those weeks.",
    ),
    "unknown_reach": Explanation(
        meaning="The effect is per assigned unit, and how many of those saw it is unknown.",
        advice="Set `[experiments] exposed` or `reach`.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "like_for_like": Explanation(
        meaning="A campaign's test and logs describe different people, periods or scales.",
        advice="The detail says what was seen, and which key would settle it.",
    ),
}
