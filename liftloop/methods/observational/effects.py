"""Doubly robust effects from logs that are held in memory."""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers, require_one_of, require_share
from liftloop.methods.arrays import Hashes
from liftloop.methods.nuisance.basis import require_covariates
from liftloop.methods.nuisance.crossfit import as_folds, assign_folds
from liftloop.methods.nuisance.learners import choose_learners
from liftloop.methods.nuisance.rows import Mapper, PartitionedLogs, Rows
from liftloop.methods.observational.exposures import read_exposures
from liftloop.methods.observational.pooled import CONFOUNDING, mark_overlap, read_pool
from liftloop.methods.observational.rounds import RoundFit, fit_round, round_estimates
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.pooling import Pool
from liftloop.methods.results import Result
from liftloop.methods.unit_sketches import hash_units

PART_ROWS = 60_000  # the most rows in a part, which is the piece of work that a thread takes

_MAX_CLIP = 0.5  # where the floor and the ceiling of the propensities would meet
_ANY_ROUND = "2000-W01"  # a pool needs a round id, and with one round it does not matter which


@dataclass(frozen=True, repr=False, eq=False)
class ObservationalEffects(Result):
    """What `doubly_robust` finds: three tables, with a row for every campaign in the order given.

    Attributes:
        effects: The estimate, its interval and `status`, and the `baseline` outcome without the
            campaign.
        fits: Out-of-fold fit quality and overlap, as in the `nuisance_fits` table.
        confounding: How strong a hidden confounder would have to be, as in the `confounding` table.
    """

    effects: pd.DataFrame
    fits: pd.DataFrame
    confounding: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        """Gives the main table.

        Returns:
            The table `effects`.
        """
        return self.effects

    def bounds(self, outcome_share: float, exposure_share: float) -> pd.DataFrame:
        """Bounds each effect, and its interval, under a hidden confounder of a given strength.

        Args:
            outcome_share: The share of the outcome's unexplained variance that it explains (C_Y²
                in Chernozhukov and others).
            exposure_share: The share of the weights' mean square that is due to it
                (C_D² / (1 + C_D²)).

        Returns:
            A row for each campaign: `campaign_id`, the estimate's range from `low` to `high`, the
            widened interval from `ci_low` to `ci_high`, and `status`.
        """
        for name, share in (("outcome_share", outcome_share), ("exposure_share", exposure_share)):
            if not 0 <= share < 1:
                raise ParameterError(f"{name} must be at least 0 and below 1, not {share!r}.")
        strength = np.sqrt(outcome_share * exposure_share / (1 - exposure_share))
        bias = self.confounding["bias_scale"] * strength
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
    """Estimates every campaign's effect by cross-fitted augmented inverse propensity weighting.

    The estimates are causal only if the covariates hold all confounders.

    Args:
        outcome: A number for each row.
        exposures: 0/1 with a column for each campaign: a frame, an array or a SciPy sparse matrix.
            Or one series.
        covariates: Numeric, categorical or missing values from before exposure.
        campaigns: The campaigns' names. By default the column names, or else their positions.
        units: Each row's unit id. A unit's rows share a fold, and errors are clustered by unit if
            any unit repeats.
        estimand: Average the effect over "all" units (ATE) or over the "exposed" ones (ATT).
        folds: How many folds, or each row's fold.
        learner: "linear", which fits all campaigns at once, "boosting", or a scikit-learn
            estimator.
        propensity_learner: As `learner`. By default the same if that is a name, and otherwise
            "linear".
        clip: Propensities stay this far from 0 and 1, or a twentieth of the group's share if that
            is less.
        max_unmatched: The status is `poor_overlap` if a larger share of units has no counterpart
            in the other group.
        level: The confidence level.
        seed: Seeds the folds and the learners.
        threads: By default one for each core. It does not change the result.

    Returns:
        The effects, the quality of the fits, and the sensitivity to hidden confounding.
    """
    outcomes = as_numbers("outcome", outcome)
    row_count = len(outcomes)
    if row_count == 0:
        raise ParameterError("outcome has no rows.")
    if covariates is None:
        covariates = pd.DataFrame(index=range(row_count))
    require_covariates(covariates)
    matrix, names = read_exposures(exposures, campaigns, row_count)
    _require_length("covariates", covariates, row_count)
    unit_ids = _read_unit_ids(units, row_count)
    _check_options(estimand, clip, max_unmatched, level, threads)
    learners = choose_learners(learner, propensity_learner)
    settings = AipwSettings(
        estimand=estimand,
        learner=learners.outcome,
        propensity_learner=learners.propensity,
        clip=clip,
        seed=seed,
    )

    hashes = hash_units(unit_ids)
    fold = _read_folds(folds, unit_ids, seed)
    repeats = units is not None and len(pd.unique(hashes)) < row_count
    if repeats:
        _require_one_fold_per_unit(fold, hashes)
    parts = [
        Rows(
            covariates=covariates.iloc[rows],
            outcome=outcomes[rows],
            exposures=matrix[rows],
            fold=fold[rows],
            hashes=hashes[rows],
        )
        for rows in _part_slices(row_count)
    ]
    with _workers(settings, len(parts), threads) as mapper:
        logs = PartitionedLogs.in_memory(parts, mapper)
        fit = fit_round(logs, names, int(fold.max()) + 1, settings, repeats=repeats)
    return _read_fit(fit, names, max_unmatched, level)


def _require_length(name: str, values: Any, row_count: int) -> None:
    if len(values) != row_count:
        raise ParameterError(
            f"{name} must have one row for each of the {row_count} outcomes, not {len(values)}."
        )


def _read_unit_ids(units: Any, row_count: int) -> Any:
    """Each row's unit id. Without `units`, each row is a unit of its own."""
    if units is None:
        return np.arange(row_count)
    _require_length("units", units, row_count)
    if pd.Series(units).isna().any():
        raise ParameterError("units has missing ids. Give every row an id, or leave units out.")
    return units


def _check_options(
    estimand: str, clip: float, max_unmatched: float, level: float, threads: int | None
) -> None:
    require_one_of("estimand", estimand, ("all", "exposed"))
    if not 0 < clip < _MAX_CLIP:
        raise ParameterError(f"clip must be above 0 and below {_MAX_CLIP}, not {clip!r}.")
    require_share("max_unmatched", max_unmatched)
    require_share("level", level)
    if threads is not None and threads < 1:
        raise ParameterError(f"threads must be at least 1, not {threads!r}.")


def _read_folds(folds: int | ArrayLike, unit_ids: Any, seed: int) -> NDArray[np.int64]:
    """Each row's fold, whether `folds` gives them or only their number."""
    if np.ndim(folds) == 0:
        return assign_folds(unit_ids, cast(int, folds), seed)
    return as_folds(folds, len(unit_ids))


def _require_one_fold_per_unit(fold: NDArray[np.int64], hashes: Hashes) -> None:
    if pd.Series(fold).groupby(hashes).nunique().max() > 1:
        raise ParameterError(
            "folds puts one unit in two folds. Make them with assign_folds(units)."
        )


def _part_slices(row_count: int) -> list[slice]:
    """Divides the rows evenly into parts of at most `PART_ROWS`."""
    part_count = math.ceil(row_count / PART_ROWS)
    bounds = np.linspace(0, row_count, part_count + 1).astype(int)
    return [slice(start, stop) for start, stop in pairwise(bounds)]


@contextmanager
def _workers(settings: AipwSettings, part_count: int, threads: int | None) -> Iterator[Mapper]:
    """Provides the `map` that a fit runs on. Learners other than "linear" bring their own threads.

    Threads within a matrix product change its last digits, so work is shared out by part only.
    """
    if not settings.is_batched:
        yield map
        return
    with threadpool_limits(1, "blas"):
        if part_count == 1 or threads == 1:
            yield map
        else:
            with ThreadPoolExecutor(threads or os.cpu_count()) as executor:
                yield executor.map


def _read_fit(
    fit: RoundFit, campaigns: list[str], max_unmatched: float, level: float
) -> ObservationalEffects:
    """Reads one round as the pipeline reads many: through a pool."""
    pool = Pool().add(_ANY_ROUND, round_estimates(fit.scores))
    table = read_pool(pool, fit.quality, max_unmatched, level)
    table = table.set_index("campaign_id").loc[campaigns].reset_index()
    return ObservationalEffects(
        effects=table[["campaign_id", "estimate", "se", "ci_low", "ci_high", "baseline", "status"]],
        fits=mark_overlap(fit.quality, max_unmatched),
        confounding=table[["campaign_id", *CONFOUNDING, "status"]],
    )
