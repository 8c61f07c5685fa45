"""Each campaign's true return: its claim without counting noise, times its factor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from liftloop.methods.arrays import Flags, Floats, ratio
from liftloop.methods.fusion.basis import LINEAR, spline_basis
from liftloop.methods.fusion.denoising import Denoised
from liftloop.methods.fusion.fused import unlike_tested
from liftloop.methods.fusion.trust import Trust, summarise_held_out
from liftloop.methods.intervals import Z95
from liftloop.methods.platforms.comparison import Compared
from liftloop.methods.platforms.counting import expected_claims
from liftloop.methods.platforms.factors import Factors, StudySums, fit_factors
from liftloop.methods.threads import single_threaded

_NUMERIC_SCALE = 0.5  # a standard deviation of a quantity matters this much less than a category
_SKEW_PER_SPREAD = 1.5  # the skewness of a return over its coefficient of variation
_SKEW_LIMITS = (1e-3, 1.0)
_LEAST_CLAIM = 0.02  # of the typical one. Below it, a factor has nothing to multiply
_MOST_DAYS = 0.5  # as a share of a campaign's spend
_TAILS = np.array([[0.025], [0.975]])
_NEGLIGIBLE = 1e-9  # of the largest eigenvalue, or of a squared factor


@dataclass(frozen=True, eq=False)
class Corrected:
    """The corrected claims. Arrays and frames follow `claims`.

    Attributes:
        claims: From `read_claims`.
        studies: The studies that were used, as `Compared` has them.
        expected: The claimed returns without their counting noise.
        factors: The incrementality factors.
        direct_variance: That of the factor by the campaign's own studies alone; infinite without.
        unstudied: The first attribute in which the campaign is unlike every studied one, or null.
        features: What the factors depend on.
    """

    claims: pd.DataFrame
    studies: pd.DataFrame
    expected: Denoised
    factors: Factors
    direct_variance: Floats
    unstudied: pd.Series
    features: Floats

    def returns(self) -> pd.DataFrame:
        """The return on spend: `estimate`, `se`, `ci_low`, `ci_high` and `status`."""
        factors = self.factors
        variance = self.expected.mean**2 * factors.variance + self._counting_variance()
        return self._rows(self.expected.mean * factors.mean, variance, self.claims["claimed"])

    def incrementality(self) -> pd.DataFrame:
        """The factors, in the columns of `returns`."""
        return self._rows(self.factors.mean, self.factors.variance, 1.0)

    def sums(self, weights: Floats) -> pd.DataFrame:
        """The `estimate`, `ci_low` and `ci_high` of the returns' sum by each column."""
        estimate = (self.expected.mean * self.factors.mean) @ weights
        se = np.sqrt(np.sum(weights * self._covariance_with(weights), axis=0).clip(0))
        rows = pd.DataFrame(
            {"estimate": estimate, "ci_low": estimate - Z95 * se, "ci_high": estimate + Z95 * se}
        )
        return self._or_the_claim(rows, self.claims["claimed"].to_numpy() @ weights)

    def loadings(self) -> Floats:
        """L such that LLᵀ is the part of the returns' covariance that like campaigns share."""
        claim = self.expected.mean
        log_claim = np.log(claim / np.median(claim))
        groups = np.column_stack([np.ones(len(claim)), log_claim, self.features]) / claim[:, None]
        covariance = self._covariance_with(groups)
        variances, directions = np.linalg.eigh(groups.T @ covariance)
        kept = variances > _NEGLIGIBLE * variances.max()
        return np.asarray(covariance @ directions[:, kept] / np.sqrt(variances[kept]))

    def trust(self) -> Trust:
        """Hides each study in turn. All numbers are returns on spend."""
        studies = self.studies
        claimed = (studies["claim"] / studies["spend"]).to_numpy()
        hidden = self.factors.held_out
        held_out = pd.DataFrame(
            {
                "campaign_id": studies["subject"].to_numpy(),
                "experiment": (studies["total"] / studies["spend"]).to_numpy(),
                "experiment_se": (studies["se"] / studies["spend"]).to_numpy(),
                "observational": claimed,
                "shrinkage": np.nan,
                "fused": claimed * hidden.predicted,
            }
        )
        return summarise_held_out(
            held_out, claimed**2 * hidden.variance, held_out["experiment_se"].to_numpy() ** 2
        )

    def _counting_variance(self) -> Floats:
        return np.asarray(self.expected.variance * (self.factors.mean**2 + self.factors.variance))

    def _covariance_with(self, weights: Floats) -> Floats:
        claim = self.expected.mean[:, None]
        of_factors = claim * self.factors.covariance_with(claim * weights)
        return np.asarray(of_factors + self._counting_variance()[:, None] * weights)

    def _rows(self, mean: Floats, variance: Floats, claimed: pd.Series | float) -> pd.DataFrame:
        """Intervals lean upward, as factors do, except as far as a campaign's own study decides."""
        se = np.sqrt(variance)
        unmeasured = 1 - np.minimum(self.factors.variance / self.direct_variance, 1)
        skew = np.minimum(_SKEW_PER_SPREAD * ratio(se, mean, np.inf), _SKEW_LIMITS[1]) * unmeasured
        shape = 4 / np.maximum(skew, _SKEW_LIMITS[0]) ** 2
        low, high = mean + se * (gammaincinv(shape, _TAILS) - shape) / np.sqrt(shape)
        rows = pd.DataFrame(
            {"estimate": mean, "se": se, "ci_low": low, "ci_high": high}, self.claims.index
        )
        claim = self.expected.mean
        conditions = {
            "nothing_attributed": claim < _LEAST_CLAIM * np.median(claim),
            "extrapolated": self.unstudied.notna().to_numpy(),
        }
        status = np.select(list(conditions.values()), list(conditions), "ok")
        return self._or_the_claim(rows, claimed).assign(
            status=status if len(self.studies) else "uncorrected"
        )

    def _or_the_claim(
        self, rows: pd.DataFrame, claimed: pd.Series | Floats | float
    ) -> pd.DataFrame:
        """Without a study, gives the platform's own figure, in an interval from no effect up."""
        if len(self.studies):
            return rows
        return rows.assign(
            estimate=claimed,
            ci_low=np.minimum(np.minimum(rows["ci_low"], claimed), 0),
            ci_high=np.maximum(rows["ci_high"], claimed),
        )


@single_threaded
def correct_claims(
    claims: pd.DataFrame,
    attributes: pd.DataFrame,
    compared: Compared,
    correlations: pd.DataFrame | None = None,
) -> Corrected:
    """Fuses the platforms' claims with the studies whose status is `ok`.

    Args:
        claims: From `read_claims`.
        attributes: What the factor may depend on, row for row with `claims`.
        compared: The studies. Their variance is multiplied by `staleness`, if they have that.
        correlations: `study_a`, `study_b` and `correlation`, for studies that share units.
    """
    features = _features(attributes)
    studies = compared.studies[compared.studies["status"] == "ok"]
    members = compared.members[compared.members["study"].isin(studies.index)]
    exposure = claims["exposure"] / _share_of_noise_left(claims, studies, members)
    expected = expected_claims(claims["claimed"].to_numpy(), exposure.to_numpy(), features)
    claim = studies["claim"].to_numpy(float)
    shares = np.zeros((len(studies), len(claims)))
    rows = studies.index.get_indexer(members["study"])
    shares[rows, claims.index.get_indexer(members["campaign_id"])] = members["claim"] / claim[rows]
    variance = np.maximum(studies["se"].to_numpy(float) ** 2 / claim**2, _NEGLIGIBLE)
    covariance = _correlation_matrix(studies.index, correlations) * np.sqrt(
        np.outer(variance, variance)
    )
    np.fill_diagonal(covariance, variance * np.asarray(studies.get("staleness", 1.0), float))
    sums = StudySums(
        shares=shares,
        factor=studies["total"].to_numpy(float) / claim,
        covariance=covariance,
        mismatch=studies["mismatch"].to_numpy(float),
    )
    direct_precision = (1 / covariance.diagonal()) @ sums.is_of_one_campaign()
    return Corrected(
        claims=claims,
        studies=studies,
        expected=expected,
        factors=fit_factors(sums, features, expected.mean),
        direct_variance=ratio(np.ones(len(claims)), direct_precision, np.inf),
        unstudied=_unstudied(attributes, np.asarray(shares.any(axis=0))),
        features=features,
    )


def _share_of_noise_left(
    claims: pd.DataFrame, studies: pd.DataFrame, members: pd.DataFrame
) -> pd.Series:
    """By campaign, how much of its claim's counting variance the studies leave room for.

    A study's error includes the claim's noise times the factor, so a precise study shows a precise
    claim. That holds for all days if it covers most of them, or if the noise was only guessed.
    """
    shared_noise = studies["counting_sd"] * studies["total"].abs() / studies["claim"]
    room = ((studies["se"] / shared_noise) ** 2).clip(_NEGLIGIBLE, 1).fillna(1.0)
    rows = members.assign(room=members["study"].map(room).astype(float)).reset_index(drop=True)
    by_campaign = rows[rows["room"] < 1].groupby("campaign_id")
    least = by_campaign["room"].min().reindex(claims.index, fill_value=1.0)
    covered = by_campaign["spend"].sum().reindex(claims.index, fill_value=0.0) / claims["spend"]
    elsewhere = (1 - covered / _MOST_DAYS).clip(lower=0).mask(claims["noise_is_guessed"], 0.0)
    return (least + (1 - least) * elsewhere).astype(float)


def _correlation_matrix(studies: pd.Index, pairs: pd.DataFrame | None) -> Floats:
    matrix = np.zeros((len(studies), len(studies)))
    if pairs is not None:
        pairs = pairs[pairs["study_a"].isin(studies) & pairs["study_b"].isin(studies)]
        rows, columns = (studies.get_indexer(pairs[name]) for name in ("study_a", "study_b"))
        matrix[rows, columns] = matrix[columns, rows] = pairs["correlation"]
    return matrix


def _features(attributes: pd.DataFrame) -> Floats:
    """An indicator of each category and a line in each quantity. Of many, each counts less."""
    everyone = np.ones(len(attributes), bool)
    basis = spline_basis(attributes, everyone)
    linear = basis.values[:, basis.order == LINEAR]
    is_quantity = np.isclose(linear.std(axis=0), 1)
    scale = np.where(is_quantity, _NUMERIC_SCALE, 1.0) / max(basis.attributes, 1) ** 0.25
    return np.asarray(linear * scale)


def _unstudied(attributes: pd.DataFrame, studied: Flags) -> pd.Series:
    names = np.full(len(attributes), None)
    if studied.any():
        for name in reversed(attributes.columns):  # so that the first is written last
            names[unlike_tested(attributes[name], studied)] = name
    return pd.Series(names, attributes.index)


def cost_per_conversion(returns: pd.DataFrame, value: pd.Series) -> pd.DataFrame:
    """The spend per incremental conversion, for the campaigns whose conversions have a `value`.

    A return of zero or less has no finite cost, and gives NaN.
    """
    numbers = returns[["estimate", "ci_high", "ci_low"]]
    costs = numbers.where(numbers > 0).rdiv(value, axis=0)
    costs = costs.set_axis(["estimate", "ci_low", "ci_high"], axis=1)
    return costs.assign(status=returns["status"]).loc[value.index[value.notna()]]
