"""Why a row is quarantined, and what to do about it."""

from typing import Literal, NamedTuple


class Reason(NamedTuple):
    """A value of `quarantine.reason`.

    Attributes:
        severity: A `bad` row counts toward `[validation] max_bad_share`, an `expected` one does not, and a single
            `fatal` one stops the round.
    """

    meaning: str
    advice: str
    severity: Literal["bad", "expected", "fatal"] = "bad"


_SET_MISSING_OUTCOME = (
    'Set missing_outcome = "zero" if it means no purchase, or "drop" if the outcome is unknown.'
)

REASONS = {
    "unreadable": Reason(
        "A cell cannot be read as its column's type.",
        "Correct the cell. If it is a code for no value, list it under the source's `missing`.",
    ),
    "missing_value": Reason(
        "A cell that must have a value is empty.", "Fill it in, or remove the row."
    ),
    "not_finite": Reason(
        "A number is infinite, or too large to compute with.", "Correct the value."
    ),
    "negative": Reason("A weight, cost or spend is negative or infinite.", "Correct the value."),
    "ends_before_start": Reason("A campaign ends before it starts.", "Correct its dates."),
    "impossible_probability": Reason(
        "A chance of treatment is not above 0 and below 1.",
        "Write 80% as 0.8, and remove units that could only be in one arm.",
    ),
    "unknown_campaign": Reason(
        "The campaign is not in [campaigns].", "Add it there, or correct its id."
    ),
    "unknown_arm": Reason(
        "The arm is neither the control nor the campaign's treated arm.",
        "Correct the label, or list all treated labels in `treated`.",
    ),
    "both_arms": Reason(
        "The unit has rows in more than one arm of a test.",
        "Keep only the arm to which it was first assigned.",
    ),
    "split_cluster": Reason(
        "The cluster has units in more than one arm.",
        "Name as `cluster` only what was assigned as a whole.",
    ),
    "conflicting_rows": Reason(
        "The unit has several rows in the round, and they differ.",
        "Give each unit one row a week (in each test), with its outcome summed.",
    ),
    "conflicting_campaign": Reason(
        "The campaign has several rows, and they differ.",
        "Keep one. In [estimates], choose with `where`, or add a column to `campaign`.",
    ),
    "duplicate": Reason(
        "The row repeats another exactly. One of them is used.",
        "Remove the repeats, or the file that holds them.",
    ),
    "missing_exposure": Reason(
        "A 0/1 exposure cell is empty.",
        'Fill it in. If empty means not exposed, set missing_exposure = "zero".',
    ),
    "missing_outcome": Reason("The outcome in the logs is empty.", _SET_MISSING_OUTCOME),
    "undecided_outcome": Reason(
        "An outcome in a test is empty, and what that means cannot be guessed.",
        _SET_MISSING_OUTCOME,
        "fatal",
    ),
    "unknown_unit": Reason(
        "The exposed unit has no row in the round's logs.",
        "Give the logs a row for every unit, also those that bought nothing, with ids spelled the same way.",
    ),
    "impossible_estimate": Reason(
        "A standard error is not above 0, an interval is empty or misses its estimate, or a lift is -100% or less.",
        "Correct the values, and list an interval's lower limit first.",
    ),
    "dropped_outcome": Reason(
        'The outcome is empty, and missing_outcome is "drop".', "Nothing.", "expected"
    ),
    "unit_quarantined": Reason(
        "The exposed unit's row in the logs is quarantined.", "Correct that row.", "expected"
    ),
    "unused_control": Reason(
        "No campaign has treated units to compare with this control.", "Nothing.", "expected"
    ),
    "no_estimate": Reason(
        "The row has no estimate together with its uncertainty.",
        "Fill it in once it is known.",
        "expected",
    ),
    "superseded": Reason(
        "A later cumulative row has the same campaign and date.", "Nothing.", "expected"
    ),
}
