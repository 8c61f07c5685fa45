"""Stratification trees: design a test from a pilot, assign its units, and read it out.

"The paper" in this package is Tabord-Meehan, "Stratification Trees for Adaptive Randomization in
Randomized Controlled Trials". A tree has three layers. The user's subgroups form its top. Below
them a search finds leaves, each with a treated share of its own. Leaves are then split into
further strata, which keep their leaf's share.
"""

from liftloop.methods.trees.estimate import (
    StratifiedEffect,
    pool_waves,
    stratified_effect,
    subgroup_effects,
)
from liftloop.methods.trees.fit import fit_tree
from liftloop.methods.trees.randomise import assign
from liftloop.methods.trees.tree import Tree

__all__ = [
    "StratifiedEffect",
    "Tree",
    "assign",
    "fit_tree",
    "pool_waves",
    "stratified_effect",
    "subgroup_effects",
]
