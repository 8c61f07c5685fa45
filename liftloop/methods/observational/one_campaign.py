"""Fits and scores a single campaign, for learners that cannot fit all campaigns at once."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.nuisance.learners import Predictor, fit_learner
from liftloop.methods.nuisance.model import fit_model
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.nuisance.survey import Survey
from liftloop.methods.observational.scores import (
    MU0,
    MU1,
    PREDICTIONS,
    PROPENSITY,
    AipwSums,
    SumsByEstimand,
)
from liftloop.methods.observational.settings import AipwSettings


class _SamplingRates(NamedTuple):
    """The share of each arm that the models are fitted to."""

    unexposed: float
    exposed: float


class _TrainingRows(NamedTuple):
    covariates: pd.DataFrame
    outcome: Floats
    exposed: Flags
    fold: NDArray[np.int64]


class _FoldModels(NamedTuple):
    """The models that were fitted without one fold."""

    propensity: Predictor
    mu0: Predictor
    mu1: Predictor


def score_one_campaign(
    logs: PartitionedLogs,
    survey: Survey,
    settings: AipwSettings,
    clip_bounds: Floats,
    campaign: int,
) -> SumsByEstimand:
    """Fits a campaign's models to a bounded sample of each arm, and scores every row with them.

    Args:
        logs: The round's logs.
        survey: What the first pass over them found.
        settings: How to fit and score.
        clip_bounds: The floor and the ceiling of the propensity, for every estimand and campaign.
        campaign: A column of the exposures.
    """
    rates = _sampling_rates(survey, campaign, settings.training_units)
    training = _join(logs.total(partial(_sample_part, campaign, rates)))
    folds_with_units = np.flatnonzero(survey.units).tolist()
    models = {fold: _fit_without(fold, training, settings) for fold in folds_with_units}
    no_limit = np.finfo(float).max  # the kernel assumes finite numbers

    def score_part(rows: Rows) -> SumsByEstimand:
        outcome = rows.outcome - survey.typical_outcome
        predictions = _predict(rows, models, rates, survey.typical_outcome)
        by_estimand = []
        for each, bounds in zip(settings.by_estimand, clip_bounds[:, campaign], strict=True):
            sums = AipwSums.start(1, outcome, rows.hashes)
            sums.add(
                slice(None),
                predictions=predictions,
                exposed=_is_exposed(rows, campaign)[None],
                withheld=_is_withheld(rows, campaign)[None],
                outcome=outcome,
                hashes=rows.hashes,
                limits=np.array([[*bounds, -no_limit, no_limit]]),
                on_exposed=each.on_exposed,
            )
            by_estimand.append(sums)
        return SumsByEstimand(by_estimand)

    return logs.total(score_part)


def _sampling_rates(survey: Survey, campaign: int, training_units: int | None) -> _SamplingRates:
    cap = training_units or np.inf
    exposed_units = survey.exposed[campaign].sum()
    unexposed_units = survey.compared[campaign].sum() - exposed_units
    return _SamplingRates(
        unexposed=min(1.0, cap / unexposed_units), exposed=min(1.0, cap / exposed_units)
    )


def _sample_part(campaign: int, rates: _SamplingRates, rows: Rows) -> list[_TrainingRows]:
    """One part's training rows, in a list so that the sum over the parts collects them."""
    exposed = _is_exposed(rows, campaign)
    kept = rows.draw < np.where(exposed, rates.exposed, rates.unexposed)
    kept &= ~_is_withheld(rows, campaign)
    sample = _TrainingRows(
        covariates=rows.covariates[kept],
        outcome=rows.outcome[kept],
        exposed=exposed[kept],
        fold=rows.fold[kept],
    )
    return [sample]


def _join(samples: list[_TrainingRows]) -> _TrainingRows:
    return _TrainingRows(
        covariates=pd.concat([sample.covariates for sample in samples], ignore_index=True),
        outcome=np.concatenate([sample.outcome for sample in samples]),
        exposed=np.concatenate([sample.exposed for sample in samples]),
        fold=np.concatenate([sample.fold for sample in samples]),
    )


def _fit_without(fold: int, training: _TrainingRows, settings: AipwSettings) -> _FoldModels:
    def fit(learner: Any, target: Floats, used: Flags, *, binary: bool) -> Predictor:
        covariates = training.covariates[used]
        if learner == "linear":
            return fit_model(covariates, target[used], binary=binary).predict
        return fit_learner(
            learner, covariates, target[used], weights=None, binary=binary, seed=settings.seed
        )

    others = training.fold != fold
    exposed = training.exposed
    return _FoldModels(
        propensity=fit(settings.propensity_learner, exposed.astype(float), others, binary=True),
        mu0=fit(settings.learner, training.outcome, others & ~exposed, binary=False),
        mu1=fit(settings.learner, training.outcome, others & exposed, binary=False),
    )


def _predict(
    rows: Rows, models: dict[int, _FoldModels], rates: _SamplingRates, typical_outcome: float
) -> Floats:
    """A part's out-of-fold predictions, as `AipwSums.add` takes them for one campaign."""
    predictions = np.empty((PREDICTIONS, 1, len(rows.outcome)))
    for fold in np.unique(rows.fold).tolist():
        members = rows.fold == fold
        fold_models = models[fold]
        # Each model gets a frame of its own, which a user's pipeline is free to change.
        in_sample = fold_models.propensity(rows.covariates[members])
        predictions[PROPENSITY, 0, members] = _undo_sampling(in_sample, rates)
        predictions[MU0, 0, members] = fold_models.mu0(rows.covariates[members]) - typical_outcome
        predictions[MU1, 0, members] = fold_models.mu1(rows.covariates[members]) - typical_outcome
    return predictions


def _undo_sampling(propensity: Floats, rates: _SamplingRates) -> Floats:
    """Turns the chance of exposure among the sampled units into that among all units."""
    exposed = propensity / rates.exposed
    unexposed = (1 - propensity) / rates.unexposed
    return exposed / (exposed + unexposed)


def _is_exposed(rows: Rows, campaign: int) -> Flags:
    return np.asarray(rows.exposures[:, [campaign]].toarray()[:, 0], bool)


def _is_withheld(rows: Rows, campaign: int) -> Flags:
    if rows.withheld is None:
        return np.zeros(len(rows.outcome), bool)
    return np.asarray(rows.withheld[:, [campaign]].toarray()[:, 0], bool)
