"""What targeting and heterogeneity publish."""

from liftloop.schemas.catalog.entries import ColumnType, Explanation, Table

Columns = dict[str, tuple[ColumnType, str]]

_CAMPAIGN: Columns = {"campaign_id": ("text", "The campaign.")}
_INTERVAL: Columns = {
    "se": ("float", "Its standard error."),
    "ci_low": ("float", "The lower limit of its 95% interval."),
    "ci_high": ("float", "The upper limit."),
}
_STATUS: Columns = {"status": ("text", "`ok`, or the reason not to trust the number.")}
_SAMPLE: Columns = {
    "units": ("int", "The distinct units in the sample that was fitted."),
    "last_round": ("text", "The latest round with rows of this campaign."),
}
_STRATA: Columns = {
    **_CAMPAIGN,
    "log_odds_ratio": ("float", "The assumed log odds ratio; null for monotonicity."),
    "stratum": (
        "text",
        "`never_buyers`, `persuadable_buyers`, `discouraged_buyers` or `always_buyers`.",
    ),
    "quantity": (
        "text",
        "Its `share` of units, its `treated_mean` or `control_mean` outcome, or the `effect` on it.",
    ),
    "estimate": ("float", "The quantity's value."),
    **_INTERVAL,
    "strength": (
        "float",
        "The signal-to-noise ratio of what tells the strata's spending apart; under 10 is weak.",
    ),
    **_STATUS,
}

TABLES = (
    Table(
        "targeting",
        "Whether the recommended rule would show a campaign to a unit of the audience.",
        {
            **_CAMPAIGN,
            "unit_id": ("text", "The unit."),
            "stratum": (
                "text",
                "Its pseudo-stratum: the kind of buyer that it pays most to treat it as.",
            ),
            "treat": ("bool", "Whether to show it the campaign, within any budget."),
            "expected_gain": ("float", "What showing it is predicted to add, net of cost."),
            "in_test": (
                "bool",
                "Whether it is in this campaign's next test. If so, `assignments` overrides `treat`.",
            ),
        },
        unit_level=True,
    ),
    Table(
        "targeting_rules",
        "What a rule earns on held-out rows, per unit (treated or not) and net of cost, before any `budget`.",
        {
            **_CAMPAIGN,
            "rule": (
                "text",
                "The rule. Quote `recommended`: the chosen rule's value without the luck of being chosen.",
            ),
            "chosen": ("bool", "Whether this is the rule that scores the audience."),
            "treated_share": ("float", "The share of units that it treats."),
            "value": ("float", "The mean outcome under the rule."),
            "value_se": ("float", "Its standard error."),
            "gain": ("float", "What the rule adds to treating no one."),
            **_INTERVAL,
            "targeting_gain": (
                "float",
                "What it adds to the better of treating all and treating no one.",
            ),
            "targeting_se": ("float", "Its standard error."),
            **_STATUS,
            **_SAMPLE,
        },
    ),
    Table(
        "targeting_models",
        "A campaign's recommended rule.",
        {
            **_CAMPAIGN,
            "rule": ("text", "Its name."),
            "model": ("text", "JSON that `Policy.from_dict` reads."),
            **_STATUS,
        },
    ),
    Table(
        "uplift_curve",
        "A point of the held-out uplift (Qini) curve, per unit and net of cost.",
        {
            **_CAMPAIGN,
            "treated_share": (
                "float",
                "The share of units treated, from the highest predicted gain down.",
            ),
            "gain": ("float", "What that adds to treating no one."),
            **_INTERVAL,
            "targeting_gain": ("float", "What it adds to treating as many at random."),
            "targeting_se": ("float", "Its standard error."),
            **_STATUS,
        },
    ),
    Table(
        "buyer_strata",
        "A share, mean or effect of one kind of buyer, at the configured odds ratio.",
        _STRATA,
    ),
    Table(
        "buyer_strata_sweep",
        "As `buyer_strata`, at one of the odds ratios of `[targeting] sweep`.",
        _STRATA,
    ),
    Table(
        "heterogeneity",
        "A coefficient of the effect along the predicted response, or the effect in a group.",
        {
            **_CAMPAIGN,
            "term": (
                "text",
                "`intercept`, `slope` and `power_2`...; for the exponential model each arm's `log_level` and `rate`; "
                "`group_1` (the lowest scores)...; `moved_responders`, `always_responders` and `never_responders`.",
            ),
            "estimate": ("float", "The coefficient or the effect."),
            **_INTERVAL,
            **_STATUS,
            **_SAMPLE,
        },
    ),
    Table(
        "heterogeneity_curve",
        "The projected effect at one score, with a pointwise band.",
        {
            **_CAMPAIGN,
            "score": ("float", "The score. The points span the middle 95% of units."),
            "estimate": ("float", "The effect there."),
            **_INTERVAL,
            **_STATUS,
        },
    ),
    Table(
        "heterogeneity_profiles",
        "A covariate's mean in one group of `heterogeneity`.",
        {
            **_CAMPAIGN,
            "term": ("text", "The group."),
            "share": ("float", "The group's share of rows."),
            "score": ("float", "Its mean score."),
            "covariate": ("text", "The covariate."),
            "level": ("text", "One of its eight commonest levels; null if it is a number."),
            "mean": ("float", "Its mean in the group, or the level's share."),
            "overall": ("float", "The same over all groups."),
        },
    ),
)

STATUSES = {
    "small_test": Explanation(
        "An arm has under 50 units or clusters: too few both to learn who responds and to test it.",
        "Keep the test running. Its average effect is in `effects`.",
    ),
    "no_covariates": Explanation(
        "No covariate varies, so units cannot be told apart. Only treating all or none can be recommended.",
        "List columns measured before the test in `[experiments] covariates`.",
    ),
    "weak_identification": Explanation(
        "The covariates barely tell always buyers from the other buyers, so their spending may be split far from the "
        "truth, even outside the interval. Shares and the rules' held-out values do not depend on it.",
        'Name a `separable` covariate that strongly predicts buying or, if true, set `separable_effect = "shared"`.',
    ),
    "rare_stratum": Explanation(
        "The stratum is empty, ruled out by monotonicity, or too small to tell from empty.",
        "Nothing: the other strata carry the effect.",
    ),
    "outcome_without_purchase": Explanation(
        "Over 1% of the outcome comes from units that did not buy, such as refunds. The strata's means leave it out.",
        "Name a `purchase` column that is 1 wherever the outcome is not zero.",
    ),
    "weak_score": Explanation(
        "The covariates predict too little of the score for a slope along it. Group effects are still valid.",
        "Add covariates that predict the response, gather more units, or use the score of one arm.",
    ),
    "unstable_curve": Explanation(
        "The working model has no stable fit: its shape asks too much of the score, or of a mean that is not positive.",
        "Use the linear model, or a lower degree.",
    ),
    "no_response": Explanation(
        "The response is the same for every unit, or is missing for some, so no score can be made.",
        "Check that responses were joined to every unit, with 0 for those who did not respond.",
    ),
    "small_score_group": Explanation(
        "The group has under 10 units in an arm, often because many units share one score.",
        "Ask for fewer groups.",
    ),
    "not_monotone": Explanation(
        "The response is not 0 or 1, or the campaign clearly lowers it for some units, so the principal strata are "
        "not identified.",
        "Use the group effects, which need no such assumption.",
    ),
    "fit_failed": Explanation(
        "The models could not be fitted to this campaign's rows, for numerical reasons.",
        "Look for extreme outcomes or covariates.",
    ),
}

CHECKS = {
    "all_rows_fitted": Explanation(
        "The campaign has more rows than `max_rows`, so it was fitted on a random sample. That is unbiased, but less "
        "precise than `effects`.",
        "Raise `max_rows` if the intervals are too wide.",
    ),
    "audience_scored": Explanation(
        "A campaign has no rows in `targeting`.",
        "The detail says why; `targeting_rules` has its status.",
    ),
    "targeting_clear_of_tests": Explanation(
        "Some units that the rule scored are also in the campaign's next test. Following the rule for them would "
        "spoil the test.",
        "Follow `assignments` wherever `targeting.in_test` is true.",
    ),
}
