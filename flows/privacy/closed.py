"""Holds the config and the methods to those of the closed rounds, which cannot be restated."""

import logging
from collections.abc import Iterator, Sequence

from liftloop.errors import ConfigError
from liftloop.schemas.config import Config, parse_config
from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.config.root import builds_tests, platforms, with_built_rows
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Source
from liftloop.schemas.config.url_secrets import without_origins
from liftloop.schemas.manifest import Manifest
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.engine.stage import Stage
from liftloop.warehouse.ledger import Ledger

log = logging.getLogger("liftloop")

# These never shape the evidence that a round hands on.
_FREE_SECTIONS = {
    "audience", "dask", "decisions", "design", "fusion", "heterogeneity", "plan", "retention",
    "schedule", "targeting", "validation",
}  # fmt: skip
_FREE_KEYS = {"path", "url", "wait", "rolling", "seed", "better"}
# With one of these changed, or with a source read in another way, old and new rounds still measure
# the same thing. Any other key must stay, also one that a later release adds.
_TOLERATED_KEYS = {
    "campaigns": set(Campaigns.model_fields),
    "observations": {"covariates"},
    "experiments": {"covariates", "secondary", "stratum", "probability", "issued"},
    "estimates": {"attributes"},
    "platform": {
        "attributes",
        "conversions",
        "date_is",
        "end",
        "period",
        "repeated_rows",
        "spend",
        "start",
    },
    "units": {"covariates", "date"},
    "models": {"learner", "folds", "clip", "max_unmatched", "estimand"},
    "readout": {"false_discovery_rate", "latent", "ios_draws"},
}


def require_open(ledger: Ledger, round_id: str) -> None:
    """Refuses a round that is closed."""
    closed = ledger.removals.closed_through
    if round_id <= closed:
        raise ConfigError(
            f"{round_id} is closed: rounds up to {closed} rest on rows that have expired under "
            "[retention]. Their results stand. Name a later round."
        )


def compare_with_closed(ledger: Ledger, config: Config, stages: Sequence[Stage]) -> list[str]:
    """Warns of the methods and settings that the closed rounds' evidence was made without.

    Returns:
        The same in a few words, for the reasons of new runs. Empty if nothing differs.

    Raises:
        ConfigError: New rounds would measure another thing than the closed ones did.
    """
    closed = ledger.removals.closed_through
    entries = [entry for round_id, entry in ledger.current().items() if round_id <= closed]
    if not entries:
        return []
    run = ledger.load(entries[-1])
    then = parse_config(without_origins(run.config), f"The config of run {run.run_id}")
    differences = [f"the earlier method of {name}" for name in _changed_methods(run, stages)]
    differences += _changed_settings(then, config, closed)
    if not differences:
        return []
    listed = ", ".join(differences)
    log.warning(
        f"Rounds up to {closed} are closed under [retention], and are not restated. Their "
        f"evidence still counts, and has {listed}."
    )
    return [f"closed rounds up to {closed} have {listed}"]


def _changed_methods(run: Manifest, stages: Sequence[Stage]) -> Iterator[str]:
    for stage in stages:
        record = run.stage(stage.name)
        if record and not (record.skipped or record.issued) and record.version != stage.version:
            yield stage.name


def _changed_settings(then: Config, now: Config, closed: str) -> Iterator[str]:
    """Says which settings differ, and refuses those that change what is measured."""
    for name in [*Config.model_fields, *sorted(platforms(now).keys() - {"platform"})]:
        old, new = _section(then, name), _section(now, name)
        if name in _FREE_SECTIONS or new is None:
            continue
        if old is None:
            yield f"no rows of [{name}]"
            continue
        for owner, key, label in _changed_keys(old, new):
            if key in _FREE_KEYS or (name, key) == ("project", "end"):
                continue
            is_how_read = isinstance(owner, Source) and key in Source.model_fields
            if not (is_how_read or label in _TOLERATED_KEYS.get(name.split(".")[0], ())):
                raise _refusal(f"[{name}] {label}", owner.model_dump(mode="json")[key], closed)
            yield f"the earlier [{name}] {label}"
    # By default it follows [experiments], and so can change when that is added or removed.
    estimand = estimand_of(with_built_rows(then))
    if then.observations and now.observations and estimand != estimand_of(with_built_rows(now)):
        raise _refusal("[models] estimand", estimand, closed)


def _section(config: Config, name: str) -> Section | None:
    """A section. Tests that are built from events have their defaults without one."""
    if name.startswith("platform"):
        return platforms(config).get(name)
    section: Section | None = getattr(config, name)
    if name == "experiments" and section is None and builds_tests(config):
        return Experiments()
    return section


def _changed_keys(
    old: Section, new: Section, prefix: str = ""
) -> Iterator[tuple[Section, str, str]]:
    """Each key that differs: the old section that has it, its name there, and its full name."""
    for key, was in old:
        now = getattr(new, key)
        if isinstance(was, Source) and isinstance(now, Source):
            yield from _changed_keys(was, now, f"{prefix}{key}.")
        elif was != now:
            yield old, key, f"{prefix}{key}"


def _refusal(setting: str, was: object, closed: str) -> ConfigError:
    return ConfigError(
        f"{setting} was {'not set' if was is None else repr(was)} in the rounds up to {closed}, "
        "which are closed under [retention] and cannot be restated. Their evidence must not be "
        "pooled with that of another setting. Set it back, or start a new project folder."
    )
