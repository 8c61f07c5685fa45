"""Holds the config and the methods to those of the closed rounds, which cannot be restated."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

from liftloop.errors import ConfigError
from liftloop.schemas.config import Config, parse_config
from liftloop.schemas.config.source import Source
from liftloop.schemas.manifest import Manifest
from liftloop.tasks.engine.stage import Stage
from liftloop.warehouse.ledger import Ledger

log = logging.getLogger("liftloop")

# These never shape the evidence that a round hands on.
_FREE_SECTIONS = {
    *("audience", "campaigns", "dask", "decisions", "design", "fusion", "heterogeneity", "plan"),
    *("retention", "schedule", "targeting", "validation"),
}
# With these changed, old and new rounds still measure the same thing. Any other key must stay.
_FREE_KEYS = {
    "project": {"seed", "better", "end"},
    "observations": {"covariates"},
    "experiments": {"covariates", "stratum", "probability", "issued"},
    "estimates": {"attributes"},
    "units": {"covariates", "date"},
    "models": {"learner", "folds", "clip", "max_unmatched"},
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
    then = parse_config(run.config, f"The config of run {run.run_id}")
    differences = [f"the earlier method of {name}" for name in _changed_methods(run, stages)]
    for section in Config.model_fields:
        old, new = getattr(then, section), getattr(config, section)
        if section in _FREE_SECTIONS or new is None:
            continue
        if old is None:
            differences.append(f"no rows of [{section}]")
            continue
        for key, was in _changed_keys(old, new):
            if key not in _FREE_KEYS.get(section, ()):
                raise ConfigError(
                    f"[{section}] {key} was {'not set' if was is None else repr(was)} in the "
                    f"rounds up to {closed}, which are closed under [retention] and cannot be "
                    "restated. Their evidence must not be pooled with that of another setting. "
                    "Set it back, or start a new project folder."
                )
            if section != "project":
                differences.append(f"the earlier [{section}] {key}")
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


def _changed_keys(old: Any, new: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The keys of a section that differ, with their old values. Where a source lies is left out."""
    for key, was in old:
        now = getattr(new, key)
        if isinstance(old, Source) and key in Source.model_fields:
            continue
        if isinstance(was, Source) and isinstance(now, Source):
            yield from _changed_keys(was, now, f"{prefix}{key}.")
        elif was != now:
            yield f"{prefix}{key}", old.model_dump(mode="json", exclude_unset=False)[key]
