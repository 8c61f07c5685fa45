"""Over which units the effects from the logs are averaged."""

from typing import Literal

from liftloop.schemas.config import Config

Estimand = Literal["all", "exposed"]


def estimand_of(config: Config) -> Estimand:
    """The estimand that `[models]` names, or else the one that the experiments measure.

    Experiments that record exposure, or that reach only some of the treated, are read out on the
    exposed.
    """
    chosen = config.models.estimand
    experiments = config.experiments
    if chosen:
        return chosen
    if experiments is None:
        return "all"
    return "exposed" if experiments.exposed or experiments.reach not in (None, 1) else "all"


def output_prefixes(config: Config) -> dict[Estimand, str]:
    """How the names of each estimand's scores, pool and evidence start."""
    if estimand_of(config) == "all":
        return {"all": "", "exposed": "other_"}
    return {"all": "other_", "exposed": ""}
