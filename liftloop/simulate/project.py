"""A marketplace's data, written as a project that `liftloop run` can read."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.errors import ConfigError
from liftloop.methods.seeds import derive_rng
from liftloop.schemas.rounds import monday_of, shift_round
from liftloop.simulate.marketplace import CONTROL, EXPOSURE_PREFIX, Marketplace, require_count

_CONTACT_COST = 0.8


def write_project(
    directory: str | Path,
    market: Marketplace,
    *,
    start: str = "2026-W01",
    rounds: int = 4,
    tests: int | None = None,
    targeting: bool = False,
) -> list[str]:
    """Write a config, `rounds` weeks of logs and tests, and `truth.csv` into a new or empty folder.

    Each week tests campaigns drawn at random: `tests` of them, or the marketplace's default. `targeting` turns that
    stage on. Returns the round ids.
    """
    directory = Path(directory)
    require_count("rounds", rounds, 1)
    if tests is not None:
        require_count("tests", tests, 1)
    round_ids = [shift_round(start, week) for week in range(rounds)]
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise ConfigError(
            f"{directory} is not an empty folder, and nothing in it was changed. Choose a new one."
        )
    for folder in ("logs", "tests"):
        (directory / "data" / folder).mkdir(parents=True)
    market.campaigns.to_csv(directory / "data" / "campaigns.csv", index=False)
    market.truth.to_csv(directory / "truth.csv", index=False)
    audience = market.audience()
    if audience is not None:
        audience.to_parquet(directory / "data" / "audience.parquet", index=False)
    for week, round_id in enumerate(round_ids):
        count = tests or (market.tests if week else market.first_tests)
        chosen = derive_rng(market.seed, "random tests", week).permutation(
            market.campaigns["campaign_id"].tolist()
        )
        experiments = market.experiments(
            week, dict.fromkeys(chosen[:count].tolist(), market.units_per_test)
        )
        write_week(directory, round_id, market.observations(week), experiments)
    config = _config(
        market, start, tests or market.tests, has_audience=audience is not None, targeting=targeting
    )
    (directory / "liftloop.toml").write_text(config, encoding="utf-8")
    return round_ids


def write_week(
    directory: Path, round_id: str, observations: pd.DataFrame, experiments: pd.DataFrame
) -> None:
    """Add a week's logs and test results to a project that `write_project` made."""
    monday = np.datetime64(monday_of(round_id))
    for folder, frame in (("logs", observations), ("tests", experiments)):
        days = monday + np.arange(len(frame)) % 7
        dated = frame.assign(day=pd.Series(days, frame.index).dt.date)
        dated.to_parquet(directory / "data" / folder / f"{round_id}.parquet", index=False)


def _config(
    market: Marketplace, start: str, tests: int, *, has_audience: bool, targeting: bool
) -> str:
    rows = {
        "unit": "customer_id",
        "date": "day",
        "outcome": market.outcome,
        "covariates": market.covariates,
    }
    sections: dict[str, dict[str, object]] = {
        "project": {"start": start, "timezone": "UTC", "seed": market.seed},
        "campaigns": {
            "path": "data/campaigns.csv",
            "campaign": "campaign_id",
            "attributes": market.attributes,
            "spend": "weekly_spend" if "weekly_spend" in market.campaigns else None,
        },
        "observations": {
            "path": "data/logs/{round}.parquet",
            **rows,
            "exposures": EXPOSURE_PREFIX + "*",
        },
        "experiments": {
            "path": "data/tests/{round}.parquet",
            **rows,
            "campaign": "campaign_id",
            "arm": "group",
            "control": CONTROL,
            "probability": "probability",
            "response": market.response,
        },
        "plan": {"tests": tests, "units_per_test": market.units_per_test},
    }
    if has_audience:
        sections["audience"] = {"path": "data/audience.parquet", "unit": "customer_id"}
    if targeting:
        sections["targeting"] = {
            "contact_cost": _CONTACT_COST,
            "separable": market.covariates[:1],
            "sweep": [1, 2],
            "draws": 20,
        }
    lines = [
        "# A simulated marketplace. truth.csv holds the true effects, and liftloop never reads it."
    ]
    for name, keys in sections.items():
        # These strings, numbers and lists are spelled alike in JSON and TOML.
        lines += [
            "",
            f"[{name}]",
            *(f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None),
        ]
    return "\n".join(lines) + "\n"
