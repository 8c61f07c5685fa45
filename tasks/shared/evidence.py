"""Whether a project has evidence to fuse, and the evidence that a finished run fused."""

import pandas as pd

from liftloop.errors import ConfigError
from liftloop.methods.fusion import Evidence
from liftloop.methods.fusion.inputs import as_evidence
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Manifest
from liftloop.warehouse.store import Store


def without_evidence(config: Config) -> str | None:
    """The `skip` rule of the stages that need at least one source of effects."""
    if config.observations or config.experiments or config.estimates or config.platform:
        return None
    return "no source of effects"


def stored_evidence(store: Store, run: Manifest) -> Evidence:
    """Loads the evidence that a finished run fused."""
    inputs = stored_output(store, run, "fusion_inputs")
    if inputs is None:
        raise ConfigError(
            f"Round {run.round_id} has no estimates. Name a later one, or simulate with "
            "--simulate smooth."
        )
    if stored_output(store, run, "fused_returns") is not None:
        raise ConfigError(
            "A replay needs tests beside logs, and this project has platforms' reports. To compare "
            "strategies on simulated campaigns, run `liftloop compare` outside the project."
        )
    covariance = stored_output(store, run, "experiment_covariance")
    knots = run.config.get("fusion", {}).get("knots", 0)
    return as_evidence(inputs, covariance, knots)


def stored_output(store: Store, run: Manifest, output: str) -> pd.DataFrame | None:
    """Loads one output of a finished run, or gives None if no stage wrote it."""
    frames = [store.get(part).to_pandas() for _, name, part in run.artifacts() if name == output]
    return pd.concat(frames) if frames else None
