"""Users' covariates and labels, checked and put in the form that trees work on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arguments import require_one_per_row
from liftloop.methods.arrays import Codes, Floats


class Labels(NamedTuple):
    """A column of labels: the sorted distinct `names`, and each row's position among them."""

    codes: Codes
    names: Any


def as_labels(name: str, values: ArrayLike, rows: int) -> Labels:
    """Reads the argument `name` as one label for each of `rows` rows, with none missing."""
    array = values if isinstance(values, pd.Series) else np.asarray(values)
    require_one_per_row(name, array, rows)
    codes, names = pd.factorize(array, sort=True)
    if (codes < 0).any():
        raise ParameterError(f"{name} is missing at position {np.argmin(codes)}.")
    return Labels(codes=codes, names=names)


def find_covariate(covariates: pd.DataFrame, name: str) -> pd.Series:
    """The one column whose label, as text, is `name`."""
    names = [str(label) for label in covariates.columns]
    if name not in names:
        raise ParameterError(f"The covariates have no column {name!r}.{did_you_mean(name, names)}")
    if names.count(name) > 1:
        raise ParameterError(
            f"The covariates have more than one column named {name!r}. Rename or drop one."
        )
    return covariates.iloc[:, names.index(name)]


def is_numeric(covariate: pd.Series) -> bool:
    """Whether a covariate holds numbers or booleans, as against text. Dates are refused."""
    if covariate.dtype.kind in "mM":
        raise ParameterError(
            f"Covariate {covariate.name!r} holds dates or durations. "
            "Give it as a number, such as days."
        )
    return covariate.dtype.kind in "biuf"


def numbers_of(covariate: pd.Series) -> Floats:
    """A covariate's values as floats, with NaN where they are missing."""
    try:
        return np.asarray(covariate.to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        raise ParameterError(
            f"Covariate {covariate.name!r} holds text, but the tree compares it with a number."
        ) from None


def categories_of(covariate: pd.Series) -> pd.Categorical:
    """A covariate's values as text, with the categories in sorted order."""
    codes, distinct = pd.factorize(covariate)
    texts = np.array([_as_text(value) for value in distinct], object)
    categories, sorted_code = np.unique(texts, return_inverse=True)
    sorted_code = np.append(sorted_code, -1)  # so that the code -1, for missing, stays -1
    return pd.Categorical.from_codes(
        sorted_code[codes], pd.Index(categories, dtype=object), validate=False
    )


def _as_text(value: object) -> str:
    """Writes a category as text, such that 3.0 and 3 are the same category."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
