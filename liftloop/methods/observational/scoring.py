"""Fits the nuisance models and scores every row: all campaigns at once, or one by one for other learners."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.nuisance.batched import BatchedModels, fit_batched
from liftloop.methods.nuisance.kernels import Floats, to_probabilities
from liftloop.methods.nuisance.learners import Predictor, fit_learner
from liftloop.methods.nuisance.model import fit_model
from liftloop.methods.nuisance.rows import Rows, Source, Survey
from liftloop.methods.observational.scores import Scores, exposure_flags
from liftloop.methods.pooling import BUCKETS

CHUNK_ROWS = 768
CHUNK_CAMPAIGNS = 32
BLOCK_BYTES = 512 << 20  # for the state of one block's propensity fits
CLIP_SHARE = 20

Positions = NDArray[np.intp]


@dataclass(frozen=True)
class Settings:
    """How to fit and score. `training_units` caps the rows of each arm that a learner other than "linear" sees."""

    estimand: str = "all"
    learner: Any = "linear"
    propensity_learner: Any = "linear"
    clip: float = 0.01
    training_units: int | None = None
    seed: int = 0

    @property
    def on_exposed(self) -> bool:
        return self.estimand == "exposed"

    def bounds(self, share: Floats) -> Floats:
        """Where propensities are clipped, (campaigns, 2). A rare campaign's are all small, so its bound is too."""
        floor = np.minimum(self.clip, share / CLIP_SHARE) * (not self.on_exposed)
        return np.column_stack([floor, 1 - np.minimum(self.clip, (1 - share) / CLIP_SHARE)])


def score_campaigns(
    source: Source, survey: Survey, campaigns: Positions, settings: Settings
) -> Iterator[tuple[Positions, Scores, NDArray[np.bool_]]]:
    """Blocks of campaigns, with their scores and whether their fits converged."""
    bounds = settings.bounds(survey.exposed.sum(axis=1) / max(survey.rows.sum(), 1))
    if settings.learner == settings.propensity_learner == "linear":
        width = survey.basis.width
        size = max(1, BLOCK_BYTES // (8 * width * (width + 30 * survey.folds) + 24 * BUCKETS))
        for start in range(0, len(campaigns), size):
            block = campaigns[start : start + size]
            models = fit_batched(source, survey, block)
            task = partial(
                _score_batched, survey, block, models, bounds[block], settings.on_exposed
            )
            yield block, source.total(task), models.converged
    else:
        task = partial(_fit_and_score, replace(source, map=map), survey, settings, bounds)
        for campaign, scores in zip(campaigns, source.map(task, campaigns.tolist()), strict=True):
            yield np.array([campaign]), scores, np.ones(1, bool)


def _score_batched(
    survey: Survey,
    campaigns: Positions,
    models: BatchedModels,
    bounds: Floats,
    on_exposed: bool,
    rows: Rows,
) -> Scores:
    scores = Scores.start(len(campaigns), rows.outcome - survey.level, rows.hashes)
    for start in range(0, len(campaigns), CHUNK_CAMPAIGNS):
        block = slice(start, start + CHUNK_CAMPAIGNS)
        for index, fold in enumerate(rows.split(survey)):
            weights = np.concatenate(
                [part[block, index] for part in (models.log_odds, models.mu0, models.mu1)]
            )
            count = len(weights) // 3
            reach = np.array([survey.low[index], survey.high[index]]) - survey.level
            limits = np.column_stack([bounds[block], np.tile(reach, (count, 1))])
            flags = exposure_flags(fold.exposures, campaigns[block])
            for first in range(0, len(fold.design), CHUNK_ROWS):
                chunk = slice(first, first + CHUNK_ROWS)
                predictions = (weights @ fold.design[chunk, :-1].T).reshape(3, count, -1)
                to_probabilities(predictions[0])
                exposed, outcome = flags[:, chunk].copy(), fold.design[chunk, -1].copy()
                scores.add(
                    block, predictions, exposed, outcome, fold.hashes[chunk], limits, on_exposed
                )
    return scores


def _fit_and_score(
    source: Source, survey: Survey, settings: Settings, bounds: Floats, campaign: int
) -> Scores:
    """One campaign's models, fitted to a bounded sample of each arm and then applied to every row."""
    seen = survey.exposed[campaign].sum()
    rates = np.minimum(
        1, (settings.training_units or np.inf) / np.array([survey.rows.sum() - seen, seen])
    )
    covariates, *columns = zip(*source.total(partial(_sample_arms, campaign, rates)), strict=True)
    frame, (outcome, exposed, fold) = (
        pd.concat(covariates, ignore_index=True),
        map(np.concatenate, columns),
    )

    def fit(learner: Any, train: NDArray[np.bool_], target: Floats, binary: bool) -> Predictor:
        if learner == "linear":
            return fit_model(frame[train], target[train], binary=binary).predict
        return fit_learner(
            learner, frame[train], target[train], None, binary=binary, seed=settings.seed
        )

    models = {
        held: [
            fit(settings.propensity_learner, fold != held, exposed.astype(float), True),
            *(
                fit(settings.learner, (fold != held) & arm, outcome, False)
                for arm in (~exposed, exposed)
            ),
        ]
        for held in np.flatnonzero(survey.rows)
    }
    limits = np.array([[*bounds[campaign], -np.finfo(float).max, np.finfo(float).max]])

    def score(rows: Rows) -> Scores:
        predictions = np.empty((3, 1, len(rows.outcome)))
        for held in np.unique(rows.fold):
            own = rows.fold == held
            predictions[:, 0, own] = [predict(rows.covariates[own]) for predict in models[held]]
        chance = predictions[0] / rates[1]
        predictions[0] = chance / (chance + (1 - predictions[0]) / rates[0])
        predictions[1:] -= survey.level
        centred, flags = rows.outcome - survey.level, _exposed(rows, campaign)[None]
        scores = Scores.start(1, centred, rows.hashes)
        scores.add(slice(1), predictions, flags, centred, rows.hashes, limits, settings.on_exposed)
        return scores

    return source.total(score)


def _sample_arms(campaign: int, rates: Floats, rows: Rows) -> list[tuple[Any, ...]]:
    exposed = _exposed(rows, campaign)
    kept = rows.draw < rates[exposed.astype(int)]
    return [(rows.covariates[kept], rows.outcome[kept], exposed[kept], rows.fold[kept])]


def _exposed(rows: Rows, campaign: int) -> NDArray[np.bool_]:
    return np.asarray(rows.exposures[:, [campaign]].toarray()[:, 0], bool)
