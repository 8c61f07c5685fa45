"""What the models of the logs, and the estimates made with them, publish."""

from liftloop.schemas.catalog.entries import Explanation, Table

TABLES = (
    Table(
        "nuisance_fits",
        "How well a campaign's models fit this round's logs, out of fold, and how far its two groups overlap.",
        {
            "campaign_id": ("text", "The campaign."),
            "units": ("int", "Units in this round's logs."),
            "exposed_units": ("int", "Those that saw the campaign."),
            "outcome_r2": (
                "float",
                "The share of the outcome's variance that the outcome models explain.",
            ),
            "propensity_r2": (
                "float",
                "The same for exposure (the Brier skill score). Near 1, overlap is poor.",
            ),
            "propensity_min": ("float", "The smallest propensity, before clipping."),
            "propensity_max": ("float", "The largest."),
            "clip_low": ("float", "Smaller propensities were raised to this."),
            "clip_high": ("float", "Larger ones were lowered to this."),
            "clipped_units": (
                "int",
                "How many of the units that the effect is averaged over were clipped.",
            ),
            "clipped_share": ("float", "Their share of those units."),
            "unmatched_share": (
                "float",
                "The share with no counterpart in the other group: `clipped_share` or, if larger, how far a group's "
                "weights fall short of standing for all of them, less three standard errors.",
            ),
            "effective_exposed": (
                "float",
                "How many equally weighted units the exposed group is worth (Kish).",
            ),
            "effective_unexposed": ("float", "The same for the unexposed group."),
            "status": ("text", "`ok`, `poor_overlap`, or why this round's logs could not be used."),
        },
    ),
    Table(
        "confounding",
        "How strong a hidden confounder would have to be to explain away a campaign's `observational` estimate.",
        {
            "campaign_id": ("text", "The campaign."),
            "strength_to_erase": (
                "float",
                "The share of what the covariates leave unexplained, in both outcome and exposure, that it would "
                "have to explain to bring the estimate to zero (the robustness value).",
            ),
            "strength_to_doubt": (
                "float",
                "The same to bring zero inside the 95% interval; 0 if it already is.",
            ),
            "covariates_outcome_share": (
                "float",
                "For comparison: the share of the outcome's variance that the covariates and the campaign explain.",
            ),
            "covariates_exposure_share": (
                "float",
                "For comparison: all the covariates' strength on exposure.",
            ),
            "bias_scale": (
                "float",
                "A confounder with shares a of the outcome and b of exposure biases the estimate by at most "
                "`bias_scale * sqrt(a * b / (1 - b))`.",
            ),
            "status": ("text", "The status of the `observational` estimate."),
        },
    ),
)

STATUSES = {
    "nobody_exposed": Explanation(
        "No unit in the logs saw the campaign.",
        "If it ran, check that its exposures are logged under this id.",
    ),
    "everyone_exposed": Explanation(
        "Every unit in the logs saw the campaign, so there is nobody to compare with.",
        "Add unexposed units to the logs, or test the campaign with a holdout.",
    ),
    "small_group": Explanation(
        "Fewer than 20 units in the logs saw the campaign, or fewer than 20 did not. A week with fewer than 5, or "
        "with all of them in one fold, is not used.",
        "Wait for more weeks, or merge small campaigns.",
    ),
    "poor_overlap": Explanation(
        "Many units have no counterpart in the other group, or a handful carry its weight, so the estimate rests on "
        "extrapolation.",
        'See `nuisance_fits`. If the campaign targets a segment, set `estimand = "exposed"` in `[models]`. Remove any '
        "covariate measured after exposure. Otherwise only a test can tell.",
    ),
    "propensity_not_converged": Explanation(
        "The propensity model did not converge in some round, usually because covariates nearly determine exposure.",
        'Look for such a covariate, or try `learner = "boosting"` in `[models]`.',
    ),
}

CHECKS = {
    "overlap": Explanation(
        "In this round's logs, the campaign's exposed and unexposed units are too few or too different to compare.",
        "See its status in `nuisance_fits`. Earlier rounds' evidence still counts.",
    ),
}
