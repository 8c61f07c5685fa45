"""How large a test must be, and what one of a given size can detect."""

from liftloop.methods.power.profit import ProfitSizing, most_profitable_size
from liftloop.methods.power.sizing import (
    Sizing,
    achieved_power,
    detectable_effect,
    sample_size,
    smallest_holdout,
)

__all__ = [
    "ProfitSizing",
    "Sizing",
    "achieved_power",
    "detectable_effect",
    "most_profitable_size",
    "sample_size",
    "smallest_holdout",
]
