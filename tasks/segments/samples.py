"""A bounded random sample of one campaign's rows, over all rounds.

Every row draws a `lot` between 0 and 1 when it arrives, and the sample is the rows with the lowest
lots. So a round needs only the last sample and its own rows.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.recency import Recency
from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.schemas.columns import covariate_columns, covariates_of, is_covariate
from liftloop.schemas.rounds import weeks_between

PREDICTION_COLUMNS = ["mu0", "mu1"]
"""The nuisance stage's out-of-fold outcomes under control and under treatment."""

_KEPT_COLUMNS = (
    "unit_id",
    "cluster",
    "treated",
    "outcome",
    "response",
    "purchase",
    "cost",
    *PREDICTION_COLUMNS,
)
_HASH_BITS = 64


class DrawnSample(NamedTuple):
    """A campaign's sample.

    Attributes:
        rows: The sampled rows, in the order in which they arrived.
        rounds: The rounds inside the window that had rows to draw from.
        is_capped: Whether `max_rows` left out some rows.
    """

    rows: pd.DataFrame
    rounds: list[str]
    is_capped: bool


def candidate_rows(rows: pd.DataFrame, round_id: str, project_seed: int) -> pd.DataFrame:
    """Readies one campaign's rows of a round for its sample.

    Returns:
        The columns that fits use, with each row's `probability` of treatment, `round` and `lot`.
        Rows with no other arm to compare with are left out.
    """
    chance = _chance_of_treatment(rows)
    has_both_arms = 0 < rows["treated"].astype(np.float64).mean() < 1
    comparable = (chance > 0) & (chance < 1) & has_both_arms

    hashes = hash_ids(rows["unit_id"], derive_seed(project_seed, "sample", round_id))
    columns = [name for name in rows if name in _KEPT_COLUMNS or is_covariate(name)]
    candidates = rows[columns].assign(
        probability=chance, round=round_id, lot=hashes / 2.0**_HASH_BITS
    )
    return candidates[comparable]


def draw_sample(
    frames: list[pd.DataFrame], round_id: str, recency: Recency, max_rows: int
) -> DrawnSample:
    """Draws a campaign's sample.

    Args:
        frames: Its last sample and its new `candidate_rows`, or whichever of them there is.
        round_id: The present round.
        recency: Rows outside its window are dropped. Under its half-life lots grow with age, so an
            old row stays with the chance that would be its weight.
        max_rows: The most rows to keep.
    """
    rows = _concatenate(frames)
    rounds = [
        name for name in rows["round"].unique() if recency.keeps(weeks_between(name, round_id))
    ]
    halvings_by_round = {
        name: recency.halvings(weeks_between(name, max(rounds))) for name in rounds
    }
    halvings = rows["round"].map(halvings_by_round).astype(np.float64)  # NaN outside the window
    aged_lots = rows["lot"] * 2 ** halvings.clip(upper=_HASH_BITS)
    surviving = aged_lots[aged_lots <= 1]

    lowest = surviving.sort_values(kind="stable").head(max_rows)
    sample = rows.loc[lowest.index.sort_values()].reset_index(drop=True)
    return DrawnSample(rows=sample, rounds=rounds, is_capped=len(surviving) > len(sample))


def trial_arguments(sample: pd.DataFrame) -> dict[str, Any]:
    """Turns a sample into the arguments that the library's estimators share."""
    unit_ids = sample["unit_id"]
    if "cluster" in sample:
        unit_ids = sample["cluster"].fillna(unit_ids)
    return {
        "covariates": covariates_of(sample),
        "outcome": sample["outcome"],
        "treated": sample["treated"],
        "probability": sample["probability"],
        "unit_ids": unit_ids,
    }


def predictions_of(sample: pd.DataFrame) -> tuple[pd.Series, pd.Series] | None:
    """The nuisance stage's out-of-fold outcomes, if every row has them."""
    if "mu0" not in sample or sample[PREDICTION_COLUMNS].isna().any(axis=None):
        return None
    return sample["mu0"], sample["mu1"]


def with_text(frame: pd.DataFrame, columns: set[str]) -> pd.DataFrame:
    """`frame`, with those of `columns` that it has turned into text."""
    return frame.assign(**{name: _as_text(frame[name]) for name in frame if name in columns})


def _as_text(column: pd.Series) -> pd.Series:
    """A covariate as text, with whole numbers written as they are in a file."""
    text = column.astype("str")
    return text.str.removesuffix(".0") if pd.api.types.is_numeric_dtype(column) else text


def _chance_of_treatment(rows: pd.DataFrame) -> pd.Series:
    """Each row's given chance, or else its stratum's treated share in this round.

    Shares may differ between strata and between rounds.
    """
    if "probability" in rows and rows["probability"].notna().all():
        return rows["probability"]
    strata = rows["stratum"] if "stratum" in rows else np.zeros(len(rows))
    return rows["treated"].astype(np.float64).groupby(strata, dropna=False).transform("mean")


def _concatenate(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Joins frames. A covariate that is numbers in one and text in another becomes text."""
    text_covariates = {
        name
        for frame in frames
        for name in covariate_columns(frame.columns)
        if not pd.api.types.is_numeric_dtype(frame[name])
    }
    return pd.concat([with_text(frame, text_covariates) for frame in frames], ignore_index=True)
