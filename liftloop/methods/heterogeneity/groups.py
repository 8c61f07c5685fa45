"""Effects in ranges of the score and in principal strata, and who is in each range."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.trial import Floats, Scores, Trial

STRATA = ("moved_responders", "always_responders", "never_responders")
MIN_GROUP_ARM = 10
PROFILE_LEVELS = 8


def group_effects(
    trial: Trial, effect: Floats, group: NDArray[np.intp], count: int
) -> tuple[Floats, Floats]:
    """The mean doubly robust effect in each group, and its variance; NaN where an arm is nearly empty."""
    estimates, variances = np.full((2, count), np.nan)
    for index in range(count):
        inside = group == index
        if (
            min(len(np.unique(trial.unit[inside & arm])) for arm in (trial.treated, ~trial.treated))
            >= MIN_GROUP_ARM
        ):
            estimates[index] = effect[inside].mean()
            variances[index] = trial.covariance(
                inside * (effect - estimates[index]) / inside.mean()
            ).item()
    return estimates, variances


def stratum_effects(
    trial: Trial, scores: Scores, predicted: Floats, response: Floats
) -> tuple[Floats, Floats]:
    """E[p(X) τ(X)] / E[p(X)] for each principal score p under monotonicity, and its variance.

    NaN where the stratum's share is within three standard errors of zero, as the ratio then has no useful interval.
    """
    error = scores.inverse * (response - predicted)
    principal = [
        (predicted[1] - predicted[0], error[1] - error[0]),
        (predicted[0], error[0]),
        (1 - predicted[1], -error[1]),
    ]
    estimates, variances = np.full((2, len(STRATA)), np.nan)
    for index, (chance, correction) in enumerate(principal):
        member = chance + correction
        share = member.mean()
        if share > max(3 * np.sqrt(trial.covariance(member - share).item()), 1e-4):
            total = chance * scores.effect + (scores.mean[1] - scores.mean[0]) * correction
            estimates[index] = total.mean() / share
            variances[index] = trial.covariance((total - estimates[index] * member) / share).item()
    return estimates, variances


def monotonicity_z(trial: Trial, scores: Scores, predicted: Floats, response: Floats) -> float:
    """The z-score of the effect on the response among units predicted to respond less when treated; 0 if few are."""
    error = scores.inverse * (response - predicted)
    lowered = predicted[1] < predicted[0]
    if lowered.sum() < 10 * MIN_GROUP_ARM:
        return 0.0
    change = lowered * (predicted[1] + error[1] - predicted[0] - error[0])
    return float(
        change.mean() / (np.sqrt(trial.covariance(change - change.mean()).item()) or np.inf)
    )


def profiles(
    covariates: pd.DataFrame, score: Floats, groups: list[NDArray[np.intp]], count: int
) -> pd.DataFrame:
    """Each covariate's mean, or the share of its commonest levels, by group and overall, over all repeats."""
    labels: list[tuple[str, str | None]] = []
    columns = []
    for name, values in covariates.items():
        if pd.api.types.is_numeric_dtype(values):
            labels.append((str(name), None))
            columns.append(values.to_numpy(np.float64, na_value=np.nan))
            continue
        for level in sorted(
            values.value_counts().sort_index().nlargest(PROFILE_LEVELS).index, key=str
        ):
            labels.append((str(name), str(level)))
            columns.append((values == level).to_numpy(np.float64, na_value=0.0))
    table = np.column_stack([*columns, score])
    known = np.isfinite(table)
    table = np.where(known, table, 0.0)
    member = np.mean([group == np.arange(count)[:, None] for group in groups], axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        means, overall = member @ table / (member @ known), table.sum(0) / known.sum(0)
    rows = [
        (
            f"group_{group + 1}",
            member[group].mean(),
            means[group, -1],
            *label,
            means[group, column],
            overall[column],
        )
        for group in range(count)
        if member[group].any()
        for column, label in enumerate(labels)
    ]
    return pd.DataFrame(
        rows, columns=["term", "share", "score", "covariate", "level", "mean", "overall"]
    )
