"""What is said about rows that are not one per unit and week."""

from liftloop.schemas.catalog.entries import Explanation
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

_BUYERS_LEFT_OUT = Explanation(
    meaning=(
        "Rows with enough of the outcome to move the effect were not used, such as those of "
        "repeat buyers."
    ),
    advice=(
        'If a unit\'s rows are orders or days, set `[experiments] repeated_rows = "sum"`. '
        "Otherwise correct the rows in `quarantine`."
    ),
)
_BUYERS_ONLY = Explanation(
    meaning="No unit has an outcome of 0, so only buyers seem to be compared.",
    advice=(
        "Give `[experiments] sizes`, the number of units in each arm. If every unit has its row, "
        'confirm it with `missing_outcome = "drop"`.'
    ),
)
_ROWS_ARE_TOTALS = Explanation(
    meaning="Each arm has one row a day, so the rows seem to be totals, and days count as units.",
    advice="Name as `[experiments] count` the column with each row's units, or else name `unit`.",
)
_CUMULATIVE_TOTALS = Explanation(
    meaning="The daily totals only ever rise, so they seem to count the same units again each day.",
    advice=(
        "Give each day's new units and their outcome, or the last day's row alone. If the test "
        "really grew like that, give one row a week for each arm."
    ),
)
_WEEKS_MISALIGNED = Explanation(
    meaning=(
        "Weekly rows are all dated on a day that does not start a round, so they may meet another "
        "week's exposures, tests and spend."
    ),
    advice=(
        "If their weeks start on that day, set `[project] week_starts` to it. If not, date them by "
        "their first day."
    ),
)

_NON_BUYERS_ONCE = Explanation(
    meaning=(
        "Only buyers have rows in more than one week, so who is in a week depends on who bought."
    ),
    advice=(
        "Remove `date` and set `weeks`, so that the whole test is one round. Or give its "
        "assignments as `[experiments]` and its orders as `[events]`."
    ),
)

_DATED_BY_PURCHASE = Explanation(
    meaning=(
        "Buying seems to move a unit's row to another week, so comparing arms within weeks hides "
        "the effect."
    ),
    advice="Name as `date` the day of assignment, or remove `date` so that the test is one round.",
)
_ROWS_REPEATED = Explanation(
    meaning=(
        "Some units were counted twice: daily rows have exact copies, or totals by segment come "
        "with a row for all segments."
    ),
    advice="Remove the copies, the part of a file that overlaps another, or the rows for all.",
)

STATUSES: dict[Status, Explanation] = {
    "dated_by_purchase": _DATED_BY_PURCHASE,
    "rows_repeated": _ROWS_REPEATED,
    "non_buyers_once": _NON_BUYERS_ONCE,
    "buyers_left_out": _BUYERS_LEFT_OUT,
    "buyers_only": _BUYERS_ONLY,
    "rows_are_totals": _ROWS_ARE_TOTALS,
    "cumulative_totals": _CUMULATIVE_TOTALS,
    "weeks_misaligned": _WEEKS_MISALIGNED,
    "share_changed": Explanation(
        meaning=(
            "The share treated changed during the test, and rows that are dated by purchases "
            "cannot be compared within days of assignment."
        ),
        advice=(
            "Name the day of assignment as `stratum`, give assignments with `[events]`, or give "
            "daily totals with `count`."
        ),
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "weeks_are_of_entry": _DATED_BY_PURCHASE,
    "rows_distinct": _ROWS_REPEATED,
    "non_buyers_each_week": _NON_BUYERS_ONCE,
    "buyers_kept": _BUYERS_LEFT_OUT,
    "non_buyers_present": _BUYERS_ONLY,
    "rows_are_units": _ROWS_ARE_TOTALS,
    "totals_per_day": _CUMULATIVE_TOTALS,
    "week_start": _WEEKS_MISALIGNED,
    "arm_sizes": Explanation(
        meaning="`sizes` has rows for a week without any buyer, which is left out.",
        advice="Deliver that week's orders. The next run restates the round.",
    ),
    "buyers_in_one_arm": Explanation(
        meaning=(
            "Some buyers are in several arms. `sizes` counts them in each, so they are kept in "
            "each, which tends to shrink the effect."
        ),
        advice="Keep each unit in one arm throughout a test.",
    ),
    "covariates_usable": Explanation(
        meaning=(
            "A covariate is not used, as it could give the outcome away: it is known only for "
            "buyers or totals, or it changes between a unit's rows."
        ),
        advice="Remove it from `covariates`, or give every unit its value from before assignment.",
    ),
}
