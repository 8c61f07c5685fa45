"""What is published of ad platforms' own reports."""

from liftloop.schemas.catalog.entries import Table, TableColumn

TABLES = (
    Table(
        name="platform_reports",
        about=(
            "What a platform reports for a campaign and a period, its ads and segments summed. No "
            "day of a campaign is in two rows."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "platform": TableColumn("text", "The platform's name."),
            "first_day": TableColumn("text", "The period's first day, as in `2026-01-31`."),
            "last_day": TableColumn("text", "Its last day, which is included."),
            "spend": TableColumn("float", "The ad spend."),
            "attributed": TableColumn("float", "The conversions, or their value, that it claims."),
            "conversions": TableColumn("float", "The number of those conversions, if known."),
            "currency": TableColumn("text", "The currency, if the report names it."),
        },
    ),
)
