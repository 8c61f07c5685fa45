"""The outcomes that `liftloop power` sizes a test for: from given numbers, or from history."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas.statuses import Status

if TYPE_CHECKING:
    from liftloop.schemas.manifest import Manifest
    from liftloop.warehouse.store import Store

LATENT_PARAMETERS = (
    "always_buyers",
    "added_buyers",
    "always_mean_treated",
    "always_mean_control",
    "added_mean",
    "sd",
)
"""The arguments of `LatentModel`, in order. They are also columns of `latent_fits`."""

_FEW_ROWS = 100  # a standard deviation from fewer rows is rough enough to say so


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What is known of an outcome.

    Attributes:
        sd: Its standard deviation per unit in the holdout.
        treated_sd: The same among the treated, if it is known to differ.
        baseline: The holdout's mean, which turns a lift into an effect.
        campaign: Whose history it comes from.
        method: The estimator that `sd` is for.
        effect: The effect to detect, unless another is asked for.
        note: A caveat to print beside the answers.
        is_relative: Whether `sd` is on the scale of log(1 + lift), and not in the outcome's units.
    """

    sd: float
    treated_sd: float | None = None
    baseline: float | None = None
    campaign: str | None = None
    method: str = "difference"
    effect: float | None = None
    note: str | None = None
    is_relative: bool = False


def binary_outcome(rate: float, effect: float | None) -> Outcome:
    """A 0/1 outcome that has this `rate` in the holdout, and `effect` more among the treated."""
    treated_rate = rate + (effect or 0.0)
    if not (0 < rate < 1 and 0 < treated_rate < 1):
        raise ConfigError(
            f"--rate is {rate:g}, and {treated_rate:g} with the effect. "
            "Both must lie between 0 and 1."
        )
    return Outcome(
        sd=(rate * (1 - rate)) ** 0.5,
        treated_sd=(treated_rate * (1 - treated_rate)) ** 0.5,
        baseline=rate,
    )


def parse_latent_model(text: str) -> list[float]:
    """Reads the value of `--latent-model`: the `LATENT_PARAMETERS`, with commas between them."""
    try:
        parameters = [float(word) for word in text.split(",")]
    except ValueError:
        parameters = []
    if len(parameters) != len(LATENT_PARAMETERS):
        raise ConfigError(
            "--latent-model takes six numbers with commas between them: "
            f"{','.join(LATENT_PARAMETERS)}."
        )
    return parameters


def latent_outcomes(
    parameters: list[float], holdout: float, campaign: str | None = None, status: Status = "ok"
) -> list[Outcome]:
    """The outcome of a latent stratification model, for the plain difference and for the model.

    Args:
        parameters: The values of `LATENT_PARAMETERS`.
        holdout: The share of units held out.
        campaign: The campaign that the model was fitted to, if any.
        status: The status of that fit.
    """
    from liftloop.methods.latent import LatentModel

    if not 0 < holdout < 1:
        raise ConfigError(f"--holdout is {holdout:g}, but must lie between 0 and 1.")
    model = LatentModel(*parameters)
    unit_sd = model.unit_sd(1 - holdout)
    note = None if status == "ok" else f"the fit's status is {status}"
    return [
        Outcome(sd=sd, campaign=campaign, method=method, effect=model.effect, note=note)
        for method, sd in (("difference", unit_sd.difference), ("latent", unit_sd.latent))
    ]


def outcomes_from_history(
    project: Path, campaign: str | None, *, latent: bool, holdout: float
) -> list[Outcome]:
    """The outcomes of a project's campaigns, in the order of their ids.

    Args:
        project: The project's folder.
        campaign: Only this campaign. None gives every one that has a history.
        latent: Whether to use the latent stratification fits, and not the plain variances.
        holdout: The share of units held out.
    """
    from liftloop.warehouse.ledger import Ledger
    from liftloop.warehouse.store import Store

    if not (project / "liftloop.toml").exists():
        raise ConfigError(
            f"There is no project in {project.resolve()} to take history from. "
            "Give --sd, --rate or --project."
        )
    store = Store(project)
    run = Ledger(store).find()
    by_campaign = _from_latent_fits(store, holdout) if latent else _from_variances(store, run)
    if campaign is None:
        return [outcome for name in sorted(by_campaign) for outcome in by_campaign[name]]
    if campaign not in by_campaign:
        hint = did_you_mean(campaign, sorted(by_campaign))
        raise ConfigError(f"There is no history for campaign {campaign!r}.{hint}")
    return by_campaign[campaign]


def _from_latent_fits(store: Store, holdout: float) -> dict[str, list[Outcome]]:
    """Each campaign's outcomes under the latest of its fits that is a valid model."""
    from liftloop.warehouse.database import connect

    # One check can fail beside an `ok` effect. Sizes rest on the strata, so it counts here.
    query = f"""
        SELECT campaign_id, if(status = 'ok' AND detail IS NOT NULL, 'no_added_buyers', status),
            {", ".join(LATENT_PARAMETERS)}
        FROM latent_fits
        WHERE sd > 0 AND always_buyers > 0 AND added_buyers > 0 AND always_buyers + added_buyers < 1
        QUALIFY round_id = max(round_id) OVER (PARTITION BY campaign_id)
    """
    with connect(store) as db:
        fits = db.sql(query).fetchall()
    if not fits:
        raise ConfigError("This project has no latent stratification fit. Give --latent-model.")
    return {
        campaign: latent_outcomes(parameters, holdout, campaign, status)
        for campaign, status, *parameters in fits
    }


def _from_variances(store: Store, run: Manifest) -> dict[str, list[Outcome]]:
    """Each campaign's spread in its past experiments, or else as the plan predicts it."""
    outcomes = {}
    for row in _output_rows(store, run, "planned_variance"):
        if row["unit_variance"] is not None and row["unit_variance"] > 0:
            outcomes[row["campaign_id"]] = [_predicted_outcome(row, run.effects_in_percent)]
    for row in _output_rows(store, run, "pilot_spread"):
        outcomes[row["campaign_id"]] = [_measured_outcome(row)]
    if not outcomes:
        raise ConfigError("This project has no history of variances. Give --sd or --rate.")
    return outcomes


def _predicted_outcome(row: dict[str, Any], in_percent: bool) -> Outcome:
    note = "predicted sd, on the scale of log(1 + lift)" if in_percent else "predicted sd"
    # An even split of n units has the variance 4 sd² / n, and `unit_variance` is n times that.
    sd = row["unit_variance"] ** 0.5 / 2
    return Outcome(sd=sd, campaign=row["campaign_id"], note=note, is_relative=in_percent)


def _measured_outcome(row: dict[str, Any]) -> Outcome:
    return Outcome(
        sd=row["sd"],
        treated_sd=row["treated_sd"],
        baseline=row["baseline"],
        campaign=row["campaign_id"],
        note=f"sd from only {row['rows']} rows" if row["rows"] < _FEW_ROWS else None,
    )


def _output_rows(store: Store, run: Manifest, output: str) -> Iterator[dict[str, Any]]:
    for stage in run.stages:
        for part in stage.outputs.get(output, []):
            yield from store.get(part).to_pylist()
