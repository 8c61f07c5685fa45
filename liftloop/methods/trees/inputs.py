"""Users' arrays and frames, checked and put in the form that the search works on."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from liftloop.errors import ParameterError, did_you_mean


def column_of(covariates: pd.DataFrame, name: str) -> pd.Series:
    names = [str(label) for label in covariates.columns]
    if name not in names:
        raise ParameterError(f"The covariates have no column {name!r}.{did_you_mean(name, names)}")
    if names.count(name) > 1:
        raise ParameterError(
            f"The covariates have more than one column named {name!r}. Rename or drop one."
        )
    return covariates.iloc[:, names.index(name)]


def is_number(column: pd.Series) -> bool:
    if column.dtype.kind in "mM":
        raise ParameterError(
            f"Covariate {column.name!r} holds dates or durations. Give it as a number, such as days."
        )
    return column.dtype.kind in "biuf"


def as_numbers(column: pd.Series) -> NDArray[np.float64]:
    try:
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        raise ParameterError(
            f"Covariate {column.name!r} holds text, but the tree compares it with a number."
        ) from None


def as_categories(column: pd.Series) -> pd.Categorical:
    """The column's values as text, with the categories in sorted order."""
    codes, values = pd.factorize(column)
    labels = [
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
        for value in values
    ]
    categories, position = np.unique(np.array(labels, object), return_inverse=True)
    return pd.Categorical.from_codes(
        np.append(position, -1)[codes], pd.Index(categories, dtype=object), validate=False
    )


def finite(name: str, values: ArrayLike, rows: int | None = None) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must hold numbers, with none missing.") from None
    one_per_row(name, array, rows)
    if not np.isfinite(array).all():
        raise ParameterError(
            f"{name} is missing or infinite at position {np.argmin(np.isfinite(array))}."
        )
    return array


def arms(treated: ArrayLike, rows: int) -> NDArray[np.bool_]:
    array = finite("treated", treated, rows)
    if ((array != 0) & (array != 1)).any():
        raise ParameterError("treated must hold only True and False, or 1 and 0.")
    return np.asarray(array == 1)


def labels(name: str, values: ArrayLike, rows: int) -> tuple[NDArray[np.int64], Any]:
    """Each row's position among the sorted distinct labels, and those labels."""
    array = values if isinstance(values, pd.Series) else np.asarray(values)
    one_per_row(name, array, rows)
    codes, distinct = pd.factorize(array, sort=True)
    if (codes < 0).any():
        raise ParameterError(f"{name} is missing at position {np.argmin(codes)}.")
    return codes, distinct


def one_per_row(name: str, array: Any, rows: int | None) -> None:
    if array.ndim != 1 or (rows is not None and len(array) != rows):
        raise ParameterError(
            f"{name} must have one value for each row, but its shape is {array.shape}."
        )
