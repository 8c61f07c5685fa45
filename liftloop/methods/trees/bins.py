"""Covariates put in bins, between which a split may fall."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.trees.inputs import categories_of, find_covariate, is_numeric, numbers_of
from liftloop.methods.trees.nodes import Split
from liftloop.methods.trees.sums import Bytes, Integers

_SLACK_PARTS = 20  # a threshold may move by a twentieth of an average bin to find a round number
_MAX_DIGITS = 15  # the significant digits that a float always keeps


@dataclass(frozen=True)
class BinnedCovariate:
    """One covariate in bins.

    Numbers have a bin up to each threshold, and one above them all. Text has a bin for each listed
    category, then one that rare categories share, if there are any. Missing values take the last.

    Attributes:
        name: The covariate.
        codes: Each row's bin.
        bins: The number of bins.
        has_missing: Whether there is a bin for missing values.
        thresholds: For numbers, the bins' upper ends, ascending.
        categories: For text, the categories that have a bin of their own. None for numbers.
    """

    name: str
    codes: Bytes
    bins: int
    has_missing: bool
    thresholds: tuple[float, ...] = ()
    categories: tuple[str, ...] | None = None

    def take(self, rows: Integers) -> "BinnedCovariate":
        """The same bins, for some of the rows."""
        return replace(self, codes=self.codes[rows])

    def split(self, chosen: Flags) -> tuple[Split, bool]:
        """Finds the question that separates the `chosen` bins from the others.

        Values that the pilot never showed go with the rare categories, or else to the larger side.

        Returns:
            The question, and the answer that the chosen bins give to it.
        """
        chosen_is_larger = bool(chosen[self.codes].mean() > 0.5)
        if self.categories is None:
            return self._threshold_split(chosen, chosen_is_larger), True

        rare_bin = len(self.categories)
        present_bins = self.bins - 1 if self.has_missing else self.bins
        unseen_are_chosen = chosen[rare_bin] if rare_bin < present_bins else chosen_is_larger
        # An unseen category answers no, so the question lists the categories of the other side.
        lists_chosen = not unseen_are_chosen
        is_listed = chosen == lists_chosen
        split = Split(
            column=self.name,
            categories=tuple(name for code, name in enumerate(self.categories) if is_listed[code]),
            if_missing=self.has_missing and bool(is_listed[-1]),
            missing_in_pilot=self.has_missing,
        )
        return split, lists_chosen

    def _threshold_split(self, chosen: Flags, chosen_is_larger: bool) -> Split:
        number_bins = len(self.thresholds) + 1
        chosen_bins = int(chosen[:number_bins].sum())  # these are always the lowest
        return Split(
            column=self.name,
            threshold=self.thresholds[chosen_bins - 1] if chosen_bins < number_bins else None,
            if_missing=bool(chosen[-1]) if self.has_missing else chosen_is_larger,
            missing_in_pilot=self.has_missing,
        )


def bin_covariates(covariates: pd.DataFrame, bins: int) -> list[BinnedCovariate]:
    """Puts the covariates that vary in at most `bins` bins, and one more for missing values."""
    binned = []
    for name in map(str, covariates.columns):
        covariate = find_covariate(covariates, name)
        if is_numeric(covariate):
            binned.append(_bin_numbers(name, numbers_of(covariate), bins))
        else:
            binned.append(_bin_text(name, categories_of(covariate), bins))
    return [covariate for covariate in binned if covariate.bins > 1]


def _bin_numbers(name: str, values: Floats, max_bins: int) -> BinnedCovariate:
    thresholds = _thresholds(values, max_bins)
    number_bins = len(thresholds) + 1
    missing = np.isnan(values)
    has_missing = bool(missing.any())
    codes = np.where(missing, number_bins, np.searchsorted(thresholds, values))
    bins = number_bins + 1 if has_missing else number_bins
    return BinnedCovariate(
        name=name,
        codes=codes.astype(np.uint8),
        bins=1 if missing.all() else bins,
        has_missing=has_missing,
        thresholds=thresholds,
    )


def _thresholds(values: Floats, max_bins: int) -> tuple[float, ...]:
    """Round numbers between the distinct values or, where those are too many, near quantiles."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) == 0:
        return ()
    distinct = ordered[np.append(True, ordered[1:] > ordered[:-1])]
    if len(distinct) <= max_bins:
        lows = distinct[:-1]
        highs = distinct[1:]
    else:
        lows, highs = _ranges_around_quantiles(ordered, distinct, max_bins)
    return tuple(sorted(set(map(_roundest, lows.tolist(), highs.tolist()))))


def _ranges_around_quantiles(ordered: Floats, distinct: Floats, bins: int) -> tuple[Floats, Floats]:
    """The low and high end of the range in which each threshold may lie.

    The quantiles are closer together in the tails, where small groups with a large variance are
    found: their levels are one part evenly spaced, and two parts spaced as a squared sine.
    """
    even = np.arange(1, bins) / bins
    toward_tails = np.sin(even * np.pi / 2) ** 2
    rank = (len(ordered) * (even + 2 * toward_tails) / 3).astype(np.int64)
    slack = len(ordered) // (_SLACK_PARTS * bins)
    second_largest = distinct[-2]  # every threshold leaves at least the largest value above it
    lowest = np.minimum(ordered[np.maximum(rank - slack, 0)], second_largest)
    highest = np.minimum(ordered[np.minimum(rank + slack, len(ordered) - 1)], second_largest)
    next_above_highest = distinct[np.searchsorted(distinct, highest, side="right")]
    return lowest, next_above_highest


def _roundest(low: float, high: float) -> float:
    """A number with few digits in [low, high), so that rules read well."""
    middle = low + (high - low) / 2
    for digits in range(1, _MAX_DIGITS + 1):
        for value in (low, middle):
            rounded = float(f"{value:.{digits}g}")
            if low <= rounded < high and math.isfinite(rounded):
                return rounded
    return low


def _bin_text(name: str, values: pd.Categorical, max_bins: int) -> BinnedCovariate:
    missing = values.codes < 0
    has_missing = bool(missing.any())
    counts = np.bincount(values.codes[~missing], minlength=len(values.categories))
    present_bins = min(len(counts), max_bins)
    own_bins = len(counts) if len(counts) <= max_bins else max_bins - 1
    commonest_first = np.argsort(-counts, kind="stable")
    listed = np.sort(commonest_first[:own_bins])

    rare_bin = own_bins
    bin_by_code = np.full(len(counts) + 1, rare_bin, np.uint8)
    bin_by_code[listed] = np.arange(own_bins)
    bin_by_code[-1] = present_bins  # a missing value has the code -1
    return BinnedCovariate(
        name=name,
        codes=bin_by_code[values.codes],
        bins=present_bins + 1 if has_missing else present_bins,
        has_missing=has_missing,
        categories=tuple(values.categories[listed]),
    )
