"""The design and assignment of planned tests, and the checks on their results."""

from liftloop.schemas.catalog.entries import Explanation, Table

TABLES = (
    Table(
        "designs",
        "The design of a planned test, and what it can detect.",
        {
            "campaign_id": ("text", "The campaign."),
            "units": ("int", "The planned size."),
            "detectable_effect": (
                "float",
                "The smallest effect that this test alone finds with 80% power at the 5% level; null if unknown.",
            ),
            "holdout_share": ("float", "The expected share of units held out."),
            "pilot": (
                "text",
                "Whose experiments the tree was learnt from: `own`, `others` or `none`.",
            ),
            "pilot_rows": ("int", "How many rows it was learnt from."),
            "depth": ("int", "The levels of splits that set treated shares."),
            "strata": ("int", "The number of strata."),
            "variance_saved": (
                "float",
                "The cross-validated share of variance saved against no tree.",
            ),
        },
    ),
    Table(
        "strata",
        "One stratum of a planned test.",
        {
            "campaign_id": ("text", "The campaign."),
            "stratum": ("text", "Its number in the tree, from 1."),
            "leaf": ("int", "Strata of one leaf have the same treated share."),
            "subgroup": ("text", "The subgroup of `[design] subgroups` that it lies in, or `all`."),
            "treated_share": ("float", "The share to treat."),
            "pilot_share": ("float", "Its share of the pilot's rows; null without a pilot."),
            "rule": ("text", "Who is in it, in words."),
        },
    ),
    Table(
        "trees",
        "A planned test's tree, for other systems to use.",
        {
            "campaign_id": ("text", "The campaign."),
            "json": ("text", "The tree as JSON."),
            "stratum_sql": ("text", "A SQL `CASE` expression for a unit's stratum."),
            "treated_share_sql": ("text", "The same for its treated share."),
        },
    ),
    Table(
        "assignments",
        "A unit's arm in a test issued by the round.",
        {
            "campaign_id": ("text", "The campaign."),
            "unit_id": ("text", "The unit. It is in at most one test of the round."),
            "stratum": ("text", "Its stratum, as in `strata`."),
            "probability": ("float", "Its chance of being treated."),
            "treated": ("bool", "Whether it gets the campaign. If not, it is held out."),
        },
        unit_level=True,
    ),
    Table(
        "subgroup_effects",
        "A campaign's effect in one subgroup of `[design] subgroups`, from the round's results of assigned tests.",
        {
            "campaign_id": ("text", "The campaign."),
            "subgroup": ("text", "The subgroup, in words."),
            "units": ("int", "Its units."),
            "estimate": ("float", "The stratified difference in means."),
            "se": ("float", "Its standard error."),
            "ci_low": ("float", "The lower limit of its 95% interval."),
            "ci_high": ("float", "The upper limit."),
            "status": ("text", "`ok`, or the reason not to trust the number."),
        },
    ),
)

CHECKS = {
    "audience_size": Explanation(
        "The audience has fewer free units than the plan needs, so every test was scaled down or left unassigned.",
        "Supply a larger audience, or lower `tests` or `units_per_test` in `[plan]`.",
    ),
    "assignment_followed": Explanation(
        "A campaign's results show no link to the arms that were issued, so they were read as a test of your own.",
        "If they should match, compare their unit ids with `assignments` (look for lost leading zeros) and distrust "
        "the effect until they do. If you randomise yourself, set `assign = false` in `[design]`.",
    ),
    "assignment_crossover": Explanation(
        "Some units came back in another arm than they were assigned. They count in the assigned arm, which keeps "
        "the comparison fair but measures the effect of assignment, nearer zero than that of the campaign.",
        "Find out why the ad server departed from the list. Give `exposed` to get the effect on those who saw it.",
    ),
    "assignment_returned": Explanation(
        "Some assigned units have no result.",
        'Set `missing_outcome` in `[experiments]`: "zero" if no row means no purchase, "drop" if results get lost. '
        "Once it is set, only check that the count is what you expect: a file cut short looks the same.",
    ),
    "assignment_unassigned": Explanation(
        "Some results are for units that were not assigned to the test. Their chance of treatment is unknown, so "
        "they were left out.",
        "Deliver only the assigned units, or record a separate test under its own campaign id.",
    ),
    "assignment_sample_ratio": Explanation(
        "The arms are not comparable: one lost more of its assigned units than chance explains, or the results match "
        "no issued list and their treated share depends on the covariates.",
        'Deliver every result under the issued unit id, or set `missing_outcome = "zero"` if no row means no purchase.',
    ),
}
