"""What fusion and selection publish."""

from liftloop.schemas.catalog.entries import Explanation, Table

TABLES = (
    Table(
        "plans",
        "A test to run next. `round_id` is the round that made the plan.",
        {
            "campaign_id": ("text", "The campaign to test."),
            "rank": ("int", "The order in which it was picked, from 1."),
            "units": ("int", "The units to put in the test, both arms together."),
            "expected_gain": (
                "float",
                "The expected fall in the weighted mean squared error of the effects, after the picks above it.",
            ),
            "issued": (
                "bool",
                "Whether the plan was given out, as against recorded by a backfill.",
            ),
            "cost": ("float", "The test's cost; 1 without `[campaigns] test_cost`."),
            "reason": ("text", "Why it was picked."),
        },
    ),
    Table(
        "fusion",
        "A round's model of the logs' bias. With `lift_percent`, risks and errors are in log(1 + lift).",
        {
            "tests": (
                "int",
                "The campaigns with both a usable experiment and a usable observational estimate.",
            ),
            "shrinkage_basis": (
                "text",
                "The basis that `shrinkage` fitted: from `intercept` up to `spline`.",
            ),
            "shrinkage_lambda": (
                "float",
                "The share of the fitted bias that `shrinkage` leaves in (λ).",
            ),
            "shrinkage_risk": (
                "float",
                "Its estimated weighted mean squared error, if attributes explain all of the bias; never put below "
                "its sampling variance. With few tests it is very noisy.",
            ),
            "unexplained_bias": (
                "float",
                "The standard deviation of the bias that attributes do not explain.",
            ),
            "observational_error": (
                "float",
                "The mean absolute distance of the logs from hidden experiments.",
            ),
            "shrinkage_error": ("float", "The same for `shrinkage`."),
            "fused_error": ("float", "The same for `fused`."),
            "coverage": (
                "float",
                "The share of hidden experiments that the interval of `fused` held.",
            ),
        },
    ),
    Table(
        "trust",
        "A tested campaign, estimated with its experiment hidden. With `lift_percent`, all is in log(1 + lift).",
        {
            "campaign_id": ("text", "The campaign."),
            "experiment": ("float", "The hidden experiment's estimate."),
            "experiment_se": ("float", "Its standard error."),
            "observational": ("float", "The logs' estimate."),
            "shrinkage": ("float", "The estimate of `shrinkage` from the other tests."),
            "fused": ("float", "The estimate of `fused` from the other tests."),
            "fused_se": ("float", "Its standard error."),
            "covered": (
                "bool",
                "Whether its 95% interval, widened by the experiment's error, held the experiment.",
            ),
        },
    ),
    Table(
        "returns",
        "A campaign's `fused` effect in business terms, where the inputs allow.",
        {
            "campaign_id": ("text", "The campaign."),
            "measure": (
                "text",
                "`lift_percent` (over the outcome without the campaign), `incremental_total` (over all exposed "
                "units and weeks) or `return_on_ad_spend` (that total per unit of spend).",
            ),
            "estimate": ("float", "The measure."),
            "ci_low": ("float", "The lower limit of its 95% interval."),
            "ci_high": ("float", "The upper limit."),
            "status": ("text", "`ok`, or the reason not to trust the number."),
        },
    ),
)

STATUSES = {
    "uncorrected": Explanation(
        "No campaign has both usable logs and a usable experiment, so this is the logs' estimate, bias included.",
        "Run the planned tests before moving budget.",
    ),
    "reduced_basis": Explanation(
        "There are fewer tests than features, so `shrinkage` corrected with a smaller basis.",
        "Test more campaigns, or list fewer attributes.",
    ),
    "no_evidence": Explanation(
        "The campaign has neither an observational estimate nor an experiment.",
        "Check that its id is the same in every source, or test it.",
    ),
    "extrapolated": Explanation(
        "The campaign is untested, and one of its attributes lies outside those of all tested campaigns.",
        "Rely on the interval, not the estimate. `checks` names the attribute; testing the campaign removes the doubt.",
    ),
    "baseline_near_zero": Explanation(
        "The outcome without the campaign may be zero or negative, so a relative lift has no meaning.",
        "Use the absolute effect.",
    ),
}

CHECKS = {
    "estimates_used": Explanation(
        "A result in `[estimates]` was left out, as the campaign has one from unit-level rows that it may repeat.",
        "Nothing, if they are the same study. Otherwise give the earlier study's rows in the unit-level source.",
    ),
    "fusion_inputs": Explanation(
        "One of the campaign's estimates has a status, and was kept out of the bias model.",
        "The detail says what the fused effect rests on. Follow the advice for that status.",
    ),
    "fusion_helps": Explanation(
        "With each experiment hidden in turn, `fused` came no closer to it than the logs alone.",
        "The logs may have little bias, or the attributes may not describe it. Add attributes that drive targeting.",
    ),
    "fusion_coverage": Explanation(
        "Hidden experiments fell outside the intervals of `fused` more often than chance explains.",
        "Treat the intervals of untested campaigns as too narrow, and look at the misses in the table `trust`.",
    ),
    "within_tested_range": Explanation(
        "An untested campaign is unlike every tested one in the attribute named.",
        "Add it, or one like it, to `[plan] must_test`.",
    ),
    "plan_lists": Explanation(
        "A campaign in `must_test` could not be planned, or a listed id matches no campaign.",
        "Correct the id, or make room for the test.",
    ),
    "plan_has_tests": Explanation(
        "No campaign could be picked.",
        "Check the budget, `retest`, `never_test` and the campaigns' dates.",
    ),
}
