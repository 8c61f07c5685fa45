"""The first pass over the logs, which counts units and exposures and fits the covariate basis."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats, Hashes
from liftloop.methods.nuisance.basis import SAMPLE_ROWS, CovariateBasis
from liftloop.methods.nuisance.rows import Fold, PartitionedLogs, Rows


@dataclass(frozen=True, eq=False)
class Survey:
    """What a first pass over the logs finds, and every later pass needs.

    Attributes:
        basis: Turns covariates into the design matrix.
        typical_outcome: Taken off every outcome before squares are summed, to keep their digits.
        units: Shape (folds,): how many units each fold has.
        exposed: Shape (campaigns, folds): how many of them saw each campaign.
        withheld: Shape (campaigns, folds): how many are left out for each campaign.
        outcome_low: Shape (folds,): the smallest outcome in the other folds.
        outcome_high: Shape (folds,): the largest outcome in the other folds.
        unexposed_buyers: Shape (campaigns,): the unexposed units whose outcome is not zero.
        exposed_buyers: Shape (campaigns,): the exposed units whose outcome is not zero.
    """

    basis: CovariateBasis
    typical_outcome: float
    units: Floats
    exposed: Floats
    withheld: Floats
    outcome_low: Floats
    outcome_high: Floats
    unexposed_buyers: Floats
    exposed_buyers: Floats

    @classmethod
    def take(cls, logs: PartitionedLogs, folds: int) -> Self:
        """Counts units and exposures, and fits the basis to the units with the smallest hashes."""
        census = logs.total(partial(_Census.of, folds))
        sample = census.sample
        other_folds = ~np.eye(folds, dtype=bool)
        return cls(
            basis=CovariateBasis.fit(sample.covariates),
            typical_outcome=float(np.median(sample.outcome)) if len(sample.outcome) else 0.0,
            units=census.units,
            exposed=census.exposed,
            withheld=census.withheld,
            outcome_low=np.where(other_folds, census.outcome_low, np.inf).min(axis=1),
            outcome_high=np.where(other_folds, census.outcome_high, -np.inf).max(axis=1),
            unexposed_buyers=census.buyers - census.exposed_buyers - census.withheld_buyers,
            exposed_buyers=census.exposed_buyers,
        )

    @property
    def folds(self) -> int:
        """The number of folds."""
        return len(self.units)

    @property
    def compared(self) -> Floats:
        """Shape (campaigns, folds): how many units are not left out for each campaign."""
        return self.units - self.withheld

    def split(self, rows: Rows) -> list[Fold]:
        """A part's design matrix, fold by fold. It is built once and kept with the rows."""
        if self not in rows.fold_cache:
            rows.fold_cache[self] = self._build_folds(rows)
        return rows.fold_cache[self]

    def _build_folds(self, rows: Rows) -> list[Fold]:
        draw = rows.draw
        # By fold, then by draw. Halved, a draw cannot round up to the next fold.
        order = np.argsort(rows.fold + draw / 2)
        table = self.basis.transform(rows.covariates, order, spare=1)
        table[:, -1] = rows.outcome[order] - self.typical_outcome
        folds = []
        start = 0
        for stop in np.bincount(rows.fold, minlength=self.folds).cumsum():
            members = order[start:stop]
            folds.append(
                Fold(
                    design_and_outcome=table[start:stop],
                    draw=draw[members],
                    hashes=rows.hashes[members],
                    exposures=rows.exposures[members].tocsc(),
                    withheld=None if rows.withheld is None else rows.withheld[members].tocsc(),
                )
            )
            start = stop
        return folds


@dataclass(frozen=True, eq=False)
class _Sample:
    """The units with the smallest hashes, which are the same however the logs are divided."""

    covariates: pd.DataFrame
    outcome: Floats
    hashes: Hashes

    @classmethod
    def of(cls, covariates: pd.DataFrame, outcome: Floats, hashes: Hashes) -> Self:
        """Keeps at most `SAMPLE_ROWS` of these units, in their order."""
        if len(hashes) <= SAMPLE_ROWS:
            return cls(covariates=covariates, outcome=outcome, hashes=hashes)
        kept = np.sort(np.argpartition(hashes, SAMPLE_ROWS)[:SAMPLE_ROWS])
        return cls(covariates=covariates.iloc[kept], outcome=outcome[kept], hashes=hashes[kept])

    def __add__(self, other: Self) -> Self:
        return self.of(
            pd.concat([self.covariates, other.covariates]),
            np.concatenate([self.outcome, other.outcome]),
            np.concatenate([self.hashes, other.hashes]),
        )


@dataclass(frozen=True, eq=False)
class _Census:
    """The counts of some parts, shaped as in `Survey`. The outcome's range is each fold's own."""

    units: Floats
    exposed: Floats
    withheld: Floats
    buyers: float
    exposed_buyers: Floats
    withheld_buyers: Floats
    outcome_low: Floats
    outcome_high: Floats
    sample: _Sample

    @classmethod
    def of(cls, folds: int, rows: Rows) -> Self:
        """Counts one part."""
        in_fold = rows.fold[:, None] == np.arange(folds)
        # A column for each fold and a last one for buyers, so that one product counts them all.
        marks = np.column_stack([in_fold, rows.outcome != 0]).astype(np.float32)
        among_all = marks.sum(axis=0, dtype=float)
        among_exposed = (rows.exposures.T @ marks).astype(float)
        among_withheld = np.zeros_like(among_exposed)
        if rows.withheld is not None:
            among_withheld += rows.withheld.T @ marks
        outcomes = [rows.outcome[members] for members in in_fold.T]
        return cls(
            units=among_all[:folds],
            exposed=among_exposed[:, :folds],
            withheld=among_withheld[:, :folds],
            buyers=among_all[folds],
            exposed_buyers=among_exposed[:, folds],
            withheld_buyers=among_withheld[:, folds],
            outcome_low=np.array([values.min(initial=np.inf) for values in outcomes]),
            outcome_high=np.array([values.max(initial=-np.inf) for values in outcomes]),
            sample=_Sample.of(rows.covariates, rows.outcome, rows.hashes),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(
            units=self.units + other.units,
            exposed=self.exposed + other.exposed,
            withheld=self.withheld + other.withheld,
            buyers=self.buyers + other.buyers,
            exposed_buyers=self.exposed_buyers + other.exposed_buyers,
            withheld_buyers=self.withheld_buyers + other.withheld_buyers,
            outcome_low=np.minimum(self.outcome_low, other.outcome_low),
            outcome_high=np.maximum(self.outcome_high, other.outcome_high),
            sample=self.sample + other.sample,
        )
