"""The whole of `liftloop.toml`."""

import math
import re
from typing import Any, Self

from pydantic import field_validator, model_validator

from liftloop.schemas.config.audience import Audience
from liftloop.schemas.config.built import (
    audience_of_units,
    built_experiments,
    built_observations,
    require_distinct_covariates,
    require_known_outcomes,
)
from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.config.dask import Dask
from liftloop.schemas.config.decisions import CampaignsWithMargin, DecisionSettings
from liftloop.schemas.config.design import DesignSettings
from liftloop.schemas.config.estimates import Estimates
from liftloop.schemas.config.events import FEWEST_DAYS_RECALLED, Events, Units
from liftloop.schemas.config.evidence import EvidenceSettings
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.config.fusion import Fusion
from liftloop.schemas.config.heterogeneity import Heterogeneity
from liftloop.schemas.config.models import Models
from liftloop.schemas.config.observations import Exposures, Observations
from liftloop.schemas.config.plan import Plan
from liftloop.schemas.config.platform import (
    Platform,
    Platforms,
    require_one_form,
    require_one_kind_of_result,
)
from liftloop.schemas.config.project import ProjectSettings
from liftloop.schemas.config.readout import Readout
from liftloop.schemas.config.retention import Retention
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
        events: The source of orders or conversions, from which liftloop builds rows.
        units: The source of everyone who could have bought.
        decisions: How effects become money; None if decisions are off.
        platform: The source of an ad platform's own report, or several by name.
        retention: How long rows of units are kept.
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
    events: Events | None = None
    units: Units | None = None
    decisions: DecisionSettings | None = None
    platform: Platforms | None = None
    retention: Retention = Retention()

    @field_validator("platform", mode="before")
    @classmethod
    def _platforms_have_one_form(cls, section: Any) -> Any:
        require_one_form(section)
        return section

    @model_validator(mode="before")
    @classmethod
    def _plans_for_profit_by_default(cls, sections: Any) -> Any:
        if not isinstance(sections, dict) or sections.get("decisions") is None:
            return sections
        plan = sections.get("plan", {})
        if not isinstance(plan, dict):
            return sections
        return sections | {"plan": {"strategy": "profit"} | plan}

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        results = (self.observations, self.experiments, self.estimates, self.platform)
        if not (self.campaigns or any(results)):
            raise ValueError(
                "there is nothing to read. Add [observations], [experiments], [estimates] or "
                "[platform]."
            )
        if self.platform and self.observations:
            raise ValueError(
                "[platform] and [observations] both say what campaigns seem to bring without a "
                "test, one in total and one per customer, and only one can be calibrated. Keep "
                "one, or give each a project of its own."
            )
        if self.platform and self.project.better == "lower":
            raise ValueError(
                '[project] better = "lower" cannot go with [platform], as platforms claim '
                "conversions that they brought about. Take better out."
            )
        require_one_kind_of_result(platforms(self))
        _require_comparable_totals(self)
        _require_sources_of_built_rows(self)
        if effects_in_percent(self) and (self.observations or self.experiments):
            raise ValueError(
                '[estimates] has scale = "lift_percent", but [observations] and [experiments] '
                "give effects in the outcome's units, and the two cannot be fused. Convert the "
                'lifts to effects per unit and set scale = "absolute", or keep them in a project '
                "of their own."
            )
        if self.plan.strategy == "profit" and self.decisions is None:
            raise ValueError('[plan] strategy = "profit" needs [decisions]. Add that section.')
        if self.targeting:
            built = with_built_rows(self)
            self.targeting.check_against(built.experiments, built.audience)
        if self.retention.weeks and self.retention.weeks <= weeks_read_back(self):
            needs = _rows_read_back(self)
            cause = max(needs, key=lambda name: needs[name])
            raise ValueError(
                f"[retention] weeks = {self.retention.weeks} is too short: a round needs its own "
                f"rows and those of the {needs[cause]} week(s) before it, for {cause}. The least "
                f"that works is {needs[cause] + 1}."
            )
        return self


def _require_comparable_totals(config: Config) -> None:
    """Refuses what cannot be put on the scale of return per spend, where other things are."""
    if not effects_per_spend(config):
        return
    estimates = config.estimates
    if estimates and not estimates.in_totals:
        raise ValueError(
            "[platform] is compared with what a study added in all. Give [estimates] that "
            'increment, with scale = "total", start and end.'
        )
    if config.fusion.spend_period == "total":
        raise ValueError(
            '[fusion] spend_period = "total" has no use here, as reports and studies give their '
            "own days. Take it out."
        )
    if config.platform:
        return
    if config.observations or config.experiments:
        raise ValueError(
            '[estimates] has scale = "total", but [observations] and [experiments] give effects '
            "per unit. Keep the totals in a project of their own, or add [platform] and no "
            "[observations]."
        )
    if estimates and not estimates.spend:
        raise ValueError(
            '[estimates] scale = "total" needs the spend behind each study. Set [estimates] spend, '
            "or add [platform]."
        )


def weeks_read_back(config: Config) -> int:
    """From how many weeks before its own a round reads rows of units."""
    return max(_rows_read_back(config).values())


def _rows_read_back(config: Config) -> dict[str, int]:
    """By what it is for, how many weeks back a round reads rows of units."""
    weeks = {"what the round before hands on": 1, "[plan] test_weeks": config.plan.test_weeks}
    if config.experiments:
        weeks["[experiments] window_days"] = config.experiments.window_weeks
    if config.events:
        weeks["[events] lookback_days"] = math.ceil(config.events.lookback_days / 7)
        if config.events.id:
            weeks["finding a repeated [events] id"] = math.ceil(FEWEST_DAYS_RECALLED / 7)
    return weeks


def _require_sources_of_built_rows(config: Config) -> None:
    """Refuses sections that lack the `[events]` which they rest on, or that do not fit it."""
    experiments = config.experiments
    assignments = experiments if experiments and experiments.has_assignments else None
    if config.events is None:
        if assignments and assignments.is_read:
            raise ValueError(
                "[experiments] outcome is missing. Add it, or add [events] if the rows only say "
                "who was assigned to what."
            )
        for name in ("experiments", "observations"):
            if getattr(config, name) and not getattr(config, name).is_read:
                raise ValueError(f"[{name}] needs a path, or both url and query, or [events].")
        if config.units:
            raise ValueError("[units] needs [events]. Add it, or name the table as [audience].")
        return
    if not (builds_tests(config) or builds_logs(config)):
        raise ValueError(
            "nothing uses [events]. Give [experiments] a table of assignments and no outcome, or "
            "[observations] exposures and no path."
        )
    if builds_logs(config) and not (config.units or config.events.lookback_days):
        raise ValueError(
            "built logs need to know who could have bought. Add [units], or raise [events] "
            "lookback_days."
        )
    require_distinct_covariates(assignments, config.events, config.units)
    if assignments:
        assignments.require_assignments()
        require_known_outcomes(assignments, config.events)


def why_no_decisions(config: Config) -> str | None:
    """What the config lacks to put effects in money, or None if it lacks nothing."""
    if config.decisions is None:
        return "no [decisions]"
    if effects_per_spend(config):
        return None
    if config.campaigns is None or config.campaigns.spend is None:
        return "decisions need each campaign's spend: set [campaigns] spend"
    if effects_in_percent(config):
        return "decisions need effects per unit, and [estimates] gives lifts in percent"
    return None


def _campaigns_to_read(config: Config) -> Campaigns | None:
    margin = config.decisions.margin if config.decisions else None
    if config.campaigns is None or not isinstance(margin, str):
        return config.campaigns
    return CampaignsWithMargin.model_construct(**dict(config.campaigns), margin=margin)


def builds_tests(config: Config) -> bool:
    """Whether the rows of tests are built from `[events]` and assignments."""
    if config.events is None:
        return False
    if config.experiments is None:
        return bool(config.units or config.audience)  # from which tests can be issued
    return config.experiments.has_assignments


def builds_logs(config: Config) -> bool:
    """Whether the logs are built from `[events]` and exposures."""
    return bool(config.events and config.observations and not config.observations.is_read)


def lists_members(config: Config) -> bool:
    """Whether exposures say who is in each campaign for as long as `[campaigns]` has it run."""
    exposures = config.observations.exposures if config.observations else None
    if not (builds_logs(config) and isinstance(exposures, Exposures)):
        return False
    is_weekly = "{round}" in exposures.path or re.search(
        r":(start|end|round)\b", exposures.query or ""
    )
    return bool(
        config.campaigns and config.campaigns.start and not exposures.date and not is_weekly
    )


def with_built_rows(config: Config) -> Config:
    """The config with sections that describe the rows built from `[events]`. See `built.py`."""
    if config.events is None:
        return config
    update: dict[str, Source] = {}
    if builds_tests(config):
        update["experiments"] = built_experiments(config, config.events)
    if config.observations and builds_logs(config):
        update["observations"] = built_observations(
            config.observations, config.events, config.units
        )
    if config.units and not config.audience:
        update["audience"] = audience_of_units(config.units)
    return config.model_copy(update=update)


def platforms(config: Config) -> dict[str, Platform]:
    """The ad platforms' sections by source: `platform`, or `platform.NAME` for each of several."""
    if isinstance(config.platform, Platform):
        return {"platform": config.platform}
    return {f"platform.{name}": section for name, section in (config.platform or {}).items()}


def sources(config: Config) -> dict[str, Source]:
    """Lists the sources that a config has.

    Args:
        config: The project's settings.

    Returns:
        Each source by name. A long table of exposures is a source of its own, `exposures`, and so
        are the `sizes` of arms. A section whose rows are built from events is not among them.
    """
    sections = {
        "campaigns": _campaigns_to_read(config),
        "observations": config.observations,
        "exposures": config.observations.exposures if config.observations else None,
        "experiments": config.experiments,
        "sizes": config.experiments.sizes if config.experiments else None,
        "estimates": config.estimates,
        **platforms(config),
        "events": config.events,
        "units": config.units,
        "audience": config.audience,
    }
    return {
        name: section
        for name, section in sections.items()
        if isinstance(section, Source) and section.is_read
    }


def effects_per_spend(config: Config) -> bool:
    """Whether effects are returns on spend, as they are with `[platform]` or studies' totals."""
    return bool(config.platform or (config.estimates and config.estimates.in_totals))


def effects_in_percent(config: Config) -> bool:
    """Tells whether a project's effects are relative lifts.

    Args:
        config: The project's settings.

    Returns:
        True if effects are fused as log(1 + lift) and published in percent.
    """
    return config.estimates is not None and config.estimates.in_percent
