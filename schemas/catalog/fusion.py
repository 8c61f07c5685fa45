"""What fusion and selection publish."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="plans",
        about="A test to run next. `round_id` is the round that made the plan.",
        columns={
            "campaign_id": TableColumn("text", "The campaign to test."),
            "rank": TableColumn("int", "The order in which it was picked, from 1."),
            "units": TableColumn(
                "int", "The units to put in the test, both arms together. Null for a study."
            ),
            "expected_gain": TableColumn(
                "float",
                "The expected fall in the weighted mean squared error of the effects, after the "
                "picks above it.",
            ),
            "issued": TableColumn(
                "bool",
                "Whether the plan was given out, as against recorded by a backfill.",
            ),
            "cost": TableColumn("float", "The test's cost; 1 without `[campaigns] test_cost`."),
            "reason": TableColumn("text", "Why it was picked."),
            "weeks": TableColumn("int", "How long the test runs; null if release 0.1.0 issued it."),
            "holdout": TableColumn("float", "The share to hold out, under the strategy `profit`."),
            "expected_profit": TableColumn(
                "float",
                "Under that strategy, what the test should earn over `[decisions] horizon` beyond "
                "its cost, after the picks above it.",
            ),
        },
    ),
    Table(
        name="fusion",
        about=(
            "A round's model of the logs' bias. With `lift_percent`, risks and errors are in "
            "log(1 + lift)."
        ),
        columns={
            "tests": TableColumn(
                "int",
                "The campaigns with both a usable experiment and a usable observational estimate.",
            ),
            "shrinkage_basis": TableColumn(
                "text",
                "The basis that `shrinkage` fitted: from `intercept` up to `spline`.",
            ),
            "shrinkage_lambda": TableColumn(
                "float",
                "The share of the fitted bias that `shrinkage` leaves in (λ).",
            ),
            "shrinkage_risk": TableColumn(
                "float",
                "Its estimated weighted mean squared error, if attributes explain all of the "
                "bias; never put below its sampling variance. With few tests it is very noisy.",
            ),
            "unexplained_bias": TableColumn(
                "float",
                "The standard deviation of the bias that the model does not explain, for a "
                "campaign of typical size.",
            ),
            "observational_error": TableColumn(
                "float",
                "The mean absolute distance of the logs from hidden experiments.",
            ),
            "shrinkage_error": TableColumn("float", "The same for `shrinkage`."),
            "fused_error": TableColumn("float", "The same for `fused`."),
            "coverage": TableColumn(
                "float",
                "The share of hidden experiments that the interval of `fused` held.",
            ),
            "top_campaigns": TableColumn(
                "int",
                "How many tested campaigns count as the top, by `fused` with their experiments "
                "hidden: a quarter, from 3 to 10.",
            ),
            "top_claim": TableColumn("float", "The mean effect that `fused` then gives them."),
            "top_delivered": TableColumn("float", "The mean of their hidden experiments."),
            "top_se": TableColumn("float", "The standard error of the difference."),
        },
    ),
    Table(
        name="trust",
        about=(
            "A tested campaign, estimated with its experiment hidden. With `lift_percent`, all is "
            "in log(1 + lift)."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "experiment": TableColumn("float", "The hidden experiment's estimate."),
            "experiment_se": TableColumn("float", "Its standard error."),
            "observational": TableColumn("float", "The logs' estimate."),
            "shrinkage": TableColumn("float", "The estimate of `shrinkage` from the other tests."),
            "fused": TableColumn("float", "The estimate of `fused` from the other tests."),
            "fused_se": TableColumn("float", "Its standard error."),
            "covered": TableColumn(
                "bool",
                "Whether its 95% interval, widened by the experiment's error, held the experiment.",
            ),
        },
    ),
    Table(
        name="returns",
        about="A campaign's `fused` effect in business terms, where the inputs allow.",
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "measure": TableColumn(
                "text",
                "`lift_percent` (over the outcome without the campaign), `incremental_total` "
                "(over all exposed units and weeks) or `return_on_ad_spend` (that total per unit "
                "of spend). With `[platform]`, also `incrementality_factor` (incremental over "
                "attributed) and `cost_per_incremental_conversion`, which is null where the return "
                "is zero or less.",
            ),
            "estimate": TableColumn("float", "The measure."),
            "ci_low": TableColumn("float", "The lower limit of its 95% interval."),
            "ci_high": TableColumn("float", "The upper limit."),
            "status": TableColumn("text", "`ok`, or the reason not to trust the number."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "few_tests": Explanation(
        meaning=(
            "`shrinkage` has fewer than three tests for each coefficient, or fewer than five in "
            "all. Its correction can then be worse than none."
        ),
        advice="Use `fused`.",
    ),
    "uncorrected": Explanation(
        meaning=(
            "No campaign has both usable logs and a usable experiment, so this is the logs' "
            "estimate, bias included. With `[platform]` there is no usable study, so this is the "
            "platform's own figure."
        ),
        advice="Run the planned tests before moving budget.",
    ),
    "reduced_basis": Explanation(
        meaning=(
            "There are fewer tests than features, so `shrinkage` corrected with a smaller basis."
        ),
        advice="Test more campaigns, or list fewer attributes.",
    ),
    "no_evidence": Explanation(
        meaning="The campaign has neither an observational estimate nor an experiment.",
        advice="Check that its id is the same in every source, or test it.",
    ),
    "extrapolated": Explanation(
        meaning=(
            "The campaign is untested, and one of its attributes lies outside those of all tested "
            "campaigns."
        ),
        advice=(
            "Rely on the interval, not the estimate. `checks` names the attribute; testing the "
            "campaign removes the doubt."
        ),
    ),
    "baseline_near_zero": Explanation(
        meaning=(
            "The outcome without the campaign may be zero or negative, so a relative lift has no "
            "meaning."
        ),
        advice="Use the absolute effect.",
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "fusion_top_claim": Explanation(
        meaning=(
            "The tested campaigns that `fused` ranks highest with their experiments hidden claim "
            "more than those experiments show, and by more than chance explains."
        ),
        advice="Test the top campaigns before moving budget to them.",
    ),
    "estimates_used": Explanation(
        meaning=(
            "A result in `[estimates]` was left out, as the campaign has one from unit-level rows "
            "that it may repeat."
        ),
        advice=(
            "Nothing, if they are the same study. Otherwise give the earlier study's rows in the "
            "unit-level source."
        ),
    ),
    "fusion_inputs": Explanation(
        meaning="One of the campaign's estimates has a status, and was kept out of the bias model.",
        advice="The detail says what the fused effect rests on. Follow the advice for that status.",
    ),
    "fusion_helps": Explanation(
        meaning=(
            "With each experiment hidden in turn, `fused` came no closer to it than the logs alone."
        ),
        advice=(
            "The logs may have little bias, or the attributes may not describe it. Add attributes "
            "that drive targeting."
        ),
    ),
    "fusion_coverage": Explanation(
        meaning=(
            "Hidden experiments fell outside the intervals of `fused` more often than chance "
            "explains."
        ),
        advice=(
            "Treat the intervals of untested campaigns as too narrow, and look at the misses in "
            "the table `trust`."
        ),
    ),
    "within_tested_range": Explanation(
        meaning="An untested campaign is unlike every tested one in the attribute named.",
        advice="Add it, or one like it, to `[plan] must_test`.",
    ),
    "plan_lists": Explanation(
        meaning=(
            "A campaign in `must_test` could not be planned, or a listed id matches no campaign."
        ),
        advice="Correct the id, or make room for the test.",
    ),
    "plan_has_tests": Explanation(
        meaning="No campaign could be picked.",
        advice="Check the budget, `retest`, `never_test` and the campaigns' dates.",
    ),
}
