"""The `[models]` section."""

from typing import Literal

from pydantic import Field

from liftloop.schemas.config.section import Section


class Models(Section):
    """The propensity and outcome models behind `observational` and `adjusted`."""

    learner: Literal["linear", "boosting"] = Field(
        "linear",
        description=(
            "`linear` is ridge and logistic regression on splines, for all campaigns at once. "
            "`boosting` finds interactions too, but fits one campaign at a time, on at most "
            "100,000 exposed and 100,000 unexposed units."
        ),
    )
    folds: int = Field(
        5, ge=2, le=20, description="How many folds the units are split into for cross-fitting."
    )
    estimand: Literal["all", "exposed"] | None = Field(
        None,
        description=(
            "Whom `observational` averages the effect over: `all` units in the logs, or those "
            "`exposed`. By default it follows the experiments: `exposed` if they have an "
            "`exposed` column or a `reach` other than 1, and otherwise `all`. Totals and returns "
            "always rest on the effect on the exposed."
        ),
    )
    clip: float = Field(
        0.01,
        gt=0,
        lt=0.5,
        description=(
            "Propensities are kept this far from 0 and 1, or a twentieth of the share of exposed "
            "(or unexposed) units if that is less. Every clipped unit is counted in "
            "`nuisance_fits`."
        ),
    )
    max_unmatched: float = Field(
        0.05,
        gt=0,
        lt=1,
        description=(
            "A campaign whose `unmatched_share` of units is larger has the status `poor_overlap`."
        ),
    )
