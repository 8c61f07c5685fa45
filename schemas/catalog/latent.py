"""What latent stratification publishes."""

from liftloop.schemas.catalog.entries import Explanation, Table

TABLES = (
    Table(
        "latent_fits",
        "Latent stratification of one experiment, on all evidence up to the round. Amounts are log(1 + spend).",
        {
            "campaign_id": ("text", "The campaign."),
            "estimate": ("float", "The effect per assigned unit, as in `effects`."),
            "se": (
                "float",
                "Its standard error: delta-method, or sandwich if units have unequal weights.",
            ),
            "ci_low": ("float", "The lower limit of its 95% interval."),
            "ci_high": ("float", "The upper limit."),
            "difference": (
                "float",
                "The plain difference in means on the same scale, which needs no model.",
            ),
            "difference_se": ("float", "Its standard error."),
            "variance_reduction": (
                "float",
                "The share of the difference's variance that the model removes.",
            ),
            "status": ("text", "`ok`, or the first check that failed."),
            "detail": ("text", "What every failed check saw."),
            "sandwich_se": ("float", "The standard error from the spread of the scores."),
            "oracle_se": ("float", "The standard error if every unit's stratum were known."),
            "separate_estimate": (
                "float",
                "The effect when each stratum and arm has its own variance.",
            ),
            "separate_se": ("float", "Its standard error."),
            "ios": ("float", "The misspecification statistic: about 6 for a right model."),
            "ios_p_value": ("float", "Its two-sided p-value."),
            "always_buyers": ("float", "The share who buy in either arm."),
            "added_buyers": ("float", "The share who buy only if treated."),
            "always_mean_treated": ("float", "The mean amount of always-buyers under treatment."),
            "always_mean_control": ("float", "Their mean amount under control."),
            "added_mean": ("float", "The mean amount of added buyers."),
            "sd": ("float", "The standard deviation of amounts within a stratum."),
        },
    ),
)

_USE_DIFFERENCE = "Use `difference` in `latent_fits`, or the headline effect."

STATUSES = {
    "negative_spend": Explanation(
        "Some spend is negative, as after refunds, and has no logarithm. Only `latent` is affected.",
        "Use spend before refunds as the outcome, or set `[readout] latent = false`.",
    ),
    "price_pile": Explanation(
        "Over 10% of buyers spent one amount, which the latent model's bell curves cannot describe.",
        _USE_DIFFERENCE,
    ),
    "no_added_buyers": Explanation(
        "Treatment does not clearly add buyers, so the latent model cannot tell their stratum apart.",
        _USE_DIFFERENCE,
    ),
    "rival_optima": Explanation(
        "Another latent fit is nearly as likely and gives a materially different effect.",
        _USE_DIFFERENCE,
    ),
    "not_normal": Explanation(
        "Control buyers' log spend is skewed or heavy-tailed. The latent model takes such tails for added buyers.",
        _USE_DIFFERENCE,
    ),
    "misspecified": Explanation(
        "The latent model fails its in-and-out-of-sample (IOS) test: amounts do not have the shape that it assumes.",
        _USE_DIFFERENCE,
    ),
    "unequal_variances": Explanation(
        "Added buyers' amounts seem to vary more, or less, than always-buyers', which biases the latent effect.",
        "Use `separate_estimate` or `difference` in `latent_fits`.",
    ),
    "far_from_separate": Explanation(
        "The latent effect moves by more than chance when each stratum gets its own variance.",
        "Use `separate_estimate` or `difference` in `latent_fits`.",
    ),
    "far_from_difference": Explanation(
        "The latent effect is further from the plain difference than chance explains. The campaign may put some "
        "buyers off, which the model rules out.",
        _USE_DIFFERENCE,
    ),
}
