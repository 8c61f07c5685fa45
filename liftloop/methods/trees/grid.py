"""The candidate cuts: covariates put in bins, and the sets of bins that a split may send to its yes side."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.trees.inputs import as_categories, as_numbers, column_of, is_number
from liftloop.methods.trees.kernels import Floats, Integers, histogram
from liftloop.methods.trees.nodes import Split
from liftloop.methods.trees.pilot import Pilot

# A tree during the search: the cut at each position, where position p has children 2p (yes) and 2p + 1 (no).
Cuts = dict[int, int]

_ALL_SUBSETS_UP_TO = 5


@dataclass(frozen=True)
class Column:
    """One covariate in bins. Rare categories share the bin after the listed ones, and missing values take the last."""

    name: str
    codes: NDArray[np.uint8]
    bins: int
    has_missing: bool
    thresholds: tuple[float, ...] = ()
    categories: tuple[str, ...] | None = None

    def take(self, rows: Integers) -> "Column":
        return replace(self, codes=self.codes[rows])

    def steps(self, pilot: Pilot) -> Integers:
        """Rows of (earlier step or -1, bin added). Each step but the last, which holds every bin, is a cut."""
        steps: list[tuple[int, int]]
        if self.categories is None:
            steps = [(code - 1, code) for code in range(self.bins - 1)]
            if (
                self.has_missing and self.thresholds
            ):  # the same thresholds again, with missing values on the yes side
                steps.append((0, self.bins - 1))
                steps += [(self.bins - 2 + code, code) for code in range(1, len(self.thresholds))]
            steps.append((self.bins - 2, self.bins - 1))
        elif self.bins <= _ALL_SUBSETS_UP_TO:
            top = [subset.bit_length() - 1 for subset in range(2 ** (self.bins - 1))]
            steps = [(subset - 2 ** top[subset] - 1, top[subset]) for subset in range(1, len(top))]
            steps.append((len(steps) - 1, self.bins - 1))
        else:  # in order of mean outcome, and each category against the rest
            weight, total = (
                np.bincount(self.codes, pilot.values[:, moment], self.bins) for moment in (1, 2)
            )
            order = np.argsort(
                total / (weight + pilot.objective.prior_weight + 1e-9), kind="stable"
            ).tolist()
            steps = [(rank - 1, code) for rank, code in enumerate(order[:-1])] + [
                (-1, code) for code in order[1:-1]
            ]
            steps.append((self.bins - 2, order[-1]))
        return np.array(steps, np.int64)

    def split(self, yes: NDArray[np.bool_]) -> tuple[Split, bool]:
        """The question that separates the bins in `yes` from the others, and whether those bins answer yes to it.

        Values that the pilot never showed go with the rare categories, or else to the larger side.
        """
        larger = bool(yes[self.codes].mean() > 0.5)
        if self.categories is None:
            below = int(yes[: len(self.thresholds) + 1].sum())
            threshold = self.thresholds[below - 1] if below <= len(self.thresholds) else None
            return Split(
                self.name,
                threshold,
                None,
                bool(yes[-1]) if self.has_missing else larger,
                self.has_missing,
            ), True
        has_rare = self.bins > len(self.categories) + self.has_missing
        listed_side = not (yes[len(self.categories)] if has_rare else larger)
        listed = tuple(
            name for name, side in zip(self.categories, yes, strict=False) if side == listed_side
        )
        missing = self.has_missing and bool(yes[-1]) == listed_side
        return Split(self.name, None, listed, missing, self.has_missing), listed_side


def bin_columns(covariates: pd.DataFrame, bins: int) -> list[Column]:
    """The covariates that vary, in at most `bins` bins and one more for missing values."""
    columns = []
    for name in map(str, covariates.columns):
        values = column_of(covariates, name)
        columns.append(
            _bin_numbers(name, as_numbers(values), bins)
            if is_number(values)
            else _bin_text(name, values, bins)
        )
    return [column for column in columns if column.bins > 1]


def _bin_numbers(name: str, values: Floats, bins: int) -> Column:
    ordered = np.sort(values[np.isfinite(values)])
    distinct = ordered[np.append(True, ordered[1:] > ordered[:-1])] if len(ordered) else ordered
    if len(distinct) <= bins:
        low, high = distinct[:-1], distinct[1:]
    else:
        # Quantiles, closer together in the tails, where small groups with a large variance are found.
        even = np.arange(1, bins) / bins
        rank = (len(ordered) * (even + 2 * np.sin(even * np.pi / 2) ** 2) / 3).astype(np.int64)
        slack = len(ordered) // (20 * bins)
        below_top = distinct[-2]
        low = np.minimum(ordered[np.maximum(rank - slack, 0)], below_top)
        reach = np.minimum(ordered[np.minimum(rank + slack, len(ordered) - 1)], below_top)
        high = distinct[np.searchsorted(distinct, reach, side="right")]
    thresholds = tuple(sorted(set(map(_roundest, low.tolist(), high.tolist()))))
    missing = np.isnan(values)
    codes = np.where(missing, len(thresholds) + 1, np.searchsorted(thresholds, values)).astype(
        np.uint8
    )
    has_missing = bool(missing.any())
    return Column(
        name,
        codes,
        1 if missing.all() else len(thresholds) + 1 + has_missing,
        has_missing,
        thresholds,
    )


def _roundest(low: float, high: float) -> float:
    """A number with few digits in [low, high), so that rules read well."""
    for digits in range(1, 16):
        for value in (low, low + (high - low) / 2):
            rounded = float(f"{value:.{digits}g}")
            if low <= rounded < high and math.isfinite(rounded):
                return rounded
    return low


def _bin_text(name: str, values: pd.Series, bins: int) -> Column:
    text = as_categories(values)
    counts = np.bincount(text.codes[text.codes >= 0], minlength=len(text.categories))
    kept = np.sort(np.argsort(-counts, kind="stable")[: bins if len(counts) <= bins else bins - 1])
    present = len(kept) + (len(kept) < len(counts))
    code = np.full(len(counts) + 1, len(kept), np.uint8)
    code[kept], code[-1] = np.arange(len(kept)), present
    has_missing = bool((text.codes < 0).any())
    return Column(
        name,
        code[text.codes],
        present + has_missing,
        has_missing,
        categories=tuple(text.categories[kept]),
    )


class Grid:
    """Every candidate cut of a pilot, numbered covariate by covariate."""

    def __init__(self, columns: list[Column], pilot: Pilot) -> None:
        self.columns, self.pilot = columns, pilot
        self.codes = np.array([column.codes for column in columns], np.uint8).reshape(
            len(columns), len(pilot.arm)
        )
        self.steps = [column.steps(pilot) for column in columns]
        counts = [len(steps) - 1 for steps in self.steps]
        self.first_cut = np.cumsum([0, *counts])
        self.first_bin = np.cumsum([0, *(column.bins for column in columns)])
        self.column_of = np.repeat(np.arange(len(columns)), counts)
        self.size = len(self.column_of)
        self.yes = np.zeros((self.size, max((column.bins for column in columns), default=1)), bool)
        for first, steps in zip(self.first_cut.tolist(), self.steps, strict=False):
            for cut, (earlier, code) in enumerate(steps[:-1].tolist(), first):
                if earlier >= 0:
                    self.yes[cut] = self.yes[first + earlier]
                self.yes[cut, code] = True

    def answers(self, cut: int, codes: NDArray[np.uint8] | None = None) -> NDArray[np.bool_]:
        """Which rows are on the yes side of a cut: the pilot's rows, or those of `codes`."""
        return np.asarray(
            self.yes[cut].take((self.codes if codes is None else codes)[self.column_of[cut]])
        )

    def positions(self, cuts: Cuts, codes: NDArray[np.uint8] | None = None) -> Integers:
        """The position of each row's leaf."""
        position = np.ones((self.codes if codes is None else codes).shape[1], np.int64)
        for parent in sorted(cuts):
            position += (position == parent) * (parent + 1 - self.answers(cuts[parent], codes))
        return position

    def sides(self, rows: Integers) -> tuple[Floats, Floats]:
        """The sums of these rows on the yes side and on the no side of every cut."""
        sums = np.zeros((self.first_bin[-1], 8))
        histogram(
            self.codes.take(rows, axis=1),
            self.first_bin,
            self.pilot.arm[rows],
            self.pilot.values[rows],
            sums,
        )
        yes = self._members @ sums
        return yes, sums[: self.first_bin[1]].sum(axis=0) - yes

    def strongest(self, keep: int) -> list[int]:
        """The `keep` covariates whose best single cut lowers the objective most."""
        if len(self.columns) <= keep:
            return list(range(len(self.columns)))
        yes, no = self.sides(np.arange(len(self.pilot.arm)))
        best = np.minimum.reduceat(self.pilot.cost(yes) + self.pilot.cost(no), self.first_cut[:-1])
        return sorted(np.argsort(best, kind="stable")[:keep].tolist())

    def objective(self, cuts: Cuts, penalty: float) -> float:
        """The penalised objective of a tree, summed over the pilot's rows."""
        leaves = [
            child for parent in cuts for child in (2 * parent, 2 * parent + 1) if child not in cuts
        ] or [1]
        sums = self.pilot.sums(self.positions(cuts), max(leaves) + 1)
        return float(
            self.pilot.cost(sums[leaves]).sum() + penalty * self.pilot.penalty_unit * len(cuts)
        )

    @cached_property
    def _members(self) -> Floats:
        members = np.zeros((self.size, self.first_bin[-1]))
        cut, code = np.nonzero(self.yes)
        members[cut, self.first_bin[self.column_of[cut]] + code] = 1.0
        return members
