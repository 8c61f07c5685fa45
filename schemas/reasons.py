"""Why a row is quarantined, and what to do about it."""

from typing import Literal, NamedTuple

ReasonName = Literal[
    "after_until",
    "before_entry",
    "both_arms",
    "conflicting_campaign",
    "conflicting_event",
    "conflicting_rows",
    "dropped_outcome",
    "duplicate",
    "ends_before_start",
    "impossible_estimate",
    "impossible_probability",
    "impossible_reach",
    "impossible_size",
    "impossible_total",
    "impossible_weeks",
    "later_assignment",
    "missing_exposure",
    "missing_outcome",
    "missing_value",
    "negative",
    "no_estimate",
    "no_unit",
    "not_finite",
    "outside_logs",
    "overlapping_periods",
    "repeated_event",
    "repeated_period",
    "split_cluster",
    "superseded",
    "undecided_outcome",
    "unit_quarantined",
    "unknown_arm",
    "unknown_campaign",
    "unknown_unit",
    "unreadable",
    "unused_control",
]


class Reason(NamedTuple):
    """What a value of `quarantine.reason` means.

    Attributes:
        meaning: What is wrong with the row.
        advice: What the user can do.
        severity: A `bad` row counts toward `[validation] max_bad_share`, an `expected` one does
            not, and a single `fatal` one stops the round.
    """

    meaning: str
    advice: str
    severity: Literal["bad", "expected", "fatal"] = "bad"


_SET_MISSING_OUTCOME = (
    'Set missing_outcome = "zero" if it means no purchase, or "drop" if the outcome is unknown.'
)

REASONS: dict[ReasonName, Reason] = {
    "unreadable": Reason(
        meaning="A cell cannot be read as its column's type.",
        advice=(
            "Correct the cell. If it is a code for no value, list it under the source's `missing`."
        ),
    ),
    "missing_value": Reason(
        meaning="A cell that must have a value is empty.", advice="Fill it in, or remove the row."
    ),
    "not_finite": Reason(
        meaning="A number is infinite, or too large to compute with.", advice="Correct the value."
    ),
    "negative": Reason(
        meaning="A weight, cost or spend is negative or infinite.", advice="Correct the value."
    ),
    "ends_before_start": Reason(
        meaning="A campaign ends before it starts.", advice="Correct its dates."
    ),
    "impossible_probability": Reason(
        meaning="A chance of treatment is not above 0 and below 1.",
        advice="Write 80% as 0.8, and remove units that could only be in one arm.",
    ),
    "impossible_weeks": Reason(
        meaning="A row's weeks are negative, over 520, or more than `window_days` holds.",
        advice="Give the weeks of the campaign that the row covers, such as 4, 0.5 or 0.",
    ),
    "impossible_reach": Reason(
        meaning="A reach is not between 0 and 1.", advice="Write 30% as 0.3."
    ),
    "impossible_size": Reason(
        meaning="A row of `sizes` does not give an arm and its whole number of units.",
        advice="Correct the row. Without it, its arm would seem smaller than it was.",
        severity="fatal",
    ),
    "impossible_total": Reason(
        meaning="The row cannot be the total of `count` units.",
        advice=(
            "Give whole numbers of units and of converters, who are at most the units. For any "
            "other outcome, such as revenue, give its total and name as `outcome_sd` the column "
            "with the standard deviation of one unit's."
        ),
        severity="fatal",
    ),
    "after_until": Reason(
        meaning="The row is dated after `until`, so it covers no time.",
        advice="Correct its date or `until`. If tests end on different days, use a `weeks` column.",
    ),
    "unknown_campaign": Reason(
        meaning="The campaign is not in [campaigns].", advice="Add it there, or correct its id."
    ),
    "unknown_arm": Reason(
        meaning="The arm is neither the control nor the campaign's treated arm.",
        advice="Correct the label, or list all treated labels in `treated`.",
    ),
    "both_arms": Reason(
        meaning="The unit has rows in more than one arm of a test.",
        advice="Keep only the arm to which it was first assigned.",
    ),
    "split_cluster": Reason(
        meaning="The cluster has units in more than one arm.",
        advice="Name as `cluster` only what was assigned as a whole.",
    ),
    "conflicting_rows": Reason(
        meaning="The unit has several rows in the round, and they differ.",
        advice=(
            "Give each unit one row a week (in each test), with its outcome summed. If the rows of "
            '[experiments] are orders or days, set repeated_rows = "sum" there.'
        ),
    ),
    "conflicting_campaign": Reason(
        meaning="The campaign has several rows, and they differ.",
        advice="Keep one. In [estimates], choose with `where`, or add a column to `campaign`.",
    ),
    "conflicting_event": Reason(
        meaning="An earlier event has the same id, and another unit or value. That one is used.",
        advice=(
            "If the rows are the lines of one order, name a column that differs between them as "
            "`id`, or leave `id` out."
        ),
    ),
    "repeated_period": Reason(
        meaning=(
            "A platform's file has several rows for a campaign and period, and no column shows "
            "them to be different ads or segments."
        ),
        advice=(
            "If they are two downloads, keep each in a file of its own. If they are to be added "
            'up, set repeated_rows = "sum".'
        ),
        severity="fatal",
    ),
    "overlapping_periods": Reason(
        meaning="Two periods of a campaign overlap, so some days would count twice.",
        advice=(
            "Download the report by day, or for periods that do not overlap. To drop the earlier "
            "period, remove its file and run `liftloop backfill --forget-missing`."
        ),
        severity="fatal",
    ),
    "duplicate": Reason(
        meaning="The row repeats another exactly. One of them is used.",
        advice='Nothing, unless they are separate orders: then set repeated_rows = "sum".',
        severity="expected",
    ),
    "missing_exposure": Reason(
        meaning="A 0/1 exposure cell is empty.",
        advice='Fill it in. If empty means not exposed, set missing_exposure = "zero".',
    ),
    "missing_outcome": Reason(
        meaning="The outcome in the logs is empty.", advice=_SET_MISSING_OUTCOME
    ),
    "undecided_outcome": Reason(
        meaning="An outcome in a test is empty, and what that means cannot be guessed.",
        advice=_SET_MISSING_OUTCOME,
        severity="fatal",
    ),
    "unknown_unit": Reason(
        meaning="The exposed unit has no row in the round's logs.",
        advice=(
            "Give the logs a row for every unit, also those that bought nothing, with ids spelled "
            "the same way."
        ),
    ),
    "impossible_estimate": Reason(
        meaning=(
            "A standard error is not above 0, an interval is empty or misses its estimate, or a "
            "lift is -100% or less."
        ),
        advice="Correct the values, and list an interval's lower limit first.",
    ),
    "dropped_outcome": Reason(
        meaning='The outcome is empty, and missing_outcome is "drop".',
        advice="Nothing.",
        severity="expected",
    ),
    "no_unit": Reason(
        meaning="The event names no unit, as a guest's order does, so it counts for nobody.",
        advice="Nothing, unless a campaign changes who signs in: then use an id that guests have.",
        severity="expected",
    ),
    "repeated_event": Reason(
        meaning="An earlier event has the same id, unit and value. It counts once.",
        advice="Nothing.",
        severity="expected",
    ),
    "later_assignment": Reason(
        meaning="The unit was assigned to this arm before, and counts from then.",
        advice="Nothing.",
        severity="expected",
    ),
    "outside_logs": Reason(
        meaning="The exposed unit was not known before the week, by [units] or by a purchase.",
        advice="If these are many, list them in [units], with ids spelled the same way.",
        severity="expected",
    ),
    "before_entry": Reason(
        meaning="The row is of a week before its unit entered the test.",
        advice="Nothing.",
        severity="expected",
    ),
    "unit_quarantined": Reason(
        meaning="The exposed unit's row in the logs is quarantined.",
        advice="Correct that row.",
        severity="expected",
    ),
    "unused_control": Reason(
        meaning="No campaign has treated units to compare with this control.",
        advice="Nothing.",
        severity="expected",
    ),
    "no_estimate": Reason(
        meaning="The row has no estimate together with its uncertainty.",
        advice="Fill it in once it is known.",
        severity="expected",
    ),
    "superseded": Reason(
        meaning="A later cumulative row has the same campaign and date.",
        advice="Nothing.",
        severity="expected",
    ),
}
