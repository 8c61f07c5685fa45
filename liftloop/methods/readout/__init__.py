"""The effect that one experiment shows, respecting its strata, probabilities and clusters."""

from liftloop.methods.readout.effects import Effect, adjusted, difference

__all__ = ["Effect", "adjusted", "difference"]
