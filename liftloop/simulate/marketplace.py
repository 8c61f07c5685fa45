"""What every simulated marketplace offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arrays import Flags, Floats

DAYS_PER_WEEK = 7
EXPOSURE_PREFIX = "ad_"
TREATED = "treated"
CONTROL = "holdout"
TREATED_SHARE = 0.5  # each customer's chance of treatment in a test


class Marketplace(ABC):
    """A source of confounded logs and randomised tests.

    Each draw depends only on the seed, the week and the campaign.

    Attributes:
        outcome: The name of the outcome's column.
        covariates: The names of the customers' covariates.
        attributes: The names of the campaigns' attributes.
        response: The name of the 0/1 column that says whether a customer responded, if any.
        first_tests: How many campaigns are tested in the first week, by default.
        tests: How many campaigns are tested in each later week, by default.
        seed: Seeds every draw.
        units_per_test: How many customers a test has, by default.
        campaigns: `campaign_id` and the attributes.
        truth: `campaign_id` and `effect`: the mean change in one customer's weekly outcome when
            that campaign is shown rather than withheld and all others run as usual. That is the
            quantity that the table `effects` estimates.
    """

    outcome: ClassVar[str]
    covariates: ClassVar[tuple[str, ...]]
    attributes: ClassVar[tuple[str, ...]]
    response: ClassVar[str | None] = None
    first_tests: ClassVar[int]
    tests: ClassVar[int]

    seed: int
    units_per_test: int
    campaigns: pd.DataFrame
    truth: pd.DataFrame

    @abstractmethod
    def observations(self, week: int) -> pd.DataFrame:
        """Draws a week's logs.

        Args:
            week: The week's number, from 0.

        Returns:
            A row for each customer: `customer_id`, the covariates, the outcome and a 0/1 column
            `ad_<campaign>` for each campaign.
        """

    @abstractmethod
    def experiments(self, week: int, tests: Mapping[str, int]) -> pd.DataFrame:
        """Draws a week's tests. Each customer is treated with the chance `probability`.

        Args:
            week: The week's number, from 0.
            tests: The campaigns to test, each with its number of customers.

        Returns:
            A row for each customer of each test: `customer_id`, `campaign_id`, `group`,
            `probability`, the covariates and the outcomes.
        """

    def audience(self) -> pd.DataFrame | None:
        """Lists the customers who can be assigned or targeted next.

        Returns:
            `customer_id` and the covariates, or None if customers are not known in advance.
        """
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


def logistic(log_odds: Floats) -> Floats:
    """The probability that goes with some log-odds, in a form that cannot overflow."""
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def numbered_ids(prefix: str, count: int, *, start: int = 1) -> list[str]:
    """`count` ids such as c001, c002..., padded with zeros so that they sort in order."""
    digits = len(str(count))
    return [f"{prefix}{number:0{digits}d}" for number in range(start, start + count)]


def with_exposures(
    frame: pd.DataFrame, campaign_ids: Iterable[str], exposed: Flags
) -> pd.DataFrame:
    """`frame` with a 0/1 column for each campaign. `exposed` is customers by campaigns."""
    columns = [EXPOSURE_PREFIX + name for name in campaign_ids]
    return pd.concat([frame, pd.DataFrame(exposed.astype(np.int8), columns=columns)], axis=1)


def insert_test_columns(customers: pd.DataFrame, campaign_id: str, treated: Flags) -> None:
    """Inserts `campaign_id` and `group` after the first column, which is `customer_id`."""
    customers.insert(1, "campaign_id", campaign_id)
    customers.insert(2, "group", np.where(treated, TREATED, CONTROL))


def insert_probability(results: pd.DataFrame) -> None:
    """Inserts the column `probability` after `group`."""
    results.insert(results.columns.get_loc("group") + 1, "probability", TREATED_SHARE)
