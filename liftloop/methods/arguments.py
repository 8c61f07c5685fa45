"""Checks of a caller's arguments. Each raises a `ParameterError` that names the argument."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arrays import Flags, Floats

Better = Literal["higher", "lower"]
"""The direction of a good outcome."""


def sign_of(better: Better) -> int:
    """What an effect is multiplied by to be a gain."""
    require_one_of("better", better, ("higher", "lower"))
    return 1 if better == "higher" else -1


def as_numbers(name: str, values: ArrayLike, rows: int | None = None) -> Floats:
    """Reads an argument as a vector of finite floats.

    Args:
        name: The argument's name, for the message.
        values: What the caller gave.
        rows: The length that it must have, if that is known.
    """
    array = _as_floats(name, values)
    require_one_per_row(name, array, rows)
    finite = np.isfinite(array)
    if not finite.all():
        position = np.argmin(finite)
        raise ParameterError(
            f"{name} must be finite, but is {array[position]} at position {position}. "
            "Fill or drop missing values first."
        )
    return np.ascontiguousarray(array)


def as_numbers_or_constant(name: str, values: ArrayLike, rows: int) -> Floats:
    """Reads an argument as `as_numbers` does, but lets a single number stand for every row."""
    array = _as_floats(name, values)
    return as_numbers(name, np.full(rows, array) if array.ndim == 0 else array, rows)


def as_flags(name: str, values: ArrayLike, rows: int | None = None) -> Flags:
    """Reads an argument of booleans, or of 0 and 1, as a mask. See `as_numbers`."""
    array = np.asarray(values)
    if array.dtype == bool:
        require_one_per_row(name, array, rows)
        return np.ascontiguousarray(array)
    numbers = as_numbers(name, values, rows)
    other = (numbers != 0) & (numbers != 1)
    if other.any():
        position = np.argmax(other)
        raise ParameterError(
            f"{name} must hold only 0 and 1, or True and False, but is {numbers[position]} at "
            f"position {position}."
        )
    return numbers.astype(bool)


def require_one_per_row(name: str, array: Any, rows: int | None) -> None:
    """Refuses an array or series that is not a vector, or whose length is not `rows`."""
    if array.ndim != 1 or (rows is not None and len(array) != rows):
        expected = "each row" if rows is None else f"each of the {rows:,} rows"
        raise ParameterError(
            f"{name} must have one value for {expected}, but its shape is {array.shape}."
        )


def require_frame(name: str, value: Any) -> None:
    """Refuses anything but a pandas frame."""
    if not isinstance(value, pd.DataFrame):
        raise ParameterError(f"{name} must be a pandas DataFrame, not {type(value).__name__}.")


def require_one_of(name: str, value: str, known: Collection[str]) -> None:
    """Refuses a value that is not among the `known` choices, and offers the closest."""
    if value not in known:
        raise ParameterError(f"{name} cannot be {value!r}.{did_you_mean(str(value), known)}")


def require_count(name: str, value: int, minimum: int) -> None:
    """Refuses anything but a whole number of at least `minimum`."""
    if not isinstance(value, int | np.integer) or value < minimum:
        raise ParameterError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_share(name: str, value: float) -> None:
    """Refuses a share, chance or confidence level that is not strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ParameterError(
            f"{name} is {value:g}, but must lie strictly between 0 and 1: write 5% as 0.05."
        )


def _as_floats(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must hold numbers, with none missing.") from None
