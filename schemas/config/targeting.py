"""The `[targeting]` section."""

from math import inf
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from liftloop.errors import did_you_mean
from liftloop.schemas.config.audience import Audience
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.config.section import Section

_MAX_LOG_ODDS_RATIO = 20


def _read_log_odds_ratio(value: object) -> object:
    """Accepts a number within bounds, or `monotone`, which an infinite ratio also means."""
    if value in (inf, "monotone"):
        return "monotone"
    limit = _MAX_LOG_ODDS_RATIO
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= limit:
        return value
    raise ValueError(f'must be a number from -{limit} to {limit}, or "monotone", not {value!r}.')


LogOddsRatio = Annotated[float | Literal["monotone"], BeforeValidator(_read_log_odds_ratio)]
RuleName = Literal[
    "plug_in", "uplift", "pseudo_strata", "direct_linear", "posterior_mode", "treat_all"
]


class Targeting(Section):
    """Who should see each tested campaign. Targeting is on when this section is present."""

    contact_cost: float = Field(
        default=0.0,
        ge=0,
        description=(
            "What showing a campaign to one unit costs, in the outcome's units. A source's `cost` "
            "column takes its place."
        ),
    )
    budget: float | None = Field(
        default=None,
        ge=0,
        description=(
            "The most that one campaign's contacts may cost in a round. Units with the highest "
            "expected gain per cost come first."
        ),
    )
    max_share: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="The largest share of the audience that one campaign may be shown to.",
    )
    rule: RuleName | None = Field(
        default=None,
        description=(
            "Use this rule whatever the evidence. By default liftloop recommends one for each "
            "campaign."
        ),
    )
    campaigns: list[str] | None = Field(
        default=None,
        description="Fit and score only these campaigns. By default, all that have been tested.",
    )
    separable: list[str] = Field(
        default=[],
        description=(
            "Covariates that move the chance of buying, and whose effect on a buyer's spending "
            "adds to that of the others. They tell the strata's spending apart."
        ),
    )
    separable_effect: Literal["by_stratum", "shared"] = Field(
        default="by_stratum",
        description=(
            "`shared` assumes that `separable` moves the spending of an arm's two buying strata "
            "alike, which can identify principal effects that are otherwise weak."
        ),
    )
    log_odds_ratio: LogOddsRatio = Field(
        default=0.0,
        description=(
            "How buying with and without the campaign go together, given the covariates: 0 is "
            'independence, and `"monotone"` means that the campaign puts nobody off. The data '
            "cannot tell."
        ),
    )
    sweep: list[LogOddsRatio] = Field(
        default=[],
        description=(
            "Log odds ratios at which to estimate the strata again, for `buyer_strata_sweep`."
        ),
    )
    method: Literal["closed_form", "em"] = Field(
        default="closed_form",
        description=(
            "How stratum chances are found: from each arm's purchase model, or as a multinomial "
            "logit by EM."
        ),
    )
    outcome_model: Literal["linear", "spline", "exponential"] = Field(
        default="spline", description="The form of each stratum's spending."
    )
    draws: int = Field(default=50, ge=10, description="Bootstrap draws for the strata's intervals.")
    max_rows: int = Field(
        default=100_000,
        ge=1000,
        description=(
            "The size of the random sample of each campaign's rows, over all rounds, that is kept "
            "and fitted."
        ),
    )

    @model_validator(mode="after")
    def _has_separable(self) -> Self:
        needs_separable = self.outcome_model == "exponential" or self.separable_effect == "shared"
        if needs_separable and not self.separable:
            raise ValueError(
                'outcome_model = "exponential" and separable_effect = "shared" both need separable.'
            )
        return self

    def check_against(self, experiments: Experiments | None, audience: Audience | None) -> None:
        """Raises ValueError if the section does not fit the sources."""
        if experiments is None:
            return
        for name in self.separable:
            if name not in experiments.covariates:
                hint = did_you_mean(name, experiments.covariates)
                raise ValueError(
                    f"[targeting] separable names {name!r}, which is not in [experiments] "
                    f"covariates.{hint}"
                )
        if audience is None or audience.cost:
            return
        if experiments.cost:
            raise ValueError(
                "[experiments] has a cost for each unit, so [audience] needs its cost column too."
            )
        if self.budget is not None and not self.contact_cost:
            raise ValueError(
                "[targeting] budget needs a cost: set contact_cost or [audience] cost. To limit "
                "the number of contacts, set max_share."
            )
