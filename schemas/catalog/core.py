"""The tables that many stages write to."""

from liftloop.schemas.catalog.entries import Explanation, Table

TABLES = (
    Table(
        "effects",
        "A campaign's effect by one method, on all evidence up to the round.",
        {
            "campaign_id": ("text", "The campaign."),
            "method": (
                "text",
                "`fused` (the headline), `difference`, `adjusted`, `observational`, `shrinkage` or `latent`.",
            ),
            "estimate": (
                "float",
                "The effect per unit, in the outcome's units; `latent` is in log units.",
            ),
            "se": ("float", "Its standard error."),
            "ci_low": ("float", "The lower limit of its 95% interval."),
            "ci_high": ("float", "The upper limit."),
            "status": ("text", "`ok`, or the reason not to trust the number."),
        },
    ),
    Table(
        "checks",
        "One check of the data or of a method's assumptions.",
        {
            "campaign_id": ("text", "The campaign, or null for the whole round."),
            "name": ("text", "The check."),
            "passed": ("bool", "Whether it passed."),
            "detail": ("text", "What was seen."),
        },
    ),
)

STATUSES = {
    "ok": Explanation("Nothing was found against this number.", "Use it, with its interval.")
}

CHECKS = {
    "data_arrived": Explanation(
        "A source has no rows for this round, which therefore adds no evidence from it.",
        "If rows were expected, deliver them: the next run restates the round.",
    ),
}
