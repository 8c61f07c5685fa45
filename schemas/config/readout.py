"""The `[readout]` section."""

from pydantic import Field

from liftloop.schemas.config.section import Section


class Readout(Section):
    """How experiments are read out."""

    winsorize: float | None = Field(
        default=None,
        ge=0.5,
        lt=1,
        description=(
            "Also read out the main outcome capped at this quantile of its positive values, such "
            "as 0.99, in each test and round. It appears in `readouts`; `effects` and fusion stay "
            "uncapped."
        ),
    )
    horizon: int = Field(
        default=8,
        ge=1,
        description=(
            "The weeks that a test usually runs. Always-valid intervals spend half of their error "
            "rate on these, and still hold after them. Set it before looking at results."
        ),
    )
    false_discovery_rate: float = Field(
        default=0.05,
        gt=0,
        lt=1,
        description="The expected share of false ones among the campaigns marked as a `discovery`.",
    )
    latent: bool = Field(
        default=True,
        description="Whether to fit latent stratification where at least half spend nothing.",
    )
    ios_draws: int = Field(
        default=200,
        ge=100,
        le=100_000,
        description="Simulated data sets for the misspecification test of `latent`.",
    )
