"""What every simulated marketplace offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError, did_you_mean

EXPOSURE_PREFIX = "ad_"
TREATED, CONTROL = "treated", "holdout"


class Marketplace(ABC):
    """A source of confounded logs and randomised tests. Each draw depends only on the seed, the week and the campaign.

    `campaigns` holds `campaign_id` and the attributes. `truth` holds `campaign_id` and `effect`: the mean change in one
    customer's weekly outcome when that campaign is shown rather than withheld and all others run as usual. That is the
    quantity that the table `effects` estimates.
    """

    outcome: ClassVar[str]
    covariates: ClassVar[tuple[str, ...]]
    attributes: ClassVar[tuple[str, ...]]
    response: ClassVar[str | None] = None
    first_tests: ClassVar[int]
    """Campaigns tested in the first week, by default."""
    tests: ClassVar[int]
    """Campaigns tested in each later week, by default."""

    seed: int
    units_per_test: int
    campaigns: pd.DataFrame
    truth: pd.DataFrame

    @abstractmethod
    def observations(self, week: int) -> pd.DataFrame:
        """A week's logs: `customer_id`, the covariates, the outcome and a 0/1 column `ad_<campaign>` per campaign."""

    @abstractmethod
    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        """A week's tests, given the units of each campaign. Each customer is treated with probability one half.

        The columns are `customer_id`, `campaign_id`, `group`, `probability`, the covariates and the outcomes.
        """

    def audience(self) -> pd.DataFrame | None:
        """The customers who can be assigned or targeted next, if they are known in advance."""
        return None

    def _positions(self, campaign_ids: Iterable[str]) -> dict[str, int]:
        """Each named campaign's row in `campaigns`, in order of name."""
        known = {name: position for position, name in enumerate(self.campaigns["campaign_id"])}
        names = sorted(set(campaign_ids))
        if not names:
            raise ParameterError("Name at least one campaign to test.")
        for name in names:
            if name not in known:
                raise ParameterError(
                    f"This marketplace has no campaign {name!r}.{did_you_mean(name, known)}"
                )
        return {name: known[name] for name in names}


def require_count(name: str, value: int, minimum: int) -> None:
    """Refuse a size that is not a whole number of at least `minimum`."""
    if not isinstance(value, int | np.integer) or value < minimum:
        raise ParameterError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def logistic(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return 0.5 + 0.5 * np.tanh(values / 2)


def with_exposures(
    frame: pd.DataFrame, campaign_ids: Iterable[str], exposed: NDArray[np.bool_]
) -> pd.DataFrame:
    """`frame` with a 0/1 column for each column of `exposed`."""
    flags = pd.DataFrame(
        exposed.astype(np.int8), columns=[EXPOSURE_PREFIX + name for name in campaign_ids]
    )
    return pd.concat([frame, flags], axis=1)
