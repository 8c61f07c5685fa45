"""What tests and logs measured, and what is said when that is not the same thing."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="evidence",
        about="What a campaign's logs, or its tests, measured. `[estimates]` has no rows here.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "side": TableColumn("text", "`observational` or `experiment`."),
            "first_round": TableColumn("text", "No rows of an earlier round count."),
            "last_round": TableColumn("text", "The last round with rows."),
            "units": TableColumn("int", "The rows, over all those rounds."),
            "weeks": TableColumn("float", "The weeks of the campaign that a row covers."),
            "days": TableColumn("float", "The days for which a row's outcome was counted."),
            "per": TableColumn(
                "text",
                "Whom the effect is averaged over: the `exposed`, `all` units of the logs, or "
                "those `assigned` to treatment.",
            ),
            "reach": TableColumn(
                "float", "The share of the treated, or of the logs, who saw the campaign in a week."
            ),
            "reach_from": TableColumn(
                "text", "The key that gave it, `exposed` or `reach`, or else `logs`."
            ),
            "control_mean": TableColumn("float", "The outcome in 7 days without the campaign."),
            "status": TableColumn("text", "`ok`, or why this evidence is not fused."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "different_scale": Explanation(
        meaning=(
            "The test's mean outcome in 7 days is far from that of the logs in its weeks. Or a "
            "study counts conversions where the platform attributes their value, or the reverse."
        ),
        advice=(
            "Say what a row covers with `[experiments] weeks`, `window_days`, `until` or "
            "`entered`, and see that both sources count the same outcome."
        ),
    ),
    "different_people": Explanation(
        meaning=(
            "The test's units are unlike those of the logs, and unlike the exposed ones. Or the "
            "platform claims more than all of them bought."
        ),
        advice="Test a random sample of the campaign's audience, or narrow the logs to the test's.",
    ),
    "different_period": Explanation(
        meaning=(
            "The logs lack the test's weeks and have another mean outcome, or the test's effect "
            "fades as if its rows went on after the campaign. Or a platform's reports lack a "
            "study's days."
        ),
        advice="Deliver those logs or reports, or set `[experiments] weeks` to a column.",
    ),
    "unknown_reach": Explanation(
        meaning=(
            "The number rests on tests that do not say how many of the treated saw the campaign "
            "in a week. It is too low unless all did."
        ),
        advice="Set `[experiments] reach`, to 1 if all did, or `exposed` for weekly rows.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "like_for_like": Explanation(
        meaning="Tests and logs differ in people, period or scale, or the tests' reach is unknown.",
        advice="The detail says what was seen, and which key would settle it.",
    ),
}
