"""Splits a round's stored rows by campaign, into arrays that are ready to be measured."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Floats, Hashes
from liftloop.methods.pool_history import RoundEstimates
from liftloop.methods.readout.contrasts import Contrasts, Predicted, separate_moments
from liftloop.methods.readout.design import counted_design, design_of
from liftloop.methods.readout.linear import FOLDS, covariate_matrix, linear_predictions
from liftloop.methods.readout.trouble import MOST_SURPRISE, ratio_surprise
from liftloop.methods.unit_sketches import BUCKETS, bucket_of, hash_units, sample_units
from liftloop.schemas.columns import covariate_columns, is_covariate

_FOLD_SHIFT = np.uint64(32)  # folds come from a hash's high bits, as buckets do from its low ones
_HALF_OF_EACH_SIGN = np.resize([1.0, -1.0], BUCKETS)


class CampaignRows:
    """One campaign's rows in one round.

    Attributes:
        campaign: The campaign's id.
        design: How the rows were randomised, and which of them are usable.
    """

    def __init__(self, campaign: str, columns: Mapping[str, Any], *, mismatched: bool) -> None:
        """Works out the design of the rows.

        Args:
            campaign: The campaign's id.
            columns: Arrays by stored column name, and under "hash" each unit's or cluster's hash.
            mismatched: Whether the campaign is known to have lost units from one arm.
        """
        self.campaign = campaign
        within = {name: columns.get(name) for name in ("stratum", "probability")}
        if "count" in columns:
            self.design = counted_design(columns["treated"], columns["count"], **within)
        else:
            self.design = design_of(columns["treated"], **within, cluster=columns.get("cluster"))
        self._columns = columns
        self._mismatched = mismatched

    def column(self, name: str) -> NDArray[Any]:
        """A column's values in the usable rows."""
        return np.asarray(self._columns[name][self.design.rows])

    def without_missing(self, names: Collection[str]) -> "CampaignRows":
        """The rows that have a value in each of the named columns, with a design of their own."""
        missing = np.any([np.isnan(self._columns[name]) for name in names], axis=0)
        if not missing.any():
            return self
        kept = {name: values[~missing] for name, values in self._columns.items()}
        return CampaignRows(self.campaign, kept, mismatched=self._mismatched)

    @cached_property
    def ratio_surprise(self) -> float:
        """How far the arms' sizes are from the plan, if there is one."""
        if self._mismatched:
            return MOST_SURPRISE
        columns = self._columns
        return ratio_surprise(
            columns["treated"],
            columns.get("probability"),
            columns.get("cluster"),
            columns.get("count"),
        )

    def stored_predictions(self, _values: Floats) -> Predicted | None:
        """A `Predictor` of the main outcome: what came with the rows, if that is complete."""
        if "mu0" not in self._columns:
            return None
        predicted = Predicted(control=self.column("mu0"), treated=self.column("mu1"))
        if np.isfinite(predicted.control).all() and np.isfinite(predicted.treated).all():
            return predicted
        return None

    def linear_predictions(self, values: Floats) -> Predicted | None:
        """A `Predictor` of any other values: straight lines in the covariates, if there are any."""
        if self._covariates is None:
            return None
        folds = (self.column("hash") >> _FOLD_SHIFT) % np.uint64(FOLDS)
        return linear_predictions(self._covariates, values, self.design.treated, folds)

    def for_pool(
        self, contrasts: Contrasts, totals: Mapping[str, float], following: Sequence[Contrasts] = ()
    ) -> RoundEstimates:
        """Summarises contrasts of these rows, and counts to add up, as a batch of one campaign.

        The series of `following` come after those of `contrasts`, and can only be read alone.
        """
        parts = [contrasts, *following]
        moments = separate_moments(parts)
        bucket_sums = [self._bucket_sums(values) for part in parts for values in part.influence]
        return RoundEstimates(
            campaigns=[self.campaign],
            units=np.array([self.design.units]),
            estimate=np.concatenate([part.estimate for part in parts])[None],
            covariance=moments.covariance[None],
            df=moments.df[None],
            buckets=np.array([bucket_sums]),
            sample=self._sample[None],
            totals={name: [count] for name, count in totals.items()},
        )

    def _bucket_sums(self, influence: Floats) -> NDArray[Any]:
        """Adds up a series' influence in the buckets of the units.

        The units of a row of several have no ids. They are spread over all buckets with the mean
        and the variance that hashing would give, and alike in each campaign that has the row.
        """
        count = self.design.count
        if count is None:
            return np.bincount(self._bucket, influence, BUCKETS)
        is_one = count == 1
        sums = np.bincount(self._bucket, influence * is_one, BUCKETS)
        hashes = self.column("hash")
        for row in np.flatnonzero(~is_one):
            signs = np.random.default_rng(hashes[row]).permutation(_HALF_OF_EACH_SIGN)
            sums += influence[row] * (np.sqrt(count[row]) / BUCKETS + signs / np.sqrt(BUCKETS))
        return sums

    @cached_property
    def _covariates(self) -> Floats | None:
        names = covariate_columns(self._columns)
        if not names:
            return None
        usable = {name: self._columns[name][self.design.rows] for name in names}
        return covariate_matrix(pd.DataFrame(usable))

    @cached_property
    def _bucket(self) -> Codes:
        return bucket_of(self.column("hash"))

    @cached_property
    def _sample(self) -> Hashes:
        hashes = self.column("hash")
        treated = self.design.treated
        return sample_units(hashes[~treated], hashes[treated])


def split_by_campaign(
    rows: pd.DataFrame, mismatched: Collection[str] = ()
) -> Iterator[CampaignRows]:
    """Yields the rows of each campaign.

    Args:
        rows: Stored experiment rows, sorted by campaign_id.
        mismatched: The campaigns that are known to have lost units from one arm.
    """
    randomised_ids = rows["cluster"] if "cluster" in rows else rows["unit_id"]
    columns: dict[str, Any] = {"hash": hash_units(randomised_ids)}
    for name, values in rows.drop(columns=["campaign_id", "unit_id"]).items():
        columns[name] = _as_array(name, values)

    codes, campaigns = rows["campaign_id"].factorize()
    bounds = np.searchsorted(codes, np.arange(len(campaigns) + 1))
    for campaign, (start, stop) in zip(campaigns, pairwise(bounds), strict=True):
        own = {name: values[start:stop] for name, values in columns.items()}
        if "probability" in own and np.isnan(own["probability"]).any():
            del own["probability"]
        yield CampaignRows(campaign, own, mismatched=campaign in mismatched)


def _as_array(name: str, values: pd.Series) -> Any:
    if name in ("stratum", "cluster"):
        codes, _ = values.factorize()
        return codes
    if name == "treated":
        return values.to_numpy(bool)
    if name == "exposed":  # controls may leave it blank
        return values.to_numpy(float, na_value=0.0)
    if is_covariate(name):  # it may be text or a category
        return values.array
    return values.to_numpy(float, na_value=np.nan)
