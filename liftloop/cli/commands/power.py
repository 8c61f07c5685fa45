"""`liftloop power`."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from liftloop.cli.options import HERE, Format, FormatOption, ProjectOption
from liftloop.cli.output import print_rows, say
from liftloop.cli.power_answers import Answer, Question, answer_question
from liftloop.cli.power_outcomes import (
    LATENT_PARAMETERS,
    Outcome,
    binary_outcome,
    latent_outcomes,
    outcomes_from_history,
    parse_latent_model,
)
from liftloop.errors import ConfigError


def register(app: typer.Typer) -> None:
    """Adds `power` to the application."""
    app.command()(power)


def power(
    effect: Annotated[
        float | None, typer.Option(help="The effect to detect, in the outcome's units.")
    ] = None,
    lift: Annotated[
        float | None, typer.Option(help="The same as a share of the baseline: 0.05 is 5%.")
    ] = None,
    units: Annotated[
        int | None, typer.Option(help="The units in the test, both arms together.")
    ] = None,
    sd: Annotated[
        float | None, typer.Option(help="The outcome's standard deviation per unit.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="The holdout's rate of a 0/1 outcome, instead of --sd.")
    ] = None,
    baseline: Annotated[
        float | None, typer.Option(help="The holdout's mean outcome, for --lift with --sd.")
    ] = None,
    holdout: Annotated[float, typer.Option(help="The share of units held out.")] = 0.5,
    wanted_power: Annotated[
        float, typer.Option("--power", help="The wanted chance of detecting the effect.")
    ] = 0.8,
    alpha: Annotated[float, typer.Option(help="The level of the two-sided test.")] = 0.05,
    campaign: Annotated[
        str | None, typer.Option(help="Use this campaign's history. Default: each one's.")
    ] = None,
    latent: Annotated[
        bool,
        typer.Option(
            "--latent",
            help="Size on log(1 + spend), from the project's latent stratification fits.",
        ),
    ] = False,
    latent_model: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBERS", help=f"The same from six numbers: {', '.join(LATENT_PARAMETERS)}."
        ),
    ] = None,
    population: Annotated[
        int | None,
        typer.Option(help="Size for profit: the units that the decision is for, tested or not."),
    ] = None,
    effect_sd: Annotated[
        float | None,
        typer.Option(help="With --population: how far off the expected --effect may be, as an sd."),
    ] = None,
    cost: Annotated[
        float | None, typer.Option(help="With --population: the cost of treating one unit.")
    ] = None,
    fee: Annotated[
        float | None, typer.Option(help="With --population: the cost of running a test at all.")
    ] = None,
    project: ProjectOption = HERE,
    form: FormatOption = Format.table,
) -> None:
    """Size a test, from given numbers or the project's history.

    With an effect, it gives the sample size. With --units, the detectable effect. With both, the
    power and the smallest holdout. With --population and --effect-sd, the size that earns the most.
    """
    from liftloop.methods.power.sizing import errors_needed

    errors_needed(wanted_power, alpha)  # refuses a bad --power or --alpha before any other work
    given_numbers = {"--sd": sd, "--rate": rate, "--latent-model": latent_model}
    _require_at_most_one(given_numbers | {"--campaign": campaign})
    if latent:
        _require_at_most_one(given_numbers | {"--latent": latent})
    _require_at_most_one({"--effect": effect, "--lift": lift})
    if baseline is not None and sd is None:
        raise ConfigError(
            "--baseline goes with --sd. "
            "Otherwise the baseline is --rate, or comes from the history."
        )
    uses_latent_model = latent or bool(latent_model)  # such a model brings its own effect
    if population is None:
        _refuse_without_population({"--effect-sd": effect_sd, "--cost": cost, "--fee": fee})
    else:
        others = {"--units": units, "--latent": latent or None, "--latent-model": latent_model}
        _require_at_most_one({"--population": population} | others)
        if effect_sd is None:
            raise ConfigError(
                "--population needs --effect-sd: how far the true effect may lie from the one "
                "you expect. The spread of past campaigns' effects is a fair guess."
            )
    if all(given is None for given in (effect, lift, units, population)) and not uses_latent_model:
        raise ConfigError(
            "Give --effect or --lift to get a sample size, --units to get a detectable effect, "
            "or both. For example: liftloop power --sd 12 --effect 0.5"
        )

    if sd is not None:
        outcomes = [Outcome(sd=sd, baseline=baseline)]
    elif rate is not None:
        outcomes = [binary_outcome(rate, effect if lift is None else lift * rate)]
    elif latent_model is not None:
        outcomes = latent_outcomes(parse_latent_model(latent_model), holdout)
    else:
        outcomes = outcomes_from_history(project, campaign, latent=latent, holdout=holdout)
    # Among several outcomes, one without a baseline only gets a note.
    if lift is not None and len(outcomes) == 1 and not outcomes[0].baseline:
        raise ConfigError(
            "--lift needs a baseline other than zero. Give --sd with --baseline, or use --effect."
        )

    question = Question(
        effect=effect,
        lift=lift,
        units=units,
        holdout=holdout,
        power=wanted_power,
        alpha=alpha,
        population=population,
        effect_sd=effect_sd,
        cost=cost,
        fee=fee,
        sign=_sign_of_project(project) if population else 1,
    )
    answers = [answer for outcome in outcomes for answer in answer_question(question, outcome)]
    _print_answers(answers, form)
    if form is Format.table and uses_latent_model:
        say("Effects are in log(1 + spend). The latent sizes hold only if its model does.")


def _sign_of_project(project: Path) -> int:
    from liftloop.schemas.config.load import CONFIG_NAME, load_config

    return load_config(project).project.sign if (project / CONFIG_NAME).is_file() else 1


def _require_at_most_one(options: Mapping[str, Any]) -> None:
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ConfigError(f"Give only one of {' and '.join(given)}.")


def _refuse_without_population(options: Mapping[str, float | None]) -> None:
    for name, value in options.items():
        if value is not None:
            raise ConfigError(f"{name} goes with --population, which sizes a test for profit.")


def _print_answers(answers: list[Answer], form: Format) -> None:
    """Prints the answers. A table leaves out its empty columns; JSON and CSV have them all."""
    rows = [asdict(answer) for answer in answers]
    columns = [field.name for field in fields(Answer)]
    if form is Format.table:
        columns = [name for name in columns if any(row[name] is not None for row in rows)]
    print_rows(columns, [[row[name] for name in columns] for row in rows], form)
