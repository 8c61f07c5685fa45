"""Correct what ad platforms claim by lift studies, on the scale of return per unit of spend."""

from liftloop.methods.platforms.calibration import Calibration

__all__ = ["Calibration"]
