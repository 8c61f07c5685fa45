"""The tables that many stages write to."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="effects",
        about="A campaign's effect by one method, on all evidence up to the round.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "method": TableColumn(
                "text",
                "`fused` (the headline), `difference`, `adjusted`, `observational`, `shrinkage` "
                "or `latent`.",
            ),
            "estimate": TableColumn(
                "float",
                "The effect per unit and week, in the outcome's units; `latent` is in log units. "
                "With `[platform]` or studies' totals it is per unit of spend, but for the "
                "readouts of `[experiments]`.",
            ),
            "se": TableColumn("float", "Its standard error."),
            "ci_low": TableColumn("float", "The lower limit of its 95% interval."),
            "ci_high": TableColumn("float", "The upper limit."),
            "status": TableColumn("text", "`ok`, or the reason not to trust the number."),
        },
    ),
    Table(
        name="checks",
        about="One check of the data or of a method's assumptions.",
        columns={
            "campaign_id": TableColumn("text", "The campaign, or null for the whole round."),
            "name": TableColumn("text", "The check."),
            "passed": TableColumn("bool", "Whether it passed."),
            "detail": TableColumn("text", "What was seen."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "ok": Explanation(
        meaning="Nothing was found against this number.", advice="Use it, with its interval."
    )
}

CHECKS: dict[CheckName, Explanation] = {
    "data_arrived": Explanation(
        meaning="A source has no rows for this round, which therefore adds no evidence from it.",
        advice="If rows were expected, deliver them: the next run restates the round.",
    ),
}
