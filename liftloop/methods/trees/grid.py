"""Every candidate cut of a pilot, and trees made of those cuts."""

from functools import cached_property

import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.trees.bins import BinnedCovariate
from liftloop.methods.trees.kernels import histogram
from liftloop.methods.trees.pilot import Pilot
from liftloop.methods.trees.steps import EMPTY_SET, cut_steps
from liftloop.methods.trees.sums import SUMS, Bytes, Integers

# A tree during the search: the cut at each position that is not a leaf. The root is at position 1,
# and position p has the children 2p (yes) and 2p + 1 (no).
Cuts = dict[int, int]
ROOT = 1


def position_count(cuts: Cuts) -> int:
    """The length of an array that every position of a tree can index."""
    last_position = 2 * max(cuts, default=0) + 1
    return last_position + 1


def depth_of(cuts: Cuts) -> int:
    """The levels of splits in a tree."""
    return max(cuts, default=0).bit_length()


class Grid:
    """Every candidate cut of a pilot, numbered covariate by covariate.

    Attributes:
        covariates: The covariates to cut.
        pilot: The rows.
        codes: The bin of each row, by covariate and row.
        steps: Each covariate's steps. See `steps.py`.
        first_cut: The number of each covariate's first cut, and at the end the number of cuts.
        covariate_of: The position of each cut's covariate.
        size: The number of cuts.
        yes_bins: Whether a bin is on a cut's yes side, by cut and bin.
    """

    def __init__(self, covariates: list[BinnedCovariate], pilot: Pilot) -> None:
        self.covariates = covariates
        self.pilot = pilot
        self.codes = stack_codes(covariates, len(pilot))
        self.steps = [cut_steps(covariate, pilot) for covariate in covariates]
        cut_counts = [len(steps) - 1 for steps in self.steps]
        self.first_cut = np.cumsum([0, *cut_counts])
        self.covariate_of = np.repeat(np.arange(len(covariates)), cut_counts)
        self.size = len(self.covariate_of)
        self.yes_bins = self._follow_steps()
        # Like `first_cut`, for the bins of all covariates laid end to end.
        self._first_bin = np.cumsum([0, *(covariate.bins for covariate in covariates)])

    def answers(self, cut: int, codes: Bytes | None = None) -> Flags:
        """Which rows are on the yes side of a cut: the pilot's rows, or those of `codes`."""
        if codes is None:
            codes = self.codes
        return np.asarray(self.yes_bins[cut].take(codes[self.covariate_of[cut]]))

    def leaf_positions(self, cuts: Cuts, codes: Bytes | None = None) -> Integers:
        """The position of each row's leaf: for the pilot's rows, or those of `codes`."""
        if codes is None:
            codes = self.codes
        position = np.full(codes.shape[1], ROOT, np.int64)
        for parent in sorted(cuts):
            # Rows at p move on by p to 2p for a yes, and by p + 1 for a no. Arithmetic on the
            # masks is faster here than selecting the rows.
            distance_to_child = parent + 1 - self.answers(cuts[parent], codes)
            position += (position == parent) * distance_to_child
        return position

    def side_sums(self, rows: Integers) -> tuple[Floats, Floats]:
        """The eight sums of these rows on the yes side, and on the no side, of every cut."""
        bin_sums = np.zeros((self._first_bin[-1], SUMS))
        histogram(
            self.codes.take(rows, axis=1),
            self._first_bin,
            self.pilot.arm[rows],
            self.pilot.moments[rows],
            bin_sums,
        )
        yes = self._yes_matrix @ bin_sums
        total = bin_sums[: self.covariates[0].bins].sum(axis=0)  # any covariate holds every row
        return yes, total - yes

    def cut_costs(self, rows: Integers) -> Floats:
        """For every cut, the cost of these rows as its two leaves."""
        yes, no = self.side_sums(rows)
        return self.pilot.cost(yes) + self.pilot.cost(no)

    def strongest_covariates(self, count: int) -> list[int]:
        """The positions of the `count` covariates whose best cut lowers the objective most."""
        if len(self.covariates) <= count:
            return list(range(len(self.covariates)))
        costs = self.cut_costs(np.arange(len(self.pilot)))
        lowest_by_covariate = np.minimum.reduceat(costs, self.first_cut[:-1])
        strongest_first = np.argsort(lowest_by_covariate, kind="stable")
        return sorted(strongest_first[:count].tolist())

    def objective(self, cuts: Cuts, penalty: float) -> float:
        """The penalised objective of a tree, summed over the pilot's rows."""
        children = [child for parent in cuts for child in (2 * parent, 2 * parent + 1)]
        leaves = [position for position in [ROOT, *children] if position not in cuts]
        sums = self.pilot.sums(self.leaf_positions(cuts), position_count(cuts))
        leaf_costs = self.pilot.cost(sums[leaves])
        return float(leaf_costs.sum() + self.pilot.split_price(penalty) * len(cuts))

    def _follow_steps(self) -> Flags:
        """Marks the bins on the yes side of each cut."""
        most_bins = max((covariate.bins for covariate in self.covariates), default=1)
        yes_bins = np.zeros((self.size, most_bins), bool)
        for first_cut, steps in zip(self.first_cut[:-1].tolist(), self.steps, strict=True):
            for cut, (earlier, added_bin) in enumerate(steps[:-1].tolist(), start=first_cut):
                if earlier != EMPTY_SET:
                    yes_bins[cut] = yes_bins[first_cut + earlier]
                yes_bins[cut, added_bin] = True
        return yes_bins

    @cached_property
    def _yes_matrix(self) -> Floats:
        """`yes_bins` as ones and zeros, over the bins of all covariates laid end to end."""
        matrix = np.zeros((self.size, self._first_bin[-1]))
        cut, code = np.nonzero(self.yes_bins)
        matrix[cut, self._first_bin[self.covariate_of[cut]] + code] = 1.0
        return matrix


def stack_codes(covariates: list[BinnedCovariate], rows: int) -> Bytes:
    """The bin of each row, by covariate and row. `rows` shapes it if there is no covariate."""
    codes = np.array([covariate.codes for covariate in covariates], np.uint8)
    return codes.reshape(len(covariates), rows)
