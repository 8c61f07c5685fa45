"""Fits the nuisance models and scores every row of the logs.

Linear models are fitted for all campaigns at once. Other learners take one campaign at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.batched import FLOAT_BYTES, BatchedModels, fit_batched
from liftloop.methods.nuisance.kernels import to_probabilities
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.nuisance.survey import Survey
from liftloop.methods.observational.one_campaign import score_one_campaign
from liftloop.methods.observational.scores import PREDICTIONS, PROPENSITY, AipwSums, SumsByEstimand
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.unit_sketches import BUCKETS

# Rows are scored in chunks that stay in the processor's cache. `to_probabilities` takes at most
# 1,000 rows.
CHUNK_ROWS = 768
CHUNK_CAMPAIGNS = 32

BLOCK_BYTES = 512 * 2**20  # for the state of one block of campaigns
_VECTORS_PER_MODEL = 30  # about how many a search keeps: its points, gradients and past steps
_BUCKET_SERIES = 3


class ScoredBlock(NamedTuple):
    """Some campaigns, the sums of their scores, and whether their propensity fits converged."""

    campaigns: Codes
    sums: SumsByEstimand
    converged: Flags


def score_campaigns(
    logs: PartitionedLogs, survey: Survey, campaigns: Codes, settings: AipwSettings
) -> Iterator[ScoredBlock]:
    """Fits and scores campaigns, in blocks that fit in memory.

    Args:
        logs: The round's logs.
        survey: What the first pass over them found.
        campaigns: Columns of the exposures. Each has exposed and unexposed units outside every
            fold.
        settings: How to fit and score.
    """
    exposed_share = survey.exposed.sum(axis=1) / np.maximum(survey.compared.sum(axis=1), 1)
    clip_bounds = np.array([each.clip_bounds(exposed_share) for each in settings.by_estimand])
    if settings.is_batched:
        size = _campaigns_per_block(survey, len(clip_bounds))
        for start in range(0, len(campaigns), size):
            block = campaigns[start : start + size]
            models = fit_batched(logs, survey, block)
            score_part = partial(
                _score_part, survey, block, models, clip_bounds[:, block], settings
            )
            yield ScoredBlock(
                campaigns=block, sums=logs.total(score_part), converged=models.converged
            )
    else:
        # The workers share out the campaigns, so each reads the parts in turn.
        in_turn = replace(logs, map=map)
        score = partial(score_one_campaign, in_turn, survey, settings, clip_bounds)
        for campaign, sums in zip(campaigns, logs.map(score, campaigns.tolist()), strict=True):
            yield ScoredBlock(campaigns=np.array([campaign]), sums=sums, converged=np.ones(1, bool))


def _campaigns_per_block(survey: Survey, estimands: int) -> int:
    width = survey.basis.width
    hessian_floats = width * width
    search_floats = _VECTORS_PER_MODEL * survey.folds * width
    bucket_floats = estimands * _BUCKET_SERIES * BUCKETS
    return max(1, BLOCK_BYTES // (FLOAT_BYTES * (hessian_floats + search_floats + bucket_floats)))


def _score_part(
    survey: Survey,
    campaigns: Codes,
    models: BatchedModels,
    clip_bounds: Floats,
    settings: AipwSettings,
    rows: Rows,
) -> SumsByEstimand:
    """Scores one part of the logs, each fold with the linear models that did not see it."""
    estimands = settings.by_estimand
    outcome = rows.outcome - survey.typical_outcome
    sums = [AipwSums.start(len(campaigns), outcome, rows.hashes) for _ in estimands]
    for first_campaign in range(0, len(campaigns), CHUNK_CAMPAIGNS):
        block = slice(first_campaign, first_campaign + CHUNK_CAMPAIGNS)
        for fold_number, fold in enumerate(survey.split(rows)):
            # Stacked in the order of the predictions, so that one product makes them all.
            coefficients = np.concatenate(
                [
                    models.log_odds[block, fold_number],
                    models.mu0[block, fold_number],
                    models.mu1[block, fold_number],
                ]
            )
            limits = [_limits(survey, fold_number, bounds[block]) for bounds in clip_bounds]
            exposed = _flags(fold.exposed_rows, campaigns[block], len(fold))
            withheld = _flags(fold.withheld_rows, campaigns[block], len(fold))
            for first_row in range(0, len(fold), CHUNK_ROWS):
                chunk = slice(first_row, first_row + CHUNK_ROWS)
                stacked = coefficients @ fold.design[chunk].T
                predictions = stacked.reshape(PREDICTIONS, len(exposed), -1)
                to_probabilities(predictions[PROPENSITY])
                for own_sums, own_limits, each in zip(sums, limits, estimands, strict=True):
                    own_sums.add(
                        block,
                        predictions=predictions,
                        exposed=exposed[:, chunk].copy(),  # the kernel is fast on contiguous arrays
                        withheld=withheld[:, chunk].copy(),
                        outcome=fold.outcome[chunk].copy(),
                        hashes=fold.hashes[chunk],
                        limits=own_limits,
                        on_exposed=each.on_exposed,
                    )
    return SumsByEstimand(sums)


def _limits(survey: Survey, fold_number: int, clip_bounds: Floats) -> Floats:
    """The `limits` of `AipwSums.add`. Predicted outcomes stay within the other folds' range."""
    low = survey.outcome_low[fold_number] - survey.typical_outcome
    high = survey.outcome_high[fold_number] - survey.typical_outcome
    return np.column_stack([clip_bounds, np.tile([low, high], (len(clip_bounds), 1))])


def _flags(rows_of: Callable[[int], NDArray[np.int32]], campaigns: Codes, rows: int) -> Flags:
    """Shape (campaigns, rows): marks the rows that `rows_of` gives for each of a few campaigns."""
    flags = np.zeros((len(campaigns), rows), bool)
    for campaign_flags, campaign in zip(flags, campaigns, strict=True):
        campaign_flags[rows_of(campaign)] = True
    return flags
