"""The whole of `liftloop.toml`."""

from typing import Self

from pydantic import model_validator

from liftloop.schemas.config.audience import Audience
from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.config.dask import Dask
from liftloop.schemas.config.design import DesignSettings
from liftloop.schemas.config.estimates import Estimates
from liftloop.schemas.config.evidence import EvidenceSettings
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.config.fusion import Fusion
from liftloop.schemas.config.heterogeneity import Heterogeneity
from liftloop.schemas.config.models import Models
from liftloop.schemas.config.observations import Observations
from liftloop.schemas.config.plan import Plan
from liftloop.schemas.config.project import ProjectSettings
from liftloop.schemas.config.readout import Readout
from liftloop.schemas.config.schedule import Schedule
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Source
from liftloop.schemas.config.targeting import Targeting
from liftloop.schemas.config.validation import Validation


class Config(Section):
    """A project's settings, with a field for each section. An absent source is None.

    Attributes:
        project: The first round, the time zone and the seed.
        campaigns: The source that lists the campaigns.
        observations: The source of the logs.
        experiments: The source of the randomised tests.
        estimates: The source of results made elsewhere.
        audience: The source of who can be assigned or targeted next.
        validation: How many bad rows a round tolerates.
        models: The propensity and outcome models.
        readout: How experiments are read out.
        evidence: How evidence from earlier rounds counts.
        fusion: How logs and experiments are fused.
        plan: How the next tests are picked.
        design: How planned tests are stratified and assigned.
        targeting: Who should see each tested campaign; None if targeting is off.
        heterogeneity: How effects vary with the predicted response.
        schedule: When `liftloop serve` runs the round.
        dask: Where the heavy stages run.
    """

    project: ProjectSettings
    campaigns: Campaigns | None = None
    observations: Observations | None = None
    experiments: Experiments | None = None
    estimates: Estimates | None = None
    audience: Audience | None = None
    validation: Validation = Validation()
    models: Models = Models()
    readout: Readout = Readout()
    evidence: EvidenceSettings = EvidenceSettings()
    fusion: Fusion = Fusion()
    plan: Plan = Plan()
    design: DesignSettings = DesignSettings()
    targeting: Targeting | None = None
    heterogeneity: Heterogeneity = Heterogeneity()
    schedule: Schedule = Schedule()
    dask: Dask = Dask()

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if not (self.campaigns or self.observations or self.experiments or self.estimates):
            raise ValueError(
                "there is nothing to read. Add [observations], [experiments] or [estimates]."
            )
        if effects_in_percent(self) and (self.observations or self.experiments):
            raise ValueError(
                '[estimates] has scale = "lift_percent", but [observations] and [experiments] '
                "give effects in the outcome's units, and the two cannot be fused. Convert the "
                'lifts to effects per unit and set scale = "absolute", or keep them in a project '
                "of their own."
            )
        if self.targeting:
            self.targeting.check_against(self.experiments, self.audience)
        return self


def sources(config: Config) -> dict[str, Source]:
    """Lists the sources that a config has.

    Args:
        config: The project's settings.

    Returns:
        Each source by name. A long table of exposures is a source of its own, `exposures`.
    """
    sections = {
        "campaigns": config.campaigns,
        "observations": config.observations,
        "exposures": config.observations.exposures if config.observations else None,
        "experiments": config.experiments,
        "estimates": config.estimates,
        "audience": config.audience,
    }
    return {name: section for name, section in sections.items() if isinstance(section, Source)}


def effects_in_percent(config: Config) -> bool:
    """Tells whether a project's effects are relative lifts.

    Args:
        config: The project's settings.

    Returns:
        True if effects are fused as log(1 + lift) and published in percent.
    """
    return config.estimates is not None and config.estimates.in_percent
