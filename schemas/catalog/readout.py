"""What the readout of experiments publishes."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="readouts",
        about=(
            "An experiment's effect on one outcome by one method, on all evidence up to the round."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "outcome": TableColumn(
                "text", "The main outcome, a secondary one, or the name of a ratio."
            ),
            "estimand": TableColumn(
                "text",
                "`mean` (per assigned unit, as in `effects`), `exposed` (per unit that saw the "
                "campaign), `winsorized` (per assigned unit, with large outcomes capped) or "
                "`ratio` (of two totals).",
            ),
            "method": TableColumn("text", "`difference` or `adjusted`."),
            "estimate": TableColumn("float", "Treated minus control."),
            "se": TableColumn("float", "Its standard error."),
            "ci_low": TableColumn(
                "float", "The lower limit of a 95% interval for a test that is read once."
            ),
            "ci_high": TableColumn(
                "float", "The upper limit. For `adjusted` the two need not be equally far out."
            ),
            "always_valid_low": TableColumn(
                "float",
                "The lower limit of a 95% interval that holds in all weeks together.",
            ),
            "always_valid_high": TableColumn("float", "The upper limit."),
            "p_value": TableColumn("float", "Two-sided, for a test that is read once."),
            "q_value": TableColumn(
                "float",
                "The p-value adjusted (Benjamini-Hochberg) across the campaigns with status `ok` "
                "and the same outcome, estimand and method.",
            ),
            "discovery": TableColumn(
                "bool", "Whether `q_value` is at most `[readout] false_discovery_rate`."
            ),
            "baseline": TableColumn(
                "float",
                "The value that the same units would have had without the campaign.",
            ),
            "capped_share": TableColumn("float", "The share of units whose outcome was capped."),
            "units": TableColumn(
                "int", "The rows used. A unit counts once for each round that it is in."
            ),
            "rounds": TableColumn("int", "The rounds used."),
            "status": TableColumn("text", "`ok`, or the reason not to trust the number."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "skewed_outcome": Explanation(
        meaning=(
            "The outcome is too skewed, for arms this unequal, for the interval of `difference` to "
            "hold: one side would miss about 5% of the time or more, in place of 2.5%."
        ),
        advice="Use `adjusted` or `fused`, which allow for it.",
    ),
    "empty_arm": Explanation(
        meaning=(
            "No round (or no stratum) of the test has units in both arms, so there is nothing to "
            "compare."
        ),
        advice="Check the control label, and that both arms' rows were delivered.",
    ),
    "one_unit_arm": Explanation(
        meaning="An arm has a single unit, or a single cluster, so its noise cannot be measured.",
        advice="Run the test with more units in that arm. If rows are totals, name their `count`.",
    ),
    "no_variation": Explanation(
        meaning="The outcome does not vary, as when nobody bought, so there is no standard error.",
        advice="Check that outcomes were joined to the units, or wait for more data.",
    ),
    "sample_ratio_mismatch": Explanation(
        meaning=(
            "The arms' sizes are too far from the planned shares to be chance, or one arm lost "
            "far more rows in validation. Losing units from one arm biases the effect."
        ),
        advice=(
            "Find the round in `checks` and repair its rows or its planned share; the next run "
            "restates it."
        ),
    ),
    "unbalanced_arms": Explanation(
        meaning=(
            "The arms differ in their covariates far beyond chance, and this estimate does not "
            "adjust for them."
        ),
        advice=(
            "Use `adjusted` or `fused`, which do. If shares differed between groups, name the "
            "`stratum` or `probability`."
        ),
    ),
    "few_buyers": Explanation(
        meaning=(
            "Too few units have a non-zero outcome for the interval to hold: the smaller arm "
            "expects under 10, or under up to 50 if the arms are very unequal (for `latent`, it "
            "expects under 50, or an arm has under 10)."
        ),
        advice="Keep the test running, or enlarge the smaller arm.",
    ),
    "weak_instrument": Explanation(
        meaning=(
            "Assignment barely raises exposure (F under 10), so the effect on the exposed is "
            "unstable."
        ),
        advice=(
            "Check that `exposed` marks who really saw the campaign. The effect per assigned unit "
            "still holds."
        ),
    ),
    "zero_denominator": Explanation(
        meaning="The ratio's denominator adds up to zero in an arm.",
        advice="Wait for more data, or check the ratio's columns.",
    ),
    "strata_left_out": Explanation(
        meaning=(
            "Over 5% of the units are in strata with an empty arm. The effect is that of the "
            "other strata only."
        ),
        advice=(
            "Give the `probability` column, so that small strata can be merged, or use coarser "
            "strata."
        ),
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "arms_comparable": Explanation(
        meaning=(
            "Some of the round's rows were not used, because their stratum, or the whole test, "
            "lacks units in one arm."
        ),
        advice=(
            "If both arms should be there, check the delivery. Other rounds and strata are not "
            "affected."
        ),
    ),
}
