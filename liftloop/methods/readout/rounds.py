"""One round of many experiments, reduced to the summaries that the pools take."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.pooling import RoundEstimates, bucket_of, hash_units, sample_units
from liftloop.methods.readout.contrasts import Contrasts, Predicted
from liftloop.methods.readout.design import Design, Floats, design_of
from liftloop.methods.readout.estimands import MOST_SURPRISE, measure, ratio_surprise
from liftloop.methods.readout.linear import FOLDS, covariate_matrix, linear_predictions

METHODS = ("difference", "adjusted")


class Key(NamedTuple):
    """What one pool estimates."""

    outcome: str
    estimand: str
    method: str


class Metric(NamedTuple):
    """A thing to read out, and the columns that it is made from. `other` is a denominator, or who was exposed."""

    outcome: str
    estimand: str = "mean"
    column: str = "outcome"
    other: str | None = None
    winsorize: float | None = None

    def key(self, method: str) -> Key:
        """Its pool for one method."""
        return Key(self.outcome, self.estimand, method)


class Trial:
    """One campaign's rows in one round, as arrays by column name. Indexing gives a column's usable rows."""

    def __init__(self, campaign: str, columns: Mapping[str, Any], mismatched: bool) -> None:
        self.campaign, self._columns, self._mismatched = campaign, columns, mismatched
        randomisation = {name: columns.get(name) for name in ("stratum", "probability", "cluster")}
        self.design: Design = design_of(columns["treated"], **randomisation)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return np.asarray(self._columns[name][self.design.rows])

    def complete(self, *names: str | None) -> "Trial":
        """The trial of the rows that have a value in each of those columns."""
        missing = np.any([np.isnan(self._columns[name]) for name in names if name], axis=0)
        if not missing.any():
            return self
        kept = {name: values[~missing] for name, values in self._columns.items()}
        return Trial(self.campaign, kept, self._mismatched)

    @cached_property
    def ratio_surprise(self) -> float:
        """How far the arms' sizes are from the plan, if there is one."""
        if self._mismatched:
            return MOST_SURPRISE
        return ratio_surprise(*map(self._columns.get, ("treated", "probability", "cluster")))

    def stored_predictions(self, _: Floats) -> Predicted | None:
        """The predictions of the main outcome that came with the rows, if they are complete."""
        if "mu0" not in self._columns:
            return None
        mu0, mu1 = self["mu0"], self["mu1"]
        return (mu0, mu1) if np.isfinite(mu0).all() and np.isfinite(mu1).all() else None

    def linear_predictions(self, values: Floats) -> Predicted | None:
        """Predictions of any other column, if there are covariates."""
        if self._covariates is None:
            return None
        folds = (self["hash"] >> np.uint64(32)) % np.uint64(FOLDS)
        return linear_predictions(self._covariates, values, self.design.treated, folds)

    @cached_property
    def _covariates(self) -> Floats | None:
        found = {
            name: values[self.design.rows]
            for name, values in self._columns.items()
            if name.startswith("x.")
        }
        return covariate_matrix(pd.DataFrame(found)) if found else None

    @cached_property
    def _units(self) -> tuple[Any, Any]:
        hashes, treated = self["hash"], self.design.treated
        return bucket_of(hashes), sample_units(hashes[~treated], hashes[treated])

    def for_pool(self, contrasts: Contrasts, totals: Mapping[str, float]) -> RoundEstimates:
        """The summary of contrasts made on this trial's design."""
        return contrasts.for_pool(self.campaign, *self._units, totals)


def trials(rows: pd.DataFrame, mismatched: Collection[str] = ()) -> Iterator[Trial]:
    """The campaigns of a frame sorted by campaign_id. Those in `mismatched` are known to have lost units."""
    columns: dict[str, Any] = {
        "hash": hash_units(rows["cluster" if "cluster" in rows else "unit_id"])
    }
    for name, values in rows.drop(columns=["campaign_id", "unit_id"]).items():
        if name in ("stratum", "cluster"):
            columns[name] = values.factorize()[0]
        elif name == "treated":
            columns[name] = values.to_numpy(bool)
        elif name == "exposed":  # controls may leave it blank
            columns[name] = values.to_numpy(float, na_value=0.0)
        else:
            columns[name] = (
                values.array if name.startswith("x.") else values.to_numpy(float, na_value=np.nan)
            )
    codes, campaigns = rows["campaign_id"].factorize()
    bounds = np.searchsorted(codes, np.arange(len(campaigns) + 1))
    for campaign, start, stop in zip(campaigns, bounds[:-1], bounds[1:], strict=True):
        own = {name: values[start:stop] for name, values in columns.items()}
        if "probability" in own and np.isnan(own["probability"]).any():
            del own["probability"]
        yield Trial(campaign, own, campaign in mismatched)


@dataclass
class Summary:
    """What some rows of one round add: estimates for the pools, and the readouts that could not be made."""

    batches: dict[Key, list[RoundEstimates]] = field(default_factory=lambda: defaultdict(list))
    problems: list[tuple[Key, str, str]] = field(default_factory=list)  # key, campaign, status
    usage: list[tuple[str, int, int, str]] = field(
        default_factory=list
    )  # campaign, used, left out, status


def summarise(
    rows: pd.DataFrame, metrics: Sequence[Metric], mismatched: Collection[str] = ()
) -> Summary:
    """Summarise whole campaigns. The columns mu0 and mu1, if there, predict the main outcome out of fold."""
    summary = Summary()
    for whole in trials(rows, mismatched):
        summary.usage.append(
            (whole.campaign, whole.design.units, whole.design.left_out, whole.design.status)
        )
        for metric in metrics:
            trial = whole.complete(metric.column, metric.other)
            if trial.design.status != "ok":
                summary.problems += [
                    (metric.key(method), trial.campaign, trial.design.status) for method in METHODS
                ]
                continue
            stored = metric.column == "outcome" and metric.winsorize is None
            predictors = None, trial.stored_predictions if stored else trial.linear_predictions
            values = trial[metric.column], trial[metric.other] if metric.other else None
            for method, predict in zip(METHODS, predictors, strict=True):
                found = measure(
                    trial.design,
                    metric.estimand,
                    *values,
                    predict,
                    metric.winsorize,
                    whole.ratio_surprise,
                )
                summary.batches[metric.key(method)].append(trial.for_pool(*found))
    return summary
