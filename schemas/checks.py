"""A row of the table `checks`. The modules of `schemas/catalog/` explain each name."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

CheckName = Literal[
    "adjustment_agrees",
    "all_rows_fitted",
    "arm_sizes",
    "arms_comparable",
    "assignment_crossover",
    "assignment_followed",
    "assignment_returned",
    "assignment_sample_ratio",
    "assignment_unassigned",
    "attrition",
    "audience_covariates",
    "audience_scored",
    "audience_size",
    "buyers_in_one_arm",
    "buyers_kept",
    "covariate_balance",
    "covariate_is_baseline",
    "covariates_usable",
    "data_arrived",
    "estimate_has_uncertainty",
    "estimates_used",
    "event_conditions",
    "events_complete",
    "events_have_units",
    "events_joined",
    "exposure_column",
    "exposure_timing",
    "exposures_counted",
    "first_assignment",
    "fusion_coverage",
    "fusion_helps",
    "fusion_inputs",
    "fusion_top_claim",
    "has_study",
    "known_campaign",
    "like_for_like",
    "losses_small",
    "non_buyers_each_week",
    "non_buyers_present",
    "one_estimate_per_date",
    "one_treated_arm",
    "overlap",
    "past_is_alike",
    "plan_has_tests",
    "plan_lists",
    "rows_are_units",
    "rows_distinct",
    "spend_known",
    "sample_ratio",
    "share_by_day",
    "study_compared",
    "targeting_clear_of_tests",
    "targeting_within_limits",
    "test_delivered",
    "test_ended",
    "totals_per_day",
    "units_listed",
    "units_forgotten",
    "valid_rows",
    "week_start",
    "weeks_are_of_entry",
    "weeks_fit_campaign",
    "within_tested_range",
]


@dataclass(frozen=True)
class Check:
    """One check of the data or of a method's assumptions.

    Attributes:
        campaign_id: The campaign, or None for the whole round.
        name: What was checked.
        passed: Whether nothing was found.
        detail: What was seen, in words.
    """

    campaign_id: str | None
    name: CheckName
    _: KW_ONLY
    passed: bool
    detail: str
