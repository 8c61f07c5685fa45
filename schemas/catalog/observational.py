"""What the models of the logs, and the estimates made with them, publish."""

from liftloop.schemas.catalog.entries import Explanation, Table, TableColumn
from liftloop.schemas.checks import CheckName
from liftloop.schemas.statuses import Status

TABLES = (
    Table(
        name="nuisance_fits",
        about=(
            "How well a campaign's models fit this round's logs, out of fold, and how far its two "
            "groups overlap."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "units": TableColumn("int", "Units in this round's logs."),
            "exposed_units": TableColumn("int", "Those that saw the campaign."),
            "outcome_r2": TableColumn(
                "float",
                "The share of the outcome's variance that the outcome models explain.",
            ),
            "propensity_r2": TableColumn(
                "float",
                "The same for exposure (the Brier skill score). Near 1, overlap is poor.",
            ),
            "propensity_min": TableColumn("float", "The smallest propensity, before clipping."),
            "propensity_max": TableColumn("float", "The largest."),
            "clip_low": TableColumn("float", "Smaller propensities were raised to this."),
            "clip_high": TableColumn("float", "Larger ones were lowered to this."),
            "clipped_units": TableColumn(
                "int",
                "How many of the units that the effect is averaged over were clipped.",
            ),
            "clipped_share": TableColumn("float", "Their share of those units."),
            "unmatched_share": TableColumn(
                "float",
                "The share with no counterpart in the other group: `clipped_share` or, if larger, "
                "how far a group's weights fall short of standing for all of them, less three "
                "standard errors.",
            ),
            "effective_exposed": TableColumn(
                "float",
                "How many equally weighted units the exposed group is worth (Kish).",
            ),
            "effective_unexposed": TableColumn("float", "The same for the unexposed group."),
            "status": TableColumn(
                "text", "`ok`, `poor_overlap`, or why this round's logs could not be used."
            ),
        },
    ),
    Table(
        name="confounding",
        about=(
            "How strong a hidden confounder would have to be to explain away a campaign's "
            "`observational` estimate."
        ),
        columns={
            "campaign_id": TableColumn("text", "The campaign."),
            "strength_to_erase": TableColumn(
                "float",
                "The share of what the covariates leave unexplained, in both outcome and "
                "exposure, that it would have to explain to bring the estimate to zero (the "
                "robustness value).",
            ),
            "strength_to_doubt": TableColumn(
                "float",
                "The same to bring zero inside the 95% interval; 0 if it already is.",
            ),
            "covariates_outcome_share": TableColumn(
                "float",
                "For comparison: the share of the outcome's variance that the covariates and the "
                "campaign explain.",
            ),
            "covariates_exposure_share": TableColumn(
                "float",
                "For comparison: all the covariates' strength on exposure.",
            ),
            "bias_scale": TableColumn(
                "float",
                "A confounder with shares a of the outcome and b of exposure biases the estimate "
                "by at most `bias_scale * sqrt(a * b / (1 - b))`.",
            ),
            "status": TableColumn("text", "The status of the `observational` estimate."),
        },
    ),
)

STATUSES: dict[Status, Explanation] = {
    "nobody_exposed": Explanation(
        meaning="No unit in the logs saw the campaign.",
        advice="If it ran, check that its exposures are logged under this id.",
    ),
    "everyone_exposed": Explanation(
        meaning="Every unit in the logs saw the campaign, so there is nobody to compare with.",
        advice="Add unexposed units to the logs, or test the campaign with a holdout.",
    ),
    "small_group": Explanation(
        meaning=(
            "Fewer than 20 units in the logs saw the campaign, or fewer than 20 did not. A week "
            "with fewer than 5, or with all of them in one fold, is not used."
        ),
        advice="Wait for more weeks, or merge small campaigns.",
    ),
    "poor_overlap": Explanation(
        meaning=(
            "Many units have no counterpart in the other group, or a handful carry its weight, so "
            "the estimate rests on extrapolation."
        ),
        advice=(
            'See `nuisance_fits`. If the campaign targets a segment, set `estimand = "exposed"` '
            "in `[models]`. Remove any covariate measured after exposure. Otherwise only a test "
            "can tell."
        ),
    ),
    "propensity_not_converged": Explanation(
        meaning=(
            "The propensity model did not converge in some round, usually because covariates "
            "nearly determine exposure."
        ),
        advice='Look for such a covariate, or try `learner = "boosting"` in `[models]`.',
    ),
}

CHECKS: dict[CheckName, Explanation] = {
    "overlap": Explanation(
        meaning=(
            "In this round's logs, the campaign's exposed and unexposed units are too few or too "
            "different to compare."
        ),
        advice="See its status in `nuisance_fits`. Earlier rounds' evidence still counts.",
    ),
}
