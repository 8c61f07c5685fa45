"""Stratification trees: design a test from a pilot, assign its units, and read it out."""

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
