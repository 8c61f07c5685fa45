"""Doubly robust effects from observations held in memory."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from threadpoolctl import threadpool_limits

from liftloop.errors import ParameterError
from liftloop.methods.nuisance.basis import check_frame
from liftloop.methods.nuisance.crossfit import assign_folds, check_flags, check_folds
from liftloop.methods.nuisance.learners import choose_learners
from liftloop.methods.nuisance.model import check_vector
from liftloop.methods.nuisance.rows import Rows, Source
from liftloop.methods.observational.pooled import CONFOUNDING, mark_overlap, read_pool
from liftloop.methods.observational.rounds import fit_round, round_estimates
from liftloop.methods.observational.scoring import Settings
from liftloop.methods.pooling import Pool, hash_units
from liftloop.methods.results import Result

PART_ROWS = 60_000
_ANY_ROUND = "2000-W01"


@dataclass(frozen=True, repr=False, eq=False)
class ObservationalEffects(Result):
    """Three tables, each with a row for every campaign in the order given.

    Attributes:
        effects: The estimate, its interval and `status`, and the `baseline` outcome without the campaign.
        fits: Out-of-fold fit quality and overlap, as in the `nuisance_fits` table.
        confounding: How strong a hidden confounder would have to be, as in the `confounding` table.
    """

    effects: pd.DataFrame
    fits: pd.DataFrame
    confounding: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        """The effects."""
        return self.effects

    def bounds(self, outcome_share: float, exposure_share: float) -> pd.DataFrame:
        """The range of each effect, and of its interval, under a hidden confounder of a given strength.

        Args:
            outcome_share: The share of the outcome's unexplained variance that it explains (C_Y² in the paper).
            exposure_share: The share of the weights' mean square that is due to it (C_D² / (1 + C_D²)).
        """
        for name, share in (("outcome_share", outcome_share), ("exposure_share", exposure_share)):
            if not 0 <= share < 1:
                raise ParameterError(f"{name} must be at least 0 and below 1, not {share!r}.")
        bias = self.confounding["bias_scale"] * np.sqrt(
            outcome_share * exposure_share / (1 - exposure_share)
        )
        effects = self.effects
        return effects[["campaign_id"]].assign(
            low=effects["estimate"] - bias,
            high=effects["estimate"] + bias,
            ci_low=effects["ci_low"] - bias,
            ci_high=effects["ci_high"] + bias,
            status=effects["status"],
        )


def doubly_robust(
    outcome: ArrayLike,
    exposures: Any,
    covariates: pd.DataFrame | None = None,
    *,
    campaigns: Sequence[str] | None = None,
    units: Any = None,
    estimand: Literal["all", "exposed"] = "all",
    folds: int | ArrayLike = 5,
    learner: Any = "linear",
    propensity_learner: Any = None,
    clip: float = 0.01,
    max_unmatched: float = 0.05,
    level: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
) -> ObservationalEffects:
    """Cross-fitted AIPW estimates for every campaign. They are causal only if the covariates hold all confounders.

    Args:
        outcome: A number for each row.
        exposures: 0/1 with a column for each campaign: a frame, an array or a SciPy sparse matrix. Or one series.
        covariates: Numeric, categorical or missing values from before exposure.
        campaigns: The campaigns' names. By default the column names, or else their positions.
        units: Each row's unit id. A unit's rows share a fold, and errors are clustered by unit if any unit repeats.
        estimand: Average the effect over "all" units (ATE) or over the "exposed" ones (ATT).
        folds: How many folds, or each row's fold.
        learner: "linear", which fits all campaigns at once, "boosting", or a scikit-learn estimator.
        propensity_learner: As `learner`. By default the same if that is a name, and otherwise "linear".
        clip: Propensities stay this far from 0 and 1, or a twentieth of the group's share if that is less.
        max_unmatched: The status is `poor_overlap` if a larger share of units has no counterpart in the other group.
        level: The confidence level.
        seed: Seeds the folds and the learners.
        threads: By default one for each core. It does not change the result.
    """
    values = check_vector("outcome", outcome, np.size(outcome))
    count = len(values)
    if count == 0:
        raise ParameterError("outcome has no rows.")
    frame = pd.DataFrame(index=range(count)) if covariates is None else covariates
    check_frame(frame)
    matrix, names = _exposure_matrix(exposures, campaigns, count)
    ids = np.arange(count) if units is None else units
    for name, length in (("covariates", len(frame)), ("units", len(ids))):
        if length != count:
            raise ParameterError(
                f"{name} must have one row for each of the {count} outcomes, not {length}."
            )
    if units is not None and pd.Series(units).isna().any():
        raise ParameterError("units has missing ids. Give every row an id, or leave units out.")
    if estimand not in ("all", "exposed"):
        raise ParameterError(f"estimand must be 'all' or 'exposed', not {estimand!r}.")
    for name, value, top in (
        ("clip", clip, 0.5),
        ("max_unmatched", max_unmatched, 1),
        ("level", level, 1),
    ):
        if not 0 < value < top:
            raise ParameterError(f"{name} must be above 0 and below {top}, not {value!r}.")
    if threads is not None and threads < 1:
        raise ParameterError(f"threads must be at least 1, not {threads!r}.")
    settings = Settings(estimand, *choose_learners(learner, propensity_learner), clip, None, seed)

    hashes = hash_units(ids)
    fold = check_folds(folds, count) if np.ndim(folds) else assign_folds(ids, folds, seed)  # type: ignore[arg-type]
    repeats = units is not None and len(pd.unique(hashes)) < count
    if repeats and pd.Series(fold).groupby(hashes).nunique().max() > 1:
        raise ParameterError(
            "folds puts one unit in two folds. Make them with assign_folds(units)."
        )
    edges = np.linspace(0, count, -(-count // PART_ROWS) + 1).astype(int)
    parts = [
        Rows(frame.iloc[rows], values[rows], matrix[rows], fold[rows], hashes[rows])
        for rows in map(slice, edges[:-1], edges[1:])
    ]
    with ExitStack() as stack:
        source = Source.in_memory(parts)
        if settings.learner == settings.propensity_learner == "linear":
            stack.enter_context(threadpool_limits(1, "blas"))
            if len(parts) > 1 and threads != 1:
                executor = stack.enter_context(ThreadPoolExecutor(threads or os.cpu_count()))
                source = Source.in_memory(parts, executor.map)
        fit = fit_round(source, names, int(fold.max()) + 1, settings, repeats=repeats)

    pool = Pool().add(_ANY_ROUND, round_estimates(fit.scores))
    table = (
        read_pool(pool, fit.quality, max_unmatched, level)
        .set_index("campaign_id")
        .loc[names]
        .reset_index()
    )
    return ObservationalEffects(
        table[["campaign_id", "estimate", "se", "ci_low", "ci_high", "baseline", "status"]],
        mark_overlap(fit.quality, max_unmatched),
        table[["campaign_id", *CONFOUNDING, "status"]],
    )


def _exposure_matrix(
    exposures: Any, campaigns: Sequence[str] | None, rows: int
) -> tuple[sparse.csr_array, list[str]]:
    if sparse.issparse(exposures):
        matrix = sparse.csr_array(exposures, copy=True)
        matrix.sum_duplicates()
        if matrix.ndim != 2 or matrix.shape[0] != rows or not np.isin(matrix.data, (0, 1)).all():
            raise ParameterError(
                f"exposures must hold only 0 and 1, in one row for each of the {rows} outcomes."
            )
        matrix.eliminate_zeros()
        matrix, labels = matrix.astype(bool), list(range(matrix.shape[1]))
    else:
        frame = pd.DataFrame(exposures, copy=False)
        listed = [
            np.flatnonzero(check_flags(f"exposures[{name!r}]", own, rows))
            for name, own in frame.items()
        ]
        if not listed:
            raise ParameterError("exposures has no columns. Give one for each campaign.")
        indices, bounds = np.concatenate(listed, dtype=np.int32), np.cumsum([0, *map(len, listed)])
        layout = (
            np.ones(len(indices), bool),
            indices,
            bounds.astype(np.int32) if bounds[-1] < 2**31 else bounds,
        )
        matrix, labels = (
            sparse.csc_array(layout, shape=(rows, len(listed))).tocsr(),
            list(frame.columns),
        )
    names = [str(name) for name in (labels if campaigns is None else campaigns)]
    if len(set(names)) != len(names) or len(names) != matrix.shape[1]:
        raise ParameterError(
            f"exposures has {matrix.shape[1]} columns, and each needs a campaign name of its own."
        )
    return matrix, names
