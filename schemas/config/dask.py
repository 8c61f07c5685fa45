"""The `[dask]` section."""

from pydantic import Field

from liftloop.schemas.config.section import Section


class Dask(Section):
    """Where the heavy stages run."""

    address: str | None = Field(
        None,
        description=(
            "A running Dask scheduler, such as `tcp://127.0.0.1:8786`, whose workers see the "
            "project folder at the same path. `--dask` overrides it."
        ),
    )
