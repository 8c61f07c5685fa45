"""The config as later stages see it, once rows are built from `[events]`.

Those stages need not know where their rows came from. They get `[experiments]`, `[observations]`
and `[audience]` as a user would have written them for the built rows.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from liftloop.errors import did_you_mean
from liftloop.schemas.config.audience import Audience
from liftloop.schemas.config.events import Events, Units
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.config.observations import Observations

if TYPE_CHECKING:
    from liftloop.schemas.config.root import Config


class BuiltExperiments(Experiments):
    """`[experiments]` for the rows that are built from assignments, the user's or issued ones.

    Attributes:
        is_windowed: Whether a unit has one row for its whole window, and not one a week.
        is_one_period: Whether effects are per unit over the whole test, and not per week. That is
            so for a test with only `until`, in a project that has nothing weekly to set it against.
    """

    is_windowed: bool = False
    is_one_period: bool = False

    @property
    def has_spans(self) -> bool:
        """True, as every built row says what it covers."""
        return True


def built_experiments(config: Config, events: Events) -> BuiltExperiments:
    """The section that later stages see in place of the config's `[experiments]`."""
    written = config.experiments or Experiments()
    issued = written.issued
    if issued is None:
        issued = not written.is_read or bool(config.audience) or "plan" in config.model_fields_set
    has_spend = config.campaigns is not None and config.campaigns.spend is not None
    is_weekly = bool(issued or has_spend or config.observations or config.estimates)
    has_only_until = written.until is not None and "weeks" not in written.model_fields_set
    changes: dict[str, Any] = {
        "unit": written.unit or events.unit,
        "outcome": events.outcome_name,
        "secondary": list(events.outcomes),
        "purchase": written.purchase or "purchase",
        "covariates": _covariates(written.covariates, events, config.units),
        "issued": issued,
        # Each row says what it covers.
        "weeks": 1,
        "window_days": None,
        "until": None,
        "is_windowed": written.has_window,
        "is_one_period": has_only_until and not is_weekly,
    }
    return BuiltExperiments.model_construct(**(dict(written) | changes))


def is_windowed(experiments: Experiments | None) -> bool:
    """Whether the rows of tests are built, and come as their windows close."""
    return isinstance(experiments, BuiltExperiments) and experiments.is_windowed


def is_one_period(experiments: Experiments | None) -> bool:
    """Whether the effects of tests are over their whole length, and not per week."""
    return isinstance(experiments, BuiltExperiments) and experiments.is_one_period


def built_observations(written: Observations, events: Events, units: Units | None) -> Observations:
    """`[observations]` for the logs that are built from units, events and exposures."""
    update = {
        "unit": events.unit,
        "outcome": events.outcome_name,
        "covariates": _covariates([], events, units),
    }
    return written.model_copy(update=update)


def audience_of_units(units: Units) -> Audience:
    """The audience of a project that names none."""
    return Audience.model_construct(unit=units.unit)


def require_known_outcomes(written: Experiments, events: Events) -> None:
    """Refuses assignments whose `response`, `purchase` or `ratios` name no outcome of events."""
    named = [("response", written.response), ("purchase", written.purchase)]
    named += [("ratios", name) for pair in written.ratios.values() for name in pair]
    known = list(events.definitions)
    for key, name in named:
        if name and name not in known:
            raise ValueError(
                f"[experiments] {key} names {name!r}, which is not an outcome of [events]. Define "
                f"it in [events] outcomes.{did_you_mean(name, known)}"
            )


def require_distinct_covariates(
    written: Experiments | None, events: Events, units: Units | None
) -> None:
    """Refuses a covariate that built rows would get from two places."""
    names = _covariates(written.covariates if written else [], events, units)
    for name in names:
        if names.count(name) == 1:
            continue
        if name in events.past_covariates:
            raise ValueError(
                f"liftloop makes the covariate {name!r} from [events]. Remove yours from "
                "covariates, or set [events] lookback_days = 0."
            )
        raise ValueError(f"[experiments] and [units] both list the covariate {name!r}. Remove one.")


def _covariates(own: list[str], events: Events, units: Units | None) -> list[str]:
    return [*own, *(units.covariates if units else []), *events.past_covariates]
