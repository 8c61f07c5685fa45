"""One round of logs, reduced to a row for each campaign: fit, overlap and estimates to pool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags
from liftloop.methods.nuisance.rows import PartitionedLogs
from liftloop.methods.nuisance.survey import Survey
from liftloop.methods.observational.reduction import BUCKETS_DTYPE, SAMPLE_DTYPE, reduce_block
from liftloop.methods.observational.scoring import score_campaigns
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.pool_history import RoundEstimates
from liftloop.methods.unit_sketches import BUCKETS, SAMPLE
from liftloop.schemas.statuses import Status

MIN_ROUND_UNITS = 5  # in each group, for a campaign to be fitted
_MIN_FOLDS = 2  # that each group is found in, so that every fold has training rows of both

# Columns of `RoundFit.scores` that the pool adds up over rounds. `buyers0` counts the unexposed
# units whose outcome is not zero, and `buyers1` the exposed ones.
COUNTS = (
    "rows",
    "exposed_units",
    "effective_exposed",
    "effective_unexposed",
    "buyers0",
    "buyers1",
    "unconverged",
)
# Columns that it averages, with each round's `weight`.
AVERAGES = (
    "unmatched_share",
    "outcome_variance",
    "residual_variance",
    "representer",
    "plain_representer",
)
_SCORE_COLUMNS = [
    "weight",
    "df",
    "estimate",
    "baseline",
    "variance",
    "covariance",
    "baseline_variance",
    *COUNTS,
    *AVERAGES,
    "buckets",
    "sample",
]
_QUALITY_COLUMNS = [
    "outcome_r2",
    "propensity_r2",
    "propensity_min",
    "propensity_max",
    "clip_low",
    "clip_high",
    "clipped_units",
    "clipped_share",
    "unmatched_share",
    "effective_exposed",
    "effective_unexposed",
]


@dataclass(frozen=True, eq=False)
class RoundFit:
    """What one round's logs say.

    Attributes:
        quality: A row for every campaign, with the columns of the table `nuisance_fits`.
        scores: A row for each campaign that could be estimated, which `round_estimates` reads.
        other_scores: The same for the other estimand, if the settings ask for both.
    """

    quality: pd.DataFrame
    scores: pd.DataFrame
    other_scores: pd.DataFrame | None = None


def fit_round(
    logs: PartitionedLogs,
    campaigns: Sequence[str],
    folds: int,
    settings: AipwSettings,
    *,
    repeats: bool = False,
    progress: Callable[[str], None] = lambda text: None,
) -> RoundFit:
    """Cross-fits and scores one round's logs.

    Args:
        logs: The round's logs.
        campaigns: The name of each column of the exposures.
        folds: How many folds the rows are in.
        settings: How to fit and score.
        repeats: Whether a unit may have several rows.
        progress: Is told in words how far the work has come.
    """
    survey = Survey.take(logs, folds)
    status = _group_statuses(survey)
    usable = np.flatnonzero(status == "ok")
    progress(f"fitting {len(usable):,} campaigns to {survey.units.sum():,.0f} units")
    estimands = settings.by_estimand
    blocks: list[list[pd.DataFrame]] = [[] for _ in estimands]
    fitted_count = 0
    for block in score_campaigns(logs, survey, usable, settings):
        for reduced, sums, each in zip(blocks, block.sums.each, estimands, strict=True):
            reduced.append(reduce_block(block, sums, survey, each, repeats=repeats))
        fitted_count += len(block.campaigns)
        progress(f"{fitted_count:,} of {len(usable):,} campaigns fitted")
    nothing = pd.DataFrame(columns=sorted({*_SCORE_COLUMNS, *_QUALITY_COLUMNS}), dtype=float)
    fitted = [pd.concat(reduced) if reduced else nothing for reduced in blocks]

    names = pd.DataFrame({"campaign_id": pd.Series(campaigns, dtype="str")})
    counts = names.assign(
        units=survey.compared.sum(axis=1).astype(int),
        exposed_units=survey.exposed.sum(axis=1).astype(int),
    )
    quality = counts.join(fitted[0][_QUALITY_COLUMNS]).astype({"clipped_units": "Int64"})
    scores = [names.join(each[_SCORE_COLUMNS], how="inner") for each in fitted]
    return RoundFit(quality.assign(status=status), *(s.reset_index(drop=True) for s in scores))


def round_estimates(scores: pd.DataFrame) -> RoundEstimates:
    """Puts `RoundFit.scores` in the form that the pool takes: two series, effect and baseline.

    Averages become weighted totals, so that they pool too.
    """
    weight = scores["weight"].to_numpy(float)
    totals = {name: scores[name].to_numpy(float) for name in COUNTS}
    for name in AVERAGES:
        totals[name] = weight * scores[name].to_numpy(float)
    totals["weight"] = weight
    covariance = scores[["variance", "covariance", "covariance", "baseline_variance"]]
    buckets = np.frombuffer(b"".join(scores["buckets"]), BUCKETS_DTYPE)
    sample = np.frombuffer(b"".join(scores["sample"]), SAMPLE_DTYPE)
    return RoundEstimates(
        campaigns=scores["campaign_id"].tolist(),
        units=weight,
        estimate=scores[["estimate", "baseline"]].to_numpy(float),
        covariance=covariance.to_numpy(float).reshape(-1, 2, 2),
        df=scores[["df", "df"]].to_numpy(float),
        buckets=buckets.reshape(-1, 2, BUCKETS).astype(float),
        sample=sample.reshape(-1, 2, SAMPLE),
        totals=totals,
    )


def first_status(applies: dict[Status, Flags]) -> NDArray[np.str_]:
    """For each campaign, the first of the statuses that applies to it, or else "ok"."""
    return np.select(list(applies.values()), list(applies), "ok")


def _group_statuses(survey: Survey) -> NDArray[np.str_]:
    """Why a campaign's exposed and unexposed units cannot be compared, or "ok" if they can."""

    def is_small(units_by_fold: NDArray[np.float64]) -> Flags:
        too_few_units = units_by_fold.sum(axis=1) < MIN_ROUND_UNITS
        too_few_folds = np.count_nonzero(units_by_fold, axis=1) < _MIN_FOLDS
        return too_few_units | too_few_folds

    unexposed = survey.compared - survey.exposed
    return first_status(
        {
            "nobody_exposed": survey.exposed.sum(axis=1) == 0,
            "everyone_exposed": unexposed.sum(axis=1) == 0,
            "small_group": is_small(survey.exposed) | is_small(unexposed),
        }
    )
