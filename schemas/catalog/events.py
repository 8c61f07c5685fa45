"""What is said about rows that are built from events."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="enrolment",
        about="How far a test that is built from events has come.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "units_counted": TableColumn("int", "Units that got a row in this round."),
            "units_bought": TableColumn("int", "Those of them with a purchase."),
            "units_set_aside": TableColumn(
                "int", "Units whose row was due and is in `quarantine`, as they changed arms."
            ),
            "units_waiting": TableColumn("int", "Units whose windows have not closed."),
            "waits_until": TableColumn("text", "The last day of the last of those windows."),
            "effect_per": TableColumn(
                "text", "`week`, or `test` where effects are over the test's whole length."
            ),
        },
    ),
)

_PAST_DIFFERS = Explanation(
    meaning=(
        "The arms differ in their events from before assignment. Either part of the effect is "
        "dated too early, or the arms were not drawn as the config says."
    ),
    advice=(
        "Date events by when they happened, not by their week or in another zone's days, and move "
        "`start` before every first assignment. Or name the `stratum` or `probability`."
    ),
)
_WEEKS_IN_DOUBT = Explanation(
    meaning=(
        "Each window counts as one week of the campaign, but its dates or its logs show otherwise. "
        "The effect per week, and any return on spend, would be off by that much."
    ),
    advice="Set `[experiments] weeks` to the time for which the campaign ran in a window.",
)

STATUSES: dict[Status, Explanation] = {
    "past_differs": _PAST_DIFFERS,
    "weeks_in_doubt": _WEEKS_IN_DOUBT,
    "withheld_from_buyers": Explanation(
        meaning=(
            "Hardly any exposed unit had bought earlier in the week, so the campaign seems to "
            "stop at a purchase. Its logs then make it look harmful."
        ),
        advice="Test the campaign.",
    ),
    "waiting": Explanation(
        meaning="No unit's window has closed yet, so the test has no result.",
        advice="Run the round in which it closes. The table `enrolment` gives the day.",
    ),
    "order_unknown": Explanation(
        meaning=(
            "Purchases pile up on the day or in the hour of the first exposure, and their times "
            "are too coarse to say which came first."
        ),
        advice="Give events and exposures their times, or test the campaign.",
    ),
    "partly_logged": Explanation(
        meaning=(
            "Over a tenth of the campaign's exposed units are not in the logs, so its total "
            "effect leaves them out while its spend does not."
        ),
        advice="The check `exposures_counted` says why. The effect per unit is of those counted.",
    ),
    "events_incomplete": Explanation(
        meaning=(
            "Over 5% of the days that the test counts have no events at all, though such days "
            "usually have many. Purchases are probably missing."
        ),
        advice="Deliver those days, or set `[experiments] until` to the last full day.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "past_is_alike": _PAST_DIFFERS,
    "weeks_fit_campaign": _WEEKS_IN_DOUBT,
    "events_complete": Explanation(
        meaning="Some days in a row have no events, though they had many a week before.",
        advice="Deliver those days. Until then the week has no built logs.",
    ),
    "events_have_units": Explanation(
        meaning="Over a tenth of the events name no unit, so effects leave that business out.",
        advice="Use an id that guests have too, above all if a campaign changes who signs in.",
    ),
    "event_conditions": Explanation(
        meaning="No event so far has a label that `where` asks for.",
        advice="Correct its spelling, unless such events are still to come.",
    ),
    "events_joined": Explanation(
        meaning="No assigned unit has an event, or some events spell their units' ids otherwise.",
        advice="Check that both tables spell ids the same way, and that their dates overlap.",
    ),
    "first_assignment": Explanation(
        meaning="Units that a test has already are assigned again, some to another arm.",
        advice="If this is a new test on the same people, give it a campaign id of its own.",
    ),
    "units_listed": Explanation(
        meaning=(
            "`[units]` lacks over 1% of a test's units. If it lists only those who bought, its "
            "covariates would give the outcome away, so the test does not use them."
        ),
        advice="List everyone who could be assigned.",
    ),
    "audience_covariates": Explanation(
        meaning=(
            "Tests have a covariate that `[units]` lacks, so designs and targeting treat it as "
            "unknown for everyone."
        ),
        advice="Move it to `[units]`, or give an `[audience]` that has it.",
    ),
    "exposures_counted": Explanation(
        meaning=(
            "Over a tenth of a campaign's exposed units do not count as exposed: they were "
            "unknown before the week, or were shown it because they had just bought."
        ),
        advice="List unknown units in `[units]`. An ad that follows purchases needs a test.",
    ),
    "exposure_timing": Explanation(
        meaning="Purchases may have come just before the exposures, or have prevented them.",
        advice="Give events and exposures exact times, or test the campaign.",
    ),
    "test_delivered": Explanation(
        meaning=(
            "The logs of an issued test's first week do not show its treated seeing the campaign "
            "more than its holdouts. It is taken not to have been run, and is not read."
        ),
        advice="Keep holdouts from the campaign, or set `[experiments] issued = false`.",
    ),
    "share_by_day": Explanation(
        meaning="The share treated changed from day to day, so arms are compared within days.",
        advice="Nothing, if the date is that of assignment.",
    ),
}
