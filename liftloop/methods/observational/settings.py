"""The choices that a doubly robust fit is made with."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from liftloop.methods.arrays import Floats

CLIP_SHARE = 20  # propensities may come as close to 0 or 1 as a group's share divided by this


@dataclass(frozen=True)
class AipwSettings:
    """How to fit the nuisance models and score the units.

    Attributes:
        estimand: Whether effects are averaged over "all" units or over the "exposed" ones.
        learner: Of the outcome models: "linear", "boosting" or a scikit-learn estimator.
        propensity_learner: Of the propensity models, likewise.
        clip: How far propensities stay from 0 and 1, at most.
        training_units: Caps the rows of each arm that the models see, unless both are "linear".
        seed: Seeds learners that draw random numbers.
        both_estimands: Whether the same models also score the other estimand.
    """

    estimand: Literal["all", "exposed"] = "all"
    learner: Any = "linear"
    propensity_learner: Any = "linear"
    clip: float = 0.01
    training_units: int | None = None
    seed: int = 0
    both_estimands: bool = False

    @property
    def by_estimand(self) -> list[Self]:
        """These settings, and then those of the other estimand if it is scored too."""
        if not self.both_estimands:
            return [self]
        return [self, replace(self, estimand="all" if self.on_exposed else "exposed")]

    @property
    def on_exposed(self) -> bool:
        """Whether effects are averaged over the exposed units."""
        return self.estimand == "exposed"

    @property
    def is_batched(self) -> bool:
        """Whether all campaigns are fitted at once, as they are when both learners are linear."""
        return bool(self.learner == "linear" and self.propensity_learner == "linear")

    def clip_bounds(self, exposed_share: Floats) -> Floats:
        """Where propensities are clipped: a floor and a ceiling for each campaign.

        A rare campaign's propensities are all small, so its floor is too. The effect on the
        exposed never divides by a propensity, and has no floor.
        """
        if self.on_exposed:
            floor = np.zeros_like(exposed_share)
        else:
            floor = np.minimum(self.clip, exposed_share / CLIP_SHARE)
        ceiling = 1 - np.minimum(self.clip, (1 - exposed_share) / CLIP_SHARE)
        return np.column_stack([floor, ceiling])
