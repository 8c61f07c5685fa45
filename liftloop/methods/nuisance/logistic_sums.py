"""What one part of the logs adds to the losses, gradients and Hessians of the propensity models.

A campaign's models use all its exposed rows, and those other rows whose draw is below its sampling
rate. Folds are in order of draw, so that is a fold's first rows and the exposed ones after them.
Rows that are withheld from a campaign are summed with the rest, and then taken off.
"""

import math

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.kernels import add_exposed_rows, to_probabilities
from liftloop.methods.nuisance.rows import Fold, Rows
from liftloop.methods.nuisance.survey import Survey

# Work is done in chunks that stay in the processor's cache. `to_probabilities` takes at most
# 1,000 rows.
CHUNK_ROWS = 256
CHUNK_CAMPAIGNS = 128
HESSIAN_ROWS = 1000


def sum_terms(
    survey: Survey,
    campaigns: Codes,
    sampling_rates: Floats,
    coefficients: Floats,
    uses_fold: Flags,
    rows: Rows,
) -> Floats:
    """Sums those parts of the gradient and the loss that do not depend on who was exposed.

    Args:
        survey: What the first pass found.
        campaigns: Columns of the exposures.
        sampling_rates: The share of its unexposed units that each campaign uses.
        coefficients: Shape (campaigns, models, width).
        uses_fold: Shape (models, folds): whether a model is fitted to a fold.
        rows: One part of the logs.

    Returns:
        Shape (campaigns, models, width + 1): the sum of probability times design row, and last
        that of log(1 + odds).
    """
    campaign_count, model_count, width = coefficients.shape
    sums = np.zeros((campaign_count, model_count, width + 1))
    for fold, models in zip(survey.split(rows), uses_fold.T, strict=True):
        if not models.any():
            continue
        for rate in np.unique(sampling_rates):
            sample_size = fold.sample_size(rate)
            same_rate = np.flatnonzero(sampling_rates == rate)
            for block in np.array_split(same_rate, math.ceil(len(same_rate) / CHUNK_CAMPAIGNS)):
                chosen = np.ix_(block, models)
                sums[chosen] += _sum_fold(fold, sample_size, campaigns[block], coefficients[chosen])
    return sums


def sum_hessians(
    survey: Survey, campaigns: Codes, sampling_rates: Floats, coefficients: Floats, rows: Rows
) -> Floats:
    """Sums each campaign's Hessian of the loss over all folds.

    The arguments are as for `sum_terms`, but `coefficients` has the shape (campaigns, width).
    """
    campaign_count, width = coefficients.shape
    hessians = np.zeros((campaign_count, width, width))
    for fold in survey.split(rows):
        for index, campaign in enumerate(campaigns):
            sample_size = fold.sample_size(sampling_rates[index])
            exposed = fold.exposed_rows(campaign)
            withheld = fold.withheld_rows(campaign)
            sample = np.delete(np.arange(sample_size), withheld[withheld < sample_size])
            used = np.concatenate([sample, exposed[exposed >= sample_size]])
            for start in range(0, len(used), HESSIAN_ROWS):
                gathered = fold.design_and_outcome.take(used[start : start + HESSIAN_ROWS], axis=0)
                design = gathered[:, :width]
                chances = design @ coefficients[index]
                to_probabilities(chances[None])
                design *= np.sqrt(chances * (1 - chances))[:, None]
                hessians[index] += design.T @ design
    return hessians


def _sum_fold(fold: Fold, sample_size: int, campaigns: Codes, coefficients: Floats) -> Floats:
    """`sum_terms` for one fold, and for campaigns that share a sampling rate."""
    width = coefficients.shape[-1]
    sums = _sum_rows(fold.design[:sample_size], coefficients.reshape(-1, width))
    by_campaign = sums.reshape(len(campaigns), -1, width + 1)
    if sample_size < len(fold):
        add_exposed_rows(
            fold.design_and_outcome,
            fold.exposures.indices,
            fold.exposures.indptr,
            campaigns,
            sample_size,
            coefficients,
            by_campaign,
        )
    if fold.withheld is not None:
        for index, campaign in enumerate(campaigns):
            withheld = fold.withheld_rows(campaign)
            if len(withheld):
                rows = fold.design[withheld[withheld < sample_size]]
                by_campaign[index] -= _sum_rows(rows, coefficients[index])
    return by_campaign


def _sum_rows(design: Floats, coefficients: Floats) -> Floats:
    """The terms of some rows, for coefficients of shape (models, width)."""
    width = coefficients.shape[1]
    sums = np.zeros((len(coefficients), width + 1))
    for start in range(0, len(design), CHUNK_ROWS):
        chunk = design[start : start + CHUNK_ROWS]
        chances = coefficients @ chunk.T  # log-odds, until the next line overwrites them
        sums[:, width] += to_probabilities(chances)
        sums[:, :width] += chances @ chunk
    return sums
