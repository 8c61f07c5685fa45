"""Latent stratification (Berman and Feit): a less noisy effect on log spend when few buy."""

from liftloop.methods.latent.fit import fit_latent
from liftloop.methods.latent.model import LatentModel
from liftloop.methods.latent.result import LatentFit

__all__ = ["LatentFit", "LatentModel", "fit_latent"]
