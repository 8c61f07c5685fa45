"""One round of observations, reduced to a row for each campaign: fit quality, overlap, and estimates to pool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.nuisance.kernels import Floats
from liftloop.methods.nuisance.ridge import ratio
from liftloop.methods.nuisance.rows import Source, Survey
from liftloop.methods.observational.scores import SUMS, Scores
from liftloop.methods.observational.scoring import Settings, score_campaigns
from liftloop.methods.pooling import BUCKETS, SAMPLE, RoundEstimates

MIN_ROUND_UNITS = 5

QUALITY = (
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
)
_ESTIMATES = ("weight", "df", "estimate", "baseline", "variance", "covariance", "baseline_variance")
_COUNTS = (
    "rows",
    "exposed_units",
    "effective_exposed",
    "effective_unexposed",
    "buyers0",
    "buyers1",
    "unconverged",
)
AVERAGES = (
    "unmatched_share",
    "outcome_variance",
    "residual_variance",
    "representer",
    "plain_representer",
)


@dataclass(frozen=True, eq=False)
class RoundFit:
    """`quality` has a row for every campaign, and `scores` one for each that could be estimated."""

    quality: pd.DataFrame
    scores: pd.DataFrame


def fit_round(
    source: Source,
    campaigns: Sequence[str],
    folds: int,
    settings: Settings,
    *,
    repeats: bool = False,
    progress: Callable[[str], None] = lambda text: None,
) -> RoundFit:
    """Cross-fits and scores the observations. With `repeats`, a unit may have several rows."""
    survey = Survey.take(source, folds)
    arms = np.stack([survey.rows - survey.exposed, survey.exposed])
    units = arms.sum(axis=2)
    in_one_fold = (arms > 0).sum(axis=2).min(axis=0) < 2
    status = np.select(
        [units[1] == 0, units[0] == 0, (units.min(axis=0) < MIN_ROUND_UNITS) | in_one_fold],
        ["nobody_exposed", "everyone_exposed", "small_group"],
        "ok",
    )
    names = pd.Series(campaigns, dtype="str")
    usable, blocks = np.flatnonzero(status == "ok"), []
    progress(f"fitting {len(usable):,} campaigns to {survey.rows.sum():,.0f} units")
    for block, scores, converged in score_campaigns(source, survey, usable, settings):
        reduced = _reduce(survey, block, scores, settings, repeats)
        blocks.append(pd.DataFrame({**reduced, "unconverged": ~converged}, index=block))
        progress(f"{sum(map(len, blocks)):,} of {len(usable):,} campaigns fitted")
    columns = list(dict.fromkeys([*_ESTIMATES, *_COUNTS, *AVERAGES, "buckets", "sample"]))
    found = (
        pd.concat(blocks)
        if blocks
        else pd.DataFrame(columns=list({*columns, *QUALITY}), dtype=float)
    )
    counts = {
        "campaign_id": names,
        "units": units.sum(axis=0).astype(int),
        "exposed_units": units[1].astype(int),
    }
    quality = (
        pd.DataFrame(counts)
        .join(found[list(QUALITY)])
        .astype({"clipped_units": "Int64"})
        .assign(status=status)
    )
    return RoundFit(
        quality,
        names.to_frame("campaign_id").join(found[columns], how="inner").reset_index(drop=True),
    )


def round_estimates(scores: pd.DataFrame) -> RoundEstimates:
    """The `scores` of a round as the pool takes them. Averages become weighted totals, so that they pool too."""
    weight = scores["weight"].to_numpy(float)
    totals = {name: scores[name].to_numpy(float) for name in _COUNTS}
    totals |= {name: weight * scores[name].to_numpy(float) for name in AVERAGES}
    return RoundEstimates(
        scores["campaign_id"].tolist(),
        weight,
        scores[["estimate", "baseline"]].to_numpy(float),
        scores[["variance", "covariance", "covariance", "baseline_variance"]]
        .to_numpy(float)
        .reshape(-1, 2, 2),
        scores[["df", "df"]].to_numpy(float),
        np.frombuffer(b"".join(scores["buckets"]), "<f4").reshape(-1, 2, BUCKETS).astype(float),
        np.frombuffer(b"".join(scores["sample"]), "<u8").reshape(-1, 2, SAMPLE),
        {**totals, "weight": weight},
    )


def _reduce(
    survey: Survey, block: NDArray[np.intp], scores: Scores, settings: Settings, repeats: bool
) -> dict[str, Any]:
    sums = dict(zip(SUMS, scores.sums.T, strict=True))
    rows, exposed = survey.rows.sum(), survey.exposed[block].sum(axis=1)
    share = exposed / rows
    target = exposed if settings.on_exposed else np.full(len(block), rows)
    means = scores.buckets[:, :2].sum(axis=2) / target[:, None]
    buckets = (scores.buckets[:, :2] - means[..., None] * scores.buckets[:, 2:]) / target[
        :, None, None
    ]
    effective = [
        ratio(sums[f"weight{arm}"] ** 2, sums[f"weight{arm}_squared"], 0.0) for arm in (0, 1)
    ]
    df = np.maximum(np.minimum(*effective) - 1, 1)

    def covariance(first: int, second: int) -> Floats:
        if repeats:
            return (
                np.vecdot(buckets[:, first], buckets[:, second])
                * clusters
                / np.maximum(clusters - 1, 1)
            )
        a, b, mean_a, mean_b = "eb"[first], "eb"[second], means[:, first], means[:, second]
        centred = (
            sums[a + b] - mean_a * sums[b + "t"] - mean_b * sums[a + "t"] + mean_a * mean_b * target
        )
        return centred / target**2 * rows / (rows - 1)

    if repeats:
        clusters = np.count_nonzero(scores.buckets[:, 2], axis=1)
        df = np.minimum(df, np.maximum(clusters - 1, 1))
    spread = np.full(
        len(block), max(scores.outcome[1] / rows - (scores.outcome[0] / rows) ** 2, 0.0)
    )
    # The mean square of the weights, debiased as in Chernozhukov and others. Covariates can only raise it.
    representer = (
        (2 * sums["representer"] - sums["weight0_squared"] - sums["weight1_squared"])
        * rows
        / target**2
    )
    plain = 1 / (share * (1 - share))
    bounds = settings.bounds(share)
    return {
        "weight": exposed * (1 - share),
        "df": df,
        "estimate": means[:, 0],
        "baseline": means[:, 1] + survey.level,
        "variance": np.maximum(covariance(0, 0), 0),
        "covariance": covariance(0, 1),
        "baseline_variance": np.maximum(covariance(1, 1), 0),
        "rows": rows,
        "exposed_units": exposed,
        "buyers0": survey.events[block, 0],
        "buyers1": survey.events[block, 1],
        "outcome_variance": spread,
        "residual_variance": sums["outcome_error"] / rows,
        "representer": np.where(
            representer > plain, representer, _squares(sums, rows / target**2, plain)
        ),
        "plain_representer": plain,
        "outcome_r2": 1 - ratio(sums["outcome_error"] / rows, spread),
        "propensity_r2": 1 - sums["propensity_error"] / rows * plain,
        "propensity_min": scores.extremes[:, 0],
        "propensity_max": -scores.extremes[:, 1],
        "clip_low": bounds[:, 0],
        "clip_high": bounds[:, 1],
        "clipped_units": sums["clipped"],
        "clipped_share": sums["clipped"] / target,
        "unmatched_share": np.maximum(
            sums["clipped"], _unrepresented(sums, target, settings.on_exposed)
        )
        / target,
        "effective_exposed": effective[1],
        "effective_unexposed": effective[0],
        "buckets": [values.tobytes() for values in buckets.astype("<f4")],
        "sample": [scores.sample.astype("<u8").tobytes()] * len(block),
    }


def _unrepresented(sums: dict[str, Floats], target: Floats, on_exposed: bool) -> Floats:
    """How many target units a group's weights fail to add up to, less three standard errors.

    This finds a segment that a campaign never or always reaches even where the fitted propensities, being shrunk and
    smooth, stop short of 0 and 1.
    """
    shortfalls = []
    for arm in (0,) if on_exposed else (0, 1):
        total, squares = sums[f"weight{arm}"], sums[f"weight{arm}_squared"]
        variance = squares + target - (0 if on_exposed else 2 * total)
        shortfalls.append(target - total - 3 * np.sqrt(np.maximum(variance, 0)))
    return np.max(shortfalls, axis=0)


def _squares(sums: dict[str, Floats], scale: Floats, plain: Floats) -> Floats:
    """The weights' own mean square: larger than the truth when propensities are noisy, and so the safe fallback."""
    return np.maximum((sums["weight0_squared"] + sums["weight1_squared"]) * scale, plain)
