"""Over which units the effects from the logs are averaged."""

from typing import Literal

from liftloop.schemas.config import Config


def estimand_of(config: Config) -> Literal["all", "exposed"]:
    """The estimand that `[models]` names, or else the one that the experiments measure.

    Fusion compares like with like, and experiments that record exposure are read out on the
    exposed.
    """
    chosen = config.models.estimand
    experiments = config.experiments
    if chosen:
        return chosen
    return "exposed" if experiments is not None and experiments.exposed else "all"
