"""What is said about how long a test ran and how long its units were followed."""

from liftloop.schemas.catalog.entries import Explanation
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

STATUSES: dict[Status, Explanation] = {
    "still_growing": Explanation(
        meaning=(
            "The test's window is still open, or its arms still differed as it closed, so the "
            "effect is not complete. Tests that are too noisy to show this are judged together."
        ),
        advice=(
            "Wait for the follow-up, or lengthen `[experiments] window_days`. If the campaign in "
            "fact kept running in the same arms, say so in a `weeks` column, and raise `[plan] "
            "test_weeks`."
        ),
    ),
    "follow_up_alone": Explanation(
        meaning=(
            "Purchases after the campaign are counted without all the weeks that caused them: "
            "those were never delivered, or have left `[evidence] window`."
        ),
        advice="Check the `weeks` column, lengthen the window, or test again.",
    ),
    "without_follow_up": Explanation(
        meaning="This model reads only the campaign's own weeks, so it misses later purchases.",
        advice="Use `adjusted` or `fused`, or deliver one row per unit for its whole window.",
    ),
    "unequal_windows": Explanation(
        meaning="One arm's outcomes were counted for longer than the other's, far beyond chance.",
        advice=(
            "Give controls the weeks and dates that they would have had if treated. If the treated "
            "share changed as units entered, name a `stratum` or `probability`."
        ),
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "test_ended": Explanation(
        meaning=(
            "Results arrived for an issued test after its `[plan] test_weeks` and any "
            "`window_days` were over, and were left out."
        ),
        advice=(
            "To count late purchases, set `[experiments] window_days`. If you kept the campaign "
            "running in the same arms, say so in a `weeks` column, and raise `test_weeks` for "
            "later tests."
        ),
    ),
}
