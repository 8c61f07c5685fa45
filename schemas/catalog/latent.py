"""What latent stratification publishes."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="latent_fits",
        about=(
            "Latent stratification of one experiment, on all evidence up to the round. Amounts "
            "are log(1 + spend)."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "estimate": TableColumn("float", "The effect per assigned unit, as in `effects`."),
            "se": TableColumn(
                "float",
                "Its standard error. The model's part is delta-method, or sandwich if units have "
                "unequal weights.",
            ),
            "ci_low": TableColumn("float", "The lower limit of its 95% interval."),
            "ci_high": TableColumn("float", "The upper limit."),
            "difference": TableColumn(
                "float",
                "The plain difference in means on the same scale, which needs no model.",
            ),
            "difference_se": TableColumn("float", "Its standard error."),
            "variance_reduction": TableColumn(
                "float",
                "The share of the difference's variance that the model removes.",
            ),
            "status": TableColumn(
                "text", "`ok`, or the first check that failed, other than `no_added_buyers`."
            ),
            "detail": TableColumn("text", "What every failed check saw."),
            "sandwich_se": TableColumn(
                "float", "The standard error from the spread of the scores."
            ),
            "oracle_se": TableColumn(
                "float", "The standard error if every unit's stratum were known."
            ),
            "separate_estimate": TableColumn(
                "float",
                "The effect when each stratum and arm has its own variance.",
            ),
            "separate_se": TableColumn("float", "Its standard error."),
            "ios": TableColumn(
                "float", "The misspecification statistic: about 6 for a right model."
            ),
            "ios_p_value": TableColumn("float", "Its two-sided p-value."),
            "always_buyers": TableColumn("float", "The share who buy in either arm."),
            "added_buyers": TableColumn("float", "The share who buy only if treated."),
            "always_mean_treated": TableColumn(
                "float", "The mean amount of always-buyers under treatment."
            ),
            "always_mean_control": TableColumn("float", "Their mean amount under control."),
            "added_mean": TableColumn("float", "The mean amount of added buyers."),
            "sd": TableColumn("float", "The standard deviation of amounts within a stratum."),
            "model_weight": TableColumn(
                "float",
                "The model's weight in `estimate`; the rest is on `difference`. Under 1, added "
                "buyers do not show clearly, and the strata's columns are not to be relied on.",
            ),
        },
    ),
)

_USE_DIFFERENCE = "Use `difference` in `latent_fits`, or the headline effect."

STATUSES: dict[Status, Explanation] = {
    "negative_spend": Explanation(
        meaning=(
            "Some spend is negative, as after refunds, and has no logarithm. Only `latent` is "
            "affected."
        ),
        advice="Use spend before refunds as the outcome, or set `[readout] latent = false`.",
    ),
    "price_pile": Explanation(
        meaning=(
            "Over 10% of buyers spent one amount, which the latent model's bell curves cannot "
            "describe."
        ),
        advice=_USE_DIFFERENCE,
    ),
    "no_added_buyers": Explanation(
        meaning=(
            "Added buyers do not show clearly, so the latent model cannot tell their stratum "
            "apart. The effect then leans on the plain difference, and stays `ok`."
        ),
        advice="Use the effect, but not the model's strata or the test sizes that they promise.",
    ),
    "rival_optima": Explanation(
        meaning="Another latent fit is nearly as likely and gives a materially different effect.",
        advice=_USE_DIFFERENCE,
    ),
    "not_normal": Explanation(
        meaning=(
            "Control buyers' log spend is skewed or heavy-tailed. The latent model takes such "
            "tails for added buyers."
        ),
        advice=_USE_DIFFERENCE,
    ),
    "misspecified": Explanation(
        meaning=(
            "The latent model fails its in-and-out-of-sample (IOS) test: amounts do not have the "
            "shape that it assumes."
        ),
        advice=_USE_DIFFERENCE,
    ),
    "unequal_variances": Explanation(
        meaning=(
            "Added buyers' amounts seem to vary more, or less, than always-buyers', which biases "
            "the latent effect."
        ),
        advice="Use `separate_estimate` or `difference` in `latent_fits`.",
    ),
    "far_from_separate": Explanation(
        meaning=(
            "The latent effect moves by more than chance when each stratum gets its own variance."
        ),
        advice="Use `separate_estimate` or `difference` in `latent_fits`.",
    ),
    "far_from_difference": Explanation(
        meaning=(
            "The latent effect is further from the plain difference than chance explains. The "
            "campaign may put some buyers off, which the model rules out."
        ),
        advice=_USE_DIFFERENCE,
    ),
}
