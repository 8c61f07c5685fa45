"""The `skip` rule of the stages that cannot work on totals."""

from collections.abc import Callable

from liftloop.schemas.config import Config
from liftloop.tasks.engine.stage import needs


def needs_units(*sections: str) -> Callable[[Config], str | None]:
    """A `skip` rule for a stage that needs these sections, and tests with a row for every unit."""

    def reason(config: Config) -> str | None:
        if missing := needs(*sections, "experiments")(config):
            return missing
        assert config.experiments is not None
        return config.experiments.why_no_units

    return reason
