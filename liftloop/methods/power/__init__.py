"""How large a test must be, and what one of a given size can detect."""

from liftloop.methods.power.sizing import (
    Sizing,
    achieved_power,
    detectable_effect,
    sample_size,
    smallest_holdout,
)

__all__ = ["Sizing", "achieved_power", "detectable_effect", "sample_size", "smallest_holdout"]
