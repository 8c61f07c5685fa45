"""The paper's regression of the bias on the attributes, without its J × J matrices.

In the paper's symbols, J counts the campaigns, Ψ holds their features, D their weights and Γ the
variances of the logs. H maps the gaps to the fitted bias b, and Σ is the covariance of the fully
corrected estimates.
"""

from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.fusion.basis import AttributeFeatures
from liftloop.methods.fusion.evidence import Evidence

_RANK_TOLERANCE = 1e-10  # an eigenvalue below this share of the largest counts as zero

_Number = TypeVar("_Number", float, Floats)


class Traces(NamedTuple, Generic[_Number]):
    """The parts of the risk that depend on the tests.

    tr(DΣ) is tr(DΓ) + `bias_variance` − 2 × `logs_covariance`.

    Attributes:
        bias_variance: The weighted variance of the fitted bias, tr(D Cov(b)).
        logs_covariance: Its weighted covariance with the logs' estimates, tr(DHΓ).
    """

    bias_variance: _Number
    logs_covariance: _Number


class BiasRegression:
    """Least squares of the gaps, logs minus experiment, on the largest basis the tests can carry.

    Attributes:
        order: The highest order of feature that is fitted.
        rank: The rank of the features up to that order, over all campaigns.
        reduced: Whether the full basis has a higher rank.
        features: A row per campaign, whitened so that ΨᵀΨ over the tested ones is the identity.
        leverage: The squared length of each row of `features`.
        weight: Each campaign's share of the loss; 0 without an observational estimate.
        logs_variance: The variance of each observational estimate; 0 without one.
        gap: Each campaign's gap; 0 unless it has both estimates.
        noise: The sampling variance of each gap; 0 likewise.
        coefficients: The fitted coefficients.
        covariance: Their covariance.
        loss: ΨᵀDΨ, which turns an error in the coefficients into a weighted squared error.
    """

    def __init__(self, evidence: Evidence, experiment_variance: Floats | None = None) -> None:
        """Fits the regression, with `experiment_variance` in place of the evidence's if given."""
        paired = evidence.paired
        basis = evidence.basis
        ranks = _ranks_by_order(basis)
        self.order = max(order for order, rank in ranks.items() if rank <= paired.sum())
        self.rank = ranks[self.order]
        self.reduced = self.rank < max(ranks.values())
        self.features = _whitened(basis.values[:, basis.order <= self.order], paired)
        self.leverage = np.square(self.features).sum(axis=1)

        weight = np.where(evidence.observed, evidence.weight, 0.0)
        self.weight = weight / (weight.sum() or 1.0)
        self.logs_variance = np.nan_to_num(evidence.observational_variance)
        if experiment_variance is None:
            experiment_variance = evidence.experiment_variance
        self.noise = np.where(paired, self.logs_variance + experiment_variance, 0.0)
        self.gap = np.where(paired, evidence.observational - evidence.experiment, 0.0)

        tested = np.where(paired[:, None], self.features, 0.0)
        self.coefficients = tested.T @ self.gap
        self.loss = self.features.T @ (self.weight[:, None] * self.features)
        # Each experiment's covariance with the coefficients, through the units it shares.
        self._shared = evidence.covariance @ tested
        self.covariance = tested.T @ (self.noise[:, None] * tested + self._shared)
        self._weighted_variance = self.weight * self.logs_variance
        self._logs_covariance = tested.T @ (self._weighted_variance[:, None] * tested)

    def traces(self) -> Traces[float]:
        """The traces for the tests as they are."""
        return Traces(
            bias_variance=float(np.sum(self.loss * self.covariance)),
            logs_covariance=float(np.trace(self._logs_covariance)),
        )

    def traces_if_tested(self, rows: Codes | Flags, noise: Floats) -> Traces[Floats]:
        """The traces if each of `rows` alone were tested, with gaps of the variances `noise`."""
        return self._updated_traces(rows, noise, sign=1)

    def traces_if_hidden(self, rows: Codes) -> Traces[Floats]:
        """The traces if the experiment of each of `rows` alone were left out."""
        return self._updated_traces(rows, self.noise[rows], sign=-1)

    def _updated_traces(
        self, rows: Codes | Flags, noise: Floats, sign: Literal[1, -1]
    ) -> Traces[Floats]:
        """Sherman-Morrison updates for a row that joins the tested set (1) or leaves it (−1)."""
        features = self.features[rows]
        leverage = self.leverage[rows]
        damping = 1 / (1 + sign * leverage)
        step = sign * damping
        through_loss = features @ self.loss
        through_covariance = features @ self.covariance
        own_loss = row_dots(through_loss, features)

        before = self.traces()
        bias_variance = (
            before.bias_variance
            - 2 * step * row_dots(through_loss, through_covariance)
            + step**2 * own_loss * row_dots(through_covariance, features)
        )
        bias_variance += sign * noise * damping**2 * own_loss
        if sign < 0:  # a test that leaves takes its covariance with the others along
            shared = self._shared[rows]
            own_shared = step * own_loss * row_dots(features, shared)
            bias_variance -= 2 * damping * (row_dots(through_loss, shared) - own_shared)

        own_covariance = self._weighted_variance[rows] * leverage
        fitted_covariance = row_dots(features @ self._logs_covariance, features)
        logs_covariance = before.logs_covariance + step * (own_covariance - fitted_covariance)
        return Traces(bias_variance=bias_variance, logs_covariance=logs_covariance)


def row_dots(left: Floats, right: Floats) -> Floats:
    """The dot product of each row of `left` with the same row of `right`."""
    return np.asarray(np.einsum("ij,ij->i", left, right))


def _ranks_by_order(basis: AttributeFeatures) -> dict[int, int]:
    """For each order, the rank of the features up to it."""
    gram = basis.values.T @ basis.values
    ranks = {}
    for order in set(basis.order):
        included = basis.order <= order
        eigenvalues, _ = _nonzero_eigenpairs(gram[included][:, included])
        ranks[int(order)] = len(eigenvalues)
    return ranks


def _whitened(features: Floats, tested: Flags) -> Floats:
    # With one array on both sides, numpy would take a symmetric product that rounds otherwise.
    gram = features[tested].T @ features[tested]
    eigenvalues, eigenvectors = _nonzero_eigenpairs(gram)
    return features @ (eigenvectors / np.sqrt(eigenvalues))


def _nonzero_eigenpairs(gram: Floats) -> tuple[Floats, Floats]:
    """What `np.linalg.eigh` gives, less the directions that are zero but for rounding."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    keep = eigenvalues > _RANK_TOLERANCE * eigenvalues.max()
    return eigenvalues[keep], eigenvectors[:, keep]
