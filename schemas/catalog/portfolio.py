"""What is published of campaigns taken together."""

from liftloop.schemas.catalog.entries import Table, TableColumn

TABLES = (
    Table(
        name="portfolio",
        about="The sum of `returns` over all campaigns, or over those with one attribute's value.",
        columns={
            "attribute": TableColumn("text", "The attribute; null for all campaigns."),
            "segment": TableColumn("text", "Its value, or `all`."),
            "measure": TableColumn(
                "text",
                "`incremental_total`, or `return_on_ad_spend` over the campaigns with a spend. "
                "With `[platform]`, also `incrementality_factor`.",
            ),
            "estimate": TableColumn("float", "The measure."),
            "ci_low": TableColumn(
                "float", "The lower limit of its 95% interval, which allows for shared errors."
            ),
            "ci_high": TableColumn("float", "The upper limit."),
            "campaigns": TableColumn("int", "How many campaigns are in the sum."),
            "status": TableColumn(
                "text",
                "`ok`, unless campaigns with a status have 5% of the exposed units, the spend or "
                "the increments. It is then the status of the largest part.",
            ),
            "claimed": TableColumn(
                "float",
                "The measure by the logs alone: their effect on the exposed, for the same exposed "
                "units and weeks. It leaves out campaigns whose logs are absent or have a status.",
            ),
            "estimate_where_claimed": TableColumn(
                "float", "`estimate` for just the campaigns in `claimed`, to compare it with."
            ),
            "campaigns_claimed": TableColumn("int", "How many campaigns those are."),
        },
    ),
)
