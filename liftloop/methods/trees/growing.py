"""A tree while it is built: nodes that hold their pilot rows and can still be split."""

from dataclasses import dataclass

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.trees.grid import Grid
from liftloop.methods.trees.nodes import NO_SUBGROUP, Branch, Node, Split, Stratum
from liftloop.methods.trees.sums import Integers


@dataclass
class GrowingNode:
    """A stratum, until it is given a split and children.

    Attributes:
        rows: Its rows of the pilot, ascending.
        treated_share: The share of its units to treat.
        leaf: Tells its leaf from the others. `freeze` numbers the leaves afresh.
        subgroup: The rule of its subgroup, in words.
        split: Its question, once it has one.
        children: The nodes for a yes and for a no.
    """

    rows: Integers
    treated_share: float
    leaf: int = 0
    subgroup: str = NO_SUBGROUP
    split: Split | None = None
    children: tuple["GrowingNode", "GrowingNode"] | None = None

    def divide(self, split: Split, says_yes: Flags) -> tuple["GrowingNode", "GrowingNode"]:
        """Splits by a question, given its rows' answers. Returns the yes child and the no child."""
        self.split = split
        self.children = (self._child(says_yes), self._child(~says_yes))
        return self.children

    def divide_by_cut(self, grid: Grid, cut: int) -> tuple["GrowingNode", "GrowingNode"]:
        """Splits by a cut of the grid. Returns the children on the cut's yes side and no side."""
        covariate = grid.covariates[grid.covariate_of[cut]]
        yes_bins = grid.yes_bins[cut, : covariate.bins]
        on_yes_side = yes_bins[covariate.codes[self.rows]]
        split, asks_same_way = covariate.split(yes_bins)
        if asks_same_way:
            return self.divide(split, on_yes_side)
        no_side, yes_side = self.divide(split, ~on_yes_side)
        return yes_side, no_side

    def _child(self, chosen: Flags) -> "GrowingNode":
        return GrowingNode(
            rows=self.rows[chosen],
            treated_share=self.treated_share,
            leaf=self.leaf,
            subgroup=self.subgroup,
        )


def freeze(root: GrowingNode, row_shares: Floats) -> Node:
    """Makes the finished tree, with its leaves numbered from 1 in the order of their strata.

    Args:
        root: The tree that was grown.
        row_shares: Each row's share of the pilot's weight.
    """
    leaf_numbers: dict[int, int] = {}

    def frozen(node: GrowingNode) -> Node:
        if node.split is not None and node.children is not None:
            yes, no = node.children
            return Branch(node.split, yes=frozen(yes), no=frozen(no))
        if node.leaf not in leaf_numbers:
            leaf_numbers[node.leaf] = len(leaf_numbers) + 1
        return Stratum(
            treated_share=node.treated_share,
            pilot_share=round(float(row_shares[node.rows].sum()), 6),
            leaf=leaf_numbers[node.leaf],
            subgroup=node.subgroup,
        )

    return frozen(root)
