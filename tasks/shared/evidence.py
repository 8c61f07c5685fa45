"""Reads the output `fusion_inputs` as the evidence that fusion and selection take."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from liftloop.errors import ConfigError
from liftloop.methods.fusion import Evidence
from liftloop.methods.fusion.evidence import Z95
from liftloop.methods.fusion.studies import SIDES
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Manifest
from liftloop.warehouse.store import Store


def without_evidence(config: Config) -> str | None:
    """The `skip` rule of the stages that need at least one source of effects."""
    return (
        None
        if config.observations or config.experiments or config.estimates
        else "no source of effects"
    )


def t_over_z(df: pd.Series) -> pd.Series:
    """How much wider a 95% interval is for having few degrees of freedom."""
    return (stdtrit(df.clip(lower=1, upper=1e9), 0.975) / Z95).fillna(1.0)


def as_evidence(
    frame: pd.DataFrame,
    covariance: pd.DataFrame | None,
    knots: int,
    units_per_study: float = np.nan,
) -> Evidence:
    """The evidence whose status is `ok`. A study of unknown size counts as `units_per_study` units."""
    columns = {}
    for side in SIDES:
        usable, staleness = (
            frame[f"{side}.status"] == "ok",
            frame["staleness"] if side == "experiment" else 1.0,
        )
        units = frame[f"{side}.units"]
        if side == "experiment":
            units = units.fillna(frame["experiment.rounds"] * units_per_study)
        columns[side] = frame[f"{side}.estimate"].where(usable)
        columns[f"{side}_se"] = np.sqrt(frame[f"{side}.variance"] * staleness) * t_over_z(
            frame[f"{side}.df"]
        )
        columns[f"{side}_units"] = units / staleness
    if covariance is not None:
        own = frame["campaign_id"][frame["experiment.elsewhere"] == 0]
        covariance = covariance[
            covariance["campaign_a"].isin(own) & covariance["campaign_b"].isin(own)
        ]
    return Evidence.from_frame(
        frame.assign(**columns),
        attributes=[name for name in frame if name.startswith("x.")],
        weight="weight" if "weight" in frame and (frame["weight"] != 0).any() else None,
        covariance=covariance,
        knots=knots,
    )


def stored_evidence(store: Store, run: Manifest) -> Evidence:
    """The evidence that a finished run fused."""

    def read(wanted: str) -> pd.DataFrame | None:
        frames = [
            store.get(part).to_pandas() for _, name, part in run.artifacts() if name == wanted
        ]
        return pd.concat(frames) if frames else None

    if (inputs := read("fusion_inputs")) is None:
        raise ConfigError(
            f"Round {run.round_id} has no estimates. Name a later one, or simulate with --simulate smooth."
        )
    return as_evidence(
        inputs, read("experiment_covariance"), run.config.get("fusion", {}).get("knots", 0)
    )
