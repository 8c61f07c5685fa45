"""`liftloop power`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from liftloop.cli.options import HERE, Format, FormatOption, ProjectOption
from liftloop.cli.output import print_rows, say
from liftloop.errors import ConfigError, ParameterError, did_you_mean

_COLUMNS = (
    "campaign_id",
    "method",
    "answer",
    "units",
    "holdout_units",
    "holdout",
    "effect",
    "power",
    "sd",
    "note",
)
_MODEL = (
    "always_buyers",
    "added_buyers",
    "always_mean_treated",
    "always_mean_control",
    "added_mean",
    "sd",
)


@dataclass(frozen=True)
class _Outcome:
    """What is known of an outcome. `effect` is the one to detect unless another is asked for."""

    sd: float
    treated_sd: float | None = None
    baseline: float | None = None
    campaign: str | None = None
    method: str = "difference"
    effect: float | None = None
    note: str | None = None


def register(app: typer.Typer) -> None:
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
    target: Annotated[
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
        typer.Option(metavar="NUMBERS", help=f"The same from six numbers: {', '.join(_MODEL)}."),
    ] = None,
    project: ProjectOption = HERE,
    form: FormatOption = Format.table,
) -> None:
    """Size a test, from given numbers or the project's history.

    With an effect, it gives the sample size. With --units, the detectable effect. With both, the power and the
    smallest holdout.
    """
    from liftloop.methods.power.sizing import errors_needed

    errors_needed(target, alpha)
    sources = {"--sd": sd, "--rate": rate, "--latent-model": latent_model, "--campaign": campaign}
    _at_most_one(sources)
    _at_most_one(sources | {"--campaign": None, "--latent": latent or None})
    _at_most_one({"--effect": effect, "--lift": lift})
    if baseline is not None and sd is None:
        raise ConfigError(
            "--baseline goes with --sd. Otherwise the baseline is --rate, or comes from the history."
        )
    if effect is None and lift is None and units is None and not (latent or latent_model):
        raise ConfigError(
            "Give --effect or --lift to get a sample size, --units to get a detectable effect, or both. "
            "For example: liftloop power --sd 12 --effect 0.5"
        )
    if sd is not None:
        outcomes = [_Outcome(sd, baseline=baseline)]
    elif rate is not None:
        outcomes = [_binary(rate, effect if lift is None else lift * rate)]
    elif latent_model is not None:
        outcomes = _latent(_six_numbers(latent_model), holdout)
    else:
        outcomes = _history(project, campaign, latent, holdout)

    rows = []
    for outcome in outcomes:
        if lift is not None and not outcome.baseline and len(outcomes) == 1:
            raise ConfigError(
                "--lift needs a baseline other than zero. Give --sd with --baseline, or use --effect."
            )
        wanted = (
            (outcome.effect if effect is None else effect)
            if lift is None
            else lift * (outcome.baseline or 0.0)
        )
        if lift is not None and not outcome.baseline:
            rows.append(_row(outcome, "sample_size", note="no baseline is known: use --effect"))
        else:
            rows += _answers(outcome, wanted, units, holdout, {"power": target, "alpha": alpha})
    shown = [
        name
        for name in _COLUMNS
        if form is not Format.table or any(row[name] is not None for row in rows)
    ]
    print_rows(shown, ([row[name] for name in shown] for row in rows), form)
    if form is Format.table and (latent or latent_model):
        say("Effects are in log(1 + spend). The latent sizes hold only if its model does.")


def _at_most_one(options: dict[str, Any]) -> None:
    if len(given := [name for name, value in options.items() if value is not None]) > 1:
        raise ConfigError(f"Give only one of {' and '.join(given)}.")


def _answers(
    outcome: _Outcome,
    effect: float | None,
    units: int | None,
    holdout: float,
    levels: dict[str, float],
) -> list[dict[str, Any]]:
    from liftloop.methods.power import (
        achieved_power,
        detectable_effect,
        sample_size,
        smallest_holdout,
    )

    sd = outcome.sd
    shape: dict[str, Any] = {"holdout": holdout, "treated_sd": outcome.treated_sd}
    if units is None:
        return [
            _row(outcome, "sample_size", **vars(sample_size(sd, effect or 0.0, **shape, **levels)))
        ]
    if effect is None:
        return [
            _row(
                outcome,
                "detectable_effect",
                **vars(detectable_effect(sd, units, **shape, **levels)),
            )
        ]
    rows = [
        _row(
            outcome,
            "power",
            **vars(achieved_power(sd, effect, units, **shape, alpha=levels["alpha"])),
        )
    ]
    try:
        smallest = vars(
            smallest_holdout(sd, effect, units, treated_sd=outcome.treated_sd, **levels)
        )
    except ParameterError as error:
        smallest = {"note": str(error)}
    return [*rows, _row(outcome, "smallest_holdout", **smallest)]


def _row(outcome: _Outcome, answer: str, **values: Any) -> dict[str, Any]:
    known = {
        "campaign_id": outcome.campaign,
        "method": outcome.method,
        "answer": answer,
        "sd": outcome.sd,
    }
    note = "; ".join(filter(None, (outcome.note, values.get("note")))) or None
    return dict.fromkeys(_COLUMNS) | known | values | {"note": note}


def _binary(rate: float, effect: float | None) -> _Outcome:
    treated = rate + (effect or 0.0)
    if not (0 < rate < 1 and 0 < treated < 1):
        raise ConfigError(
            f"--rate is {rate:g}, and {treated:g} with the effect. Both must lie between 0 and 1."
        )
    return _Outcome((rate * (1 - rate)) ** 0.5, (treated * (1 - treated)) ** 0.5, rate)


def _six_numbers(text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(_MODEL):
        raise ConfigError(
            f"--latent-model takes six numbers with commas between them: {','.join(_MODEL)}."
        )
    return numbers


def _latent(
    numbers: list[float], holdout: float, campaign: str | None = None, status: str = "ok"
) -> list[_Outcome]:
    from liftloop.methods.latent import LatentModel

    if not 0 < holdout < 1:
        raise ConfigError(f"--holdout is {holdout:g}, but must lie between 0 and 1.")
    model = LatentModel(*numbers)
    spread, note = (
        model.unit_sd(1 - holdout),
        None if status == "ok" else f"the fit's status is {status}",
    )
    return [
        _Outcome(
            getattr(spread, method),
            campaign=campaign,
            method=method,
            effect=model.effect,
            note=note,
        )
        for method in ("difference", "latent")
    ]


def _history(project: Path, campaign: str | None, latent: bool, holdout: float) -> list[_Outcome]:
    """Each campaign's spread in its past experiments, or else as the plan predicts it."""
    from liftloop.warehouse.database import connect
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import Store

    if not (project / "liftloop.toml").exists():
        raise ConfigError(
            f"There is no project in {project.resolve()} to take history from. Give --sd, --rate or --project."
        )
    store = Store(project)
    run = Ledger(store).find()
    found: dict[str, list[_Outcome]] = {}
    if latent:
        with connect(store) as db:
            fits = db.sql(
                f"SELECT campaign_id, status, {', '.join(_MODEL)} FROM latent_fits "
                "WHERE sd > 0 AND always_buyers > 0 AND added_buyers > 0 AND always_buyers + added_buyers < 1 "
                "QUALIFY round_id = max(round_id) OVER (PARTITION BY campaign_id)"
            ).fetchall()
        found = {name: _latent(numbers, holdout, name, status) for name, status, *numbers in fits}
    else:
        stored = [
            (name, part)
            for _, name, part in run.artifacts()
            if name in ("planned_variance", "pilot_spread")
        ]
        in_percent = (run.config.get("estimates") or {}).get("scale") == "lift_percent"
        predicted = "predicted sd" + (", on the scale of log(1 + lift)" if in_percent else "")
        for name, part in sorted(stored, key=lambda output: output[0] == "pilot_spread"):
            for row in store.get(part).to_pylist():
                key = row["campaign_id"]
                if name == "pilot_spread":
                    note = f"sd from only {row['rows']} rows" if row["rows"] < 100 else None
                    found[key] = [
                        _Outcome(row["sd"], row["treated_sd"], row["baseline"], key, note=note)
                    ]
                elif (row["unit_variance"] or 0) > 0:
                    found[key] = [
                        _Outcome(row["unit_variance"] ** 0.5 / 2, campaign=key, note=predicted)
                    ]
    if not found:
        missing = (
            "latent stratification fit. Give --latent-model"
            if latent
            else "history of variances. Give --sd or --rate"
        )
        raise ConfigError(f"This project has no {missing}.")
    if campaign is not None and campaign not in found:
        raise ConfigError(
            f"There is no history for campaign {campaign!r}.{did_you_mean(campaign, sorted(found))}"
        )
    return [
        outcome for name in sorted(found) if campaign in (None, name) for outcome in found[name]
    ]
