"""The design and assignment of planned tests, and the checks on their results."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName

TABLES = (
    Table(
        name="designs",
        about="The design of a planned test, and what it can detect.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "units": TableColumn("int", "The planned size."),
            "detectable_effect": TableColumn(
                "float",
                "The smallest effect per week that one row from each unit finds with 80% power at "
                "the 5% level; null if unknown.",
            ),
            "holdout_share": TableColumn("float", "The expected share of units held out."),
            "pilot": TableColumn(
                "text",
                "Whose experiments the tree was learnt from: `own`, `others` or `none`.",
            ),
            "pilot_rows": TableColumn("int", "How many rows it was learnt from."),
            "depth": TableColumn("int", "The levels of splits that set treated shares."),
            "strata": TableColumn("int", "The number of strata."),
            "variance_saved": TableColumn(
                "float",
                "The cross-validated share of variance saved against no tree.",
            ),
        },
    ),
    Table(
        name="strata",
        about="One stratum of a planned test.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "stratum": TableColumn("text", "Its number in the tree, from 1."),
            "leaf": TableColumn("int", "Strata of one leaf have the same treated share."),
            "subgroup": TableColumn(
                "text", "The subgroup of `[design] subgroups` that it lies in, or `all`."
            ),
            "treated_share": TableColumn("float", "The share to treat."),
            "pilot_share": TableColumn(
                "float", "Its share of the pilot's rows; null without a pilot."
            ),
            "rule": TableColumn("text", "Who is in it, in words."),
        },
    ),
    Table(
        name="trees",
        about="A planned test's tree, for other systems to use.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "json": TableColumn("text", "The tree as JSON."),
            "stratum_sql": TableColumn("text", "A SQL `CASE` expression for a unit's stratum."),
            "treated_share_sql": TableColumn("text", "The same for its treated share."),
        },
    ),
    Table(
        name="assignments",
        about="A unit's arm in a test issued by the round.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "unit_id": TableColumn("text", "The unit. It is in at most one test of the round."),
            "stratum": TableColumn("text", "Its stratum, as in `strata`."),
            "probability": TableColumn("float", "Its chance of being treated."),
            "treated": TableColumn("bool", "Whether it gets the campaign. If not, it is held out."),
        },
        unit_level=True,
    ),
    Table(
        name="subgroup_effects",
        about=(
            "A campaign's effect in one subgroup of `[design] subgroups`, from the round's "
            "results of assigned tests."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "subgroup": TableColumn("text", "The subgroup, in words."),
            "units": TableColumn("int", "Its units."),
            "estimate": TableColumn("float", "The stratified difference in means, per week."),
            "se": TableColumn("float", "Its standard error."),
            "ci_low": TableColumn("float", "The lower limit of its 95% interval."),
            "ci_high": TableColumn("float", "The upper limit."),
            "status": TableColumn("text", "`ok`, or the reason not to trust the number."),
        },
    ),
)

CHECKS: dict[CheckName, Explanation] = {
    "audience_size": Explanation(
        meaning=(
            "The audience has fewer free units than the plan needs, so every test was scaled down "
            "or left unassigned."
        ),
        advice="Supply a larger audience, or lower `tests` or `units_per_test` in `[plan]`.",
    ),
    "assignment_followed": Explanation(
        meaning=(
            "A campaign's results show no link to the arms that were issued, so they were read as "
            "a test of your own."
        ),
        advice=(
            "If they should match, compare their unit ids with `assignments` (look for lost "
            "leading zeros) and distrust the effect until they do. If you randomise yourself, set "
            "`assign = false` in `[design]`."
        ),
    ),
    "assignment_crossover": Explanation(
        meaning=(
            "Some units came back in another arm than they were assigned. They count in the "
            "assigned arm, which keeps the comparison fair but measures the effect of assignment, "
            "nearer zero than that of the campaign."
        ),
        advice=(
            "Find out why the ad server departed from the list. Give `exposed` to get the effect "
            "on those who saw it."
        ),
    ),
    "assignment_returned": Explanation(
        meaning="Some assigned units have no result.",
        advice=(
            'Set `missing_outcome` in `[experiments]`: "zero" if no row means no purchase, "drop" '
            "if results get lost. Once it is set, only check that the count is what you expect: a "
            "file cut short looks the same."
        ),
    ),
    "assignment_unassigned": Explanation(
        meaning=(
            "Some results are for units that were not assigned to the test. Their chance of "
            "treatment is unknown, so they were left out."
        ),
        advice=(
            "Deliver only the assigned units, or record a separate test under its own campaign id."
        ),
    ),
    "assignment_sample_ratio": Explanation(
        meaning=(
            "The arms are not comparable: one lost more of its assigned units than chance "
            "explains, or the results match no issued list and their treated share depends on the "
            "covariates."
        ),
        advice=(
            'Deliver every result under the issued unit id, or set `missing_outcome = "zero"` if '
            "no row means no purchase."
        ),
    ),
}
