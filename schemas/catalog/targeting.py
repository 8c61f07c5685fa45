"""What targeting and heterogeneity publish."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

Columns = dict[str, TableColumn]

# Groups of columns that several tables share.
_CAMPAIGN: Columns = {"campaign_id": TableColumn("text", "The campaign.")}
_INTERVAL: Columns = {
    "se": TableColumn("float", "Its standard error."),
    "ci_low": TableColumn("float", "The lower limit of its 95% interval."),
    "ci_high": TableColumn("float", "The upper limit."),
}
_STATUS: Columns = {"status": TableColumn("text", "`ok`, or the reason not to trust the number.")}
_SAMPLE: Columns = {
    "units": TableColumn("int", "The distinct units in the sample that was fitted."),
    "last_round": TableColumn("text", "The latest round with rows of this campaign."),
}
_STRATA: Columns = {
    **_CAMPAIGN,
    "log_odds_ratio": TableColumn("float", "The assumed log odds ratio; null for monotonicity."),
    "stratum": TableColumn(
        "text",
        "`never_buyers`, `persuadable_buyers`, `discouraged_buyers` or `always_buyers`.",
    ),
    "quantity": TableColumn(
        "text",
        "Its `share` of units, its `treated_mean` or `control_mean` outcome, or the `effect` on "
        "it.",
    ),
    "estimate": TableColumn("float", "The quantity's value."),
    **_INTERVAL,
    "strength": TableColumn(
        "float",
        "The signal-to-noise ratio of what tells the strata's spending apart; under 10 is weak.",
    ),
    **_STATUS,
}

TABLES = (
    Table(
        name="targeting",
        about="Whether the recommended rule would show a campaign to a unit of the audience.",
        columns={
            **_CAMPAIGN,
            "unit_id": TableColumn("text", "The unit."),
            "stratum": TableColumn(
                "text",
                "Its pseudo-stratum: the kind of buyer that it pays most to treat it as.",
            ),
            "treat": TableColumn("bool", "Whether to show it the campaign, within any budget."),
            "expected_gain": TableColumn(
                "float", "What showing it is predicted to add, net of cost."
            ),
            "in_test": TableColumn(
                "bool",
                "Whether it is in a test of this campaign next week. If so, `treat` is its arm.",
            ),
        },
        unit_level=True,
    ),
    Table(
        name="targeting_rules",
        about=(
            "What a rule earns on held-out rows, per unit (treated or not) and net of cost, "
            "before any `budget`."
        ),
        columns={
            **_CAMPAIGN,
            "rule": TableColumn(
                "text",
                "The rule. Quote `recommended`: the chosen rule's value without the luck of being "
                "chosen.",
            ),
            "chosen": TableColumn("bool", "Whether this is the rule that scores the audience."),
            "treated_share": TableColumn("float", "The share of units that it treats."),
            "value": TableColumn(
                "float", "The mean outcome under the rule; negated where lower is better."
            ),
            "value_se": TableColumn("float", "Its standard error."),
            "gain": TableColumn("float", "What the rule adds to treating no one."),
            **_INTERVAL,
            "targeting_gain": TableColumn(
                "float",
                "What it adds to the better of treating all and treating no one.",
            ),
            "targeting_se": TableColumn("float", "Its standard error."),
            **_STATUS,
            **_SAMPLE,
        },
    ),
    Table(
        name="targeting_models",
        about="A campaign's recommended rule.",
        columns={
            **_CAMPAIGN,
            "rule": TableColumn("text", "Its name."),
            "model": TableColumn("text", "JSON that `Policy.from_dict` reads."),
            **_STATUS,
        },
    ),
    Table(
        name="uplift_curve",
        about="A point of the held-out uplift (Qini) curve, per unit and net of cost.",
        columns={
            **_CAMPAIGN,
            "treated_share": TableColumn(
                "float",
                "The share of units treated, from the highest predicted gain down.",
            ),
            "gain": TableColumn("float", "What that adds to treating no one."),
            **_INTERVAL,
            "targeting_gain": TableColumn("float", "What it adds to treating as many at random."),
            "targeting_se": TableColumn("float", "Its standard error."),
            **_STATUS,
        },
    ),
    Table(
        name="buyer_strata",
        about="A share, mean or effect of one kind of buyer, at the configured odds ratio.",
        columns=_STRATA,
    ),
    Table(
        name="buyer_strata_sweep",
        about="As `buyer_strata`, at one of the odds ratios of `[targeting] sweep`.",
        columns=_STRATA,
    ),
    Table(
        name="heterogeneity",
        about="A coefficient of the effect along the predicted response, or the effect in a group.",
        columns={
            **_CAMPAIGN,
            "term": TableColumn(
                "text",
                "`intercept`, `slope` and `power_2`...; for the exponential model each arm's "
                "`log_level` and `rate`; `group_1` (the lowest scores)...; `moved_responders`, "
                "`always_responders` and `never_responders`.",
            ),
            "estimate": TableColumn("float", "The coefficient or the effect."),
            **_INTERVAL,
            **_STATUS,
            **_SAMPLE,
        },
    ),
    Table(
        name="heterogeneity_curve",
        about="The projected effect at one score, with a pointwise band.",
        columns={
            **_CAMPAIGN,
            "score": TableColumn("float", "The score. The points span the middle 95% of units."),
            "estimate": TableColumn("float", "The effect there."),
            **_INTERVAL,
            **_STATUS,
        },
    ),
    Table(
        name="heterogeneity_profiles",
        about="A covariate's mean in one group of `heterogeneity`.",
        columns={
            **_CAMPAIGN,
            "term": TableColumn("text", "The group."),
            "share": TableColumn("float", "The group's share of rows."),
            "score": TableColumn("float", "Its mean score."),
            "covariate": TableColumn("text", "The covariate."),
            "level": TableColumn(
                "text", "One of its eight commonest levels; null if it is a number."
            ),
            "mean": TableColumn("float", "Its mean in the group, or the level's share."),
            "overall": TableColumn("float", "The same over all groups."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "small_test": Explanation(
        meaning=(
            "An arm has under 50 units or clusters: too few both to learn who responds and to "
            "test it."
        ),
        advice="Keep the test running. Its average effect is in `effects`.",
    ),
    "no_covariates": Explanation(
        meaning=(
            "No covariate varies, so units cannot be told apart. Only treating all or none can be "
            "recommended."
        ),
        advice="List columns measured before the test in `[experiments] covariates`.",
    ),
    "weak_identification": Explanation(
        meaning=(
            "The covariates barely tell always buyers from the other buyers, so their spending "
            "may be split far from the truth, even outside the interval. Shares and the rules' "
            "held-out values do not depend on it."
        ),
        advice=(
            "Name a `separable` covariate that strongly predicts buying or, if true, set "
            '`separable_effect = "shared"`.'
        ),
    ),
    "rare_stratum": Explanation(
        meaning="The stratum is empty, ruled out by monotonicity, or too small to tell from empty.",
        advice="Nothing: the other strata carry the effect.",
    ),
    "outcome_without_purchase": Explanation(
        meaning=(
            "Over 1% of the outcome comes from units that did not buy, such as refunds. The "
            "strata's means leave it out."
        ),
        advice="Name a `purchase` column that is 1 wherever the outcome is not zero.",
    ),
    "weak_score": Explanation(
        meaning=(
            "The covariates predict too little of the score for a slope along it. Group effects "
            "are still valid."
        ),
        advice=(
            "Add covariates that predict the response, gather more units, or use the score of one "
            "arm."
        ),
    ),
    "unstable_curve": Explanation(
        meaning=(
            "The working model has no stable fit: its shape asks too much of the score, or of a "
            "mean that is not positive."
        ),
        advice="Use the linear model, or a lower degree.",
    ),
    "no_response": Explanation(
        meaning=(
            "The response is the same for every unit, or is missing for some, so no score can be "
            "made."
        ),
        advice=(
            "Check that responses were joined to every unit, with 0 for those who did not respond."
        ),
    ),
    "small_score_group": Explanation(
        meaning="The group has under 10 units in an arm, often because many units share one score.",
        advice="Ask for fewer groups.",
    ),
    "not_monotone": Explanation(
        meaning=(
            "The response is not 0 or 1, or the campaign clearly lowers it for some units, so the "
            "principal strata are not identified."
        ),
        advice="Use the group effects, which need no such assumption.",
    ),
    "fit_failed": Explanation(
        meaning="The models could not be fitted to this campaign's rows, for numerical reasons.",
        advice="Look for extreme outcomes or covariates.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "all_rows_fitted": Explanation(
        meaning=(
            "The campaign has more rows than `max_rows`, so it was fitted on a random sample. "
            "That is unbiased, but less precise than `effects`."
        ),
        advice="Raise `max_rows` if the intervals are too wide.",
    ),
    "audience_scored": Explanation(
        meaning="A campaign has no rows in `targeting`.",
        advice="The detail says why; `targeting_rules` has its status.",
    ),
    "targeting_within_limits": Explanation(
        meaning="A test's treated units alone pass `[targeting] budget` or `max_share`.",
        advice="Raise the limit, or lower `[plan] units_per_test`.",
    ),
    "targeting_clear_of_tests": Explanation(
        meaning=(
            "The campaign is tested next week, but liftloop did not draw the arms, so `targeting` "
            "cannot spare the holdout. Following it for those units would spoil the test."
        ),
        advice="Keep the test's units in their arms, whatever `targeting` says.",
    ),
}
