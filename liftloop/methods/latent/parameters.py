"""The layout of the model's eight parameters, and the effect that they imply.

There are three strata: *always-buyers* (A) buy in either arm, *added buyers* (B) only if treated,
and the rest never. In the paper's symbols, a row of parameters is
(πA, πB, μA1, μA0, μB1, σA1, σA0, σB1): two shares, then three means and three standard deviations
of log spend, where 1 marks treatment and 0 control.
"""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats

ALWAYS_SHARE = 0
ADDED_SHARE = 1
TREATED_MEAN = 2  # of always-buyers, as is the next
CONTROL_MEAN = 3
ADDED_MEAN = 4
TREATED_SD = 5  # of always-buyers, as is the next
CONTROL_SD = 6
ADDED_SD = 7
PARAMETER_COUNT = 8

SHARES = slice(ALWAYS_SHARE, ADDED_SHARE + 1)
MEANS = slice(TREATED_MEAN, ADDED_MEAN + 1)
SDS = slice(TREATED_SD, ADDED_SD + 1)


class Component(NamedTuple):
    """The buyers of one stratum in one arm: the positions of their normal curve's parameters."""

    share: int
    mean: int
    sd: int


ALWAYS_TREATED = Component(share=ALWAYS_SHARE, mean=TREATED_MEAN, sd=TREATED_SD)
ALWAYS_CONTROL = Component(share=ALWAYS_SHARE, mean=CONTROL_MEAN, sd=CONTROL_SD)
ADDED = Component(share=ADDED_SHARE, mean=ADDED_MEAN, sd=ADDED_SD)


def _variant(*tied_sds: list[int]) -> Floats:
    """A variant with free shares and means, and one free parameter for each list of sds."""
    identity = np.eye(PARAMETER_COUNT)
    sds = [identity[:, positions].sum(axis=1) for positions in tied_sds]
    return np.column_stack([identity[:, SHARES], identity[:, MEANS], *sds])


# A *variant* of the model is a matrix that maps its free parameters to all eight.
SEPARATE = _variant([TREATED_SD], [CONTROL_SD], [ADDED_SD])
SHARED = _variant([TREATED_SD, CONTROL_SD, ADDED_SD])
ADDED_APART = _variant([TREATED_SD, CONTROL_SD], [ADDED_SD])


def effect(parameters: Floats) -> Floats:
    """The average effect on log spend, for one row of parameters or for each of many."""
    always_gain = parameters[..., TREATED_MEAN] - parameters[..., CONTROL_MEAN]
    from_always_buyers = parameters[..., ALWAYS_SHARE] * always_gain
    from_added_buyers = parameters[..., ADDED_SHARE] * parameters[..., ADDED_MEAN]
    return from_always_buyers + from_added_buyers


def effect_gradient(parameters: Floats) -> Floats:
    """The derivative of the effect in the eight parameters, at one row of them."""
    gradient = np.zeros(PARAMETER_COUNT)
    gradient[ALWAYS_SHARE] = parameters[TREATED_MEAN] - parameters[CONTROL_MEAN]
    gradient[ADDED_SHARE] = parameters[ADDED_MEAN]
    gradient[TREATED_MEAN] = parameters[ALWAYS_SHARE]
    gradient[CONTROL_MEAN] = -parameters[ALWAYS_SHARE]
    gradient[ADDED_MEAN] = parameters[ADDED_SHARE]
    return gradient
