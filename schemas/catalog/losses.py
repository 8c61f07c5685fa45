"""What is said about set-aside rows and covariates that could move an effect."""

from liftloop.schemas.catalog.entries import Explanation
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

_ROWS_LEFT_OUT = Explanation(
    meaning=(
        "Rows that were quarantined, or whose ids match no unit, hold enough of the outcome or "
        "differ enough between arms to move the effect."
    ),
    advice="Correct those rows. `liftloop check --bad-rows` lists the quarantined ones.",
)
_ADJUSTMENT_IN_DOUBT = Explanation(
    meaning=(
        "Adjusting for covariates changes the result by more than it can in a randomised test. "
        "Either one was measured after treatment, or the arms were not drawn as the config says."
    ),
    advice=(
        "Remove covariates from after assignment, and until then go by `difference`. If shares "
        "differed between groups, name the `stratum` or `probability`."
    ),
)

STATUSES: dict[Status, Explanation] = {
    "rows_left_out": _ROWS_LEFT_OUT,
    "adjustment_in_doubt": _ADJUSTMENT_IN_DOUBT,
}

CHECKS: dict[CheckName, Explanation] = {
    "losses_small": _ROWS_LEFT_OUT,
    "adjustment_agrees": _ADJUSTMENT_IN_DOUBT,
    "covariate_is_baseline": Explanation(
        meaning=(
            "A covariate gives the outcome away, so it was measured after treatment. Adjusting "
            "for it would erase the effect, and it is not used."
        ),
        advice="Remove it from `covariates`.",
    ),
}
