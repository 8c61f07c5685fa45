"""What is known about each campaign: the input of fusion and of selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_count
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.basis import AttributeFeatures, spline_basis
from liftloop.methods.fusion.reading import (
    indexed_by_campaign,
    read_covariance,
    read_side,
    read_weights,
    require_columns,
)
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded

SIDES = ("observational", "experiment")  # the two kinds of estimate that a campaign can have


@dataclass(frozen=True, repr=False, eq=False)
class Evidence(Result):
    """Each campaign's observational and experimental estimate, sorted by campaign id.

    Build it with `from_frame`. NaN marks what a campaign lacks.

    Attributes:
        campaigns: The ids. Every array has one entry for each, in this order.
        observational: The estimate from the logs (o in the paper).
        observational_variance: Its sampling variance.
        observational_units: The number of units behind it.
        experiment: The estimate from experiments (r in the paper).
        experiment_variance: Its sampling variance.
        experiment_units: The number of units behind it.
        weight: How much an error on each campaign matters (D in the paper).
        attributes: The attributes that the bias may depend on.
        basis: The features made from them (Ψ in the paper).
        covariance: The covariances of experiments that share units; zero on the diagonal.
    """

    campaigns: pd.Index
    observational: Floats
    observational_variance: Floats
    observational_units: Floats
    experiment: Floats
    experiment_variance: Floats
    experiment_units: Floats
    weight: Floats
    attributes: pd.DataFrame
    basis: AttributeFeatures
    covariance: sparse.csr_array

    @classmethod
    @single_threaded
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        attributes: Sequence[str] = (),
        weight: str | None = None,
        covariance: pd.DataFrame | None = None,
        knots: int = 0,
    ) -> Self:
        """Reads one row per campaign.

        Args:
            frame: Holds `campaign_id` and either or both of the pairs `observational`,
                `observational_se` and `experiment`, `experiment_se`. The sample sizes
                `observational_units` and `experiment_units` are optional, and help selection.
            attributes: The columns that the bias may depend on: numeric, categorical or partly
                missing.
            weight: The column that says how much an error on each campaign matters. Without it,
                and in an empty cell, the weight is 1.
            covariance: Lists `campaign_a`, `campaign_b` and `covariance` for experiments that
                share a control group.
            knots: The number of interior knots in each numeric attribute's cubic spline.

        Returns:
            The evidence, sorted by campaign id.
        """
        names = [attributes] if isinstance(attributes, str) else list(dict.fromkeys(attributes))
        required = ["campaign_id", *names]
        if weight:
            required.append(weight)
        require_columns(frame, "frame", required)
        require_count("knots", knots, minimum=0)

        frame = indexed_by_campaign(frame)
        if "observational" not in frame and "experiment" not in frame:
            raise ParameterError(
                "frame needs an 'observational' or an 'experiment' column, with its '_se' column."
            )
        logs = read_side(frame, "observational")
        tests = read_side(frame, "experiment")
        weights = read_weights(frame, weight)
        attribute_values = frame[names].reset_index(drop=True)
        return cls(
            campaigns=frame.index,
            observational=logs.estimate,
            observational_variance=logs.variance,
            observational_units=logs.units,
            experiment=tests.estimate,
            experiment_variance=tests.variance,
            experiment_units=tests.units,
            weight=weights,
            attributes=attribute_values,
            basis=spline_basis(attribute_values, ~np.isnan(logs.estimate), knots),
            covariance=read_covariance(covariance, frame.index, tests.variance),
        )

    @property
    def observed(self) -> Flags:
        """Which campaigns have an observational estimate."""
        return ~np.isnan(self.observational)

    @property
    def tested(self) -> Flags:
        """Which campaigns have an experiment."""
        return ~np.isnan(self.experiment)

    @property
    def paired(self) -> Flags:
        """Which campaigns have both, and so show their bias (S in the paper)."""
        return self.observed & self.tested

    def hiding(self, rows: int | Flags) -> Self:
        """Leaves some experiments out.

        Args:
            rows: The position of one campaign, or a mask of several.

        Returns:
            The evidence as it would be without their experiments.
        """
        hidden = np.zeros(len(self.campaigns), bool)
        hidden[rows] = True
        return replace(
            self,
            experiment=np.where(hidden, np.nan, self.experiment),
            experiment_variance=np.where(hidden, np.nan, self.experiment_variance),
            experiment_units=np.where(hidden, np.nan, self.experiment_units),
        )

    def to_pandas(self) -> pd.DataFrame:
        """Lists the estimates.

        Returns:
            One row per campaign: `campaign_id`, `observational`, `observational_se`, `experiment`
            and `experiment_se`.
        """
        return pd.DataFrame(
            {
                "campaign_id": self.campaigns,
                "observational": self.observational,
                "observational_se": np.sqrt(self.observational_variance),
                "experiment": self.experiment,
                "experiment_se": np.sqrt(self.experiment_variance),
            }
        )
