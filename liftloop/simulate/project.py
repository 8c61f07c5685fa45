"""A marketplace's data, written as a project that `liftloop run` can read."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.errors import ConfigError, ParameterError
from liftloop.methods.arguments import require_count
from liftloop.methods.seeds import derive_rng
from liftloop.schemas.rounds import monday_of, shift_round
from liftloop.simulate.harsh import HarshMarketplace
from liftloop.simulate.harsh_project import measurement_keys, write_harsh_weeks
from liftloop.simulate.marketplace import CONTROL, DAYS_PER_WEEK, EXPOSURE_PREFIX, Marketplace

_CONTACT_COST = 0.8  # of showing a campaign to one customer, in the unit of the outcome
_CONFIG_HEADER = (
    "# A simulated marketplace. truth.csv holds the true effects, and liftloop never reads it."
)

# A config's sections by name, each with its keys. A key whose value is None is left out.
Sections = dict[str, dict[str, object]]


def write_project(
    directory: str | Path,
    market: Marketplace,
    *,
    start: str = "2026-W01",
    rounds: int = 4,
    tests: int | None = None,
    targeting: bool = False,
    said: bool = True,
) -> list[str]:
    """Writes a config, some weeks of logs and tests, and `truth.csv` into a folder.

    Args:
        directory: A new or empty folder.
        market: The marketplace to draw from.
        start: The first round's id.
        rounds: How many weeks to write.
        tests: How many campaigns, drawn at random, are tested each week. By default the
            marketplace's `first_tests` and then its `tests`. A `HarshMarketplace` takes this
            number itself.
        targeting: Whether the config turns that stage on.
        said: Whether the config says what the tests measured, with `reach`, `weeks` and the like.
            The data is the same either way.

    Returns:
        The ids of the rounds that were written.
    """
    directory = Path(directory)
    require_count("rounds", rounds, 1)
    if tests is not None:
        require_count("tests", tests, 1)
        if isinstance(market, HarshMarketplace):
            raise ParameterError("Give tests to HarshMarketplace, whose logs can depend on them.")
    round_ids = [shift_round(start, week) for week in range(rounds)]
    require_empty_folder(directory)

    data = directory / "data"
    (data / "logs").mkdir(parents=True)
    (data / "tests").mkdir()
    market.campaigns.to_csv(data / "campaigns.csv", index=False)
    audience = market.audience()
    if audience is not None:
        audience.to_parquet(data / "audience.parquet", index=False)
    if isinstance(market, HarshMarketplace):
        truth = market.truth_over(rounds)
        write_harsh_weeks(data, market, round_ids)
    else:
        truth = market.truth
        for week, round_id in enumerate(round_ids):
            experiments = market.experiments(week, _choose_tests(market, week, tests))
            write_week(directory, round_id, market.observations(week), experiments)
    truth.to_csv(directory / "truth.csv", index=False)

    config = config_text(market, start, tests=tests, targeting=targeting, said=said)
    (directory / "liftloop.toml").write_text(config, encoding="utf-8")
    return round_ids


def require_empty_folder(directory: Path) -> None:
    """Refuses a folder that holds anything."""
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise ConfigError(
            f"{directory} is not an empty folder, and nothing in it was changed. Choose a new one."
        )


def config_text(
    market: Marketplace,
    start: str,
    *,
    tests: int | None = None,
    targeting: bool = False,
    said: bool = True,
) -> str:
    """The `liftloop.toml` that `write_project` writes when given the same arguments."""
    has_audience = market.audience() is not None
    sections = _config_sections(market, start, has_audience=has_audience, targeting=targeting)
    if isinstance(market, HarshMarketplace):
        sections["experiments"] |= measurement_keys(market.situations, start, said=said)
    else:
        sections["experiments"]["reach"] = 1 if said else None
        sections["plan"] = {"tests": tests or market.tests, "units_per_test": market.units_per_test}
    return to_toml(sections)


def write_week(
    directory: Path, round_id: str, observations: pd.DataFrame, experiments: pd.DataFrame
) -> None:
    """Adds a week's logs and test results to a project that `write_project` made.

    Rows are dated with the days of the round in turn.
    """
    monday = np.datetime64(monday_of(round_id))
    for folder, frame in (("logs", observations), ("tests", experiments)):
        days = monday + np.arange(len(frame)) % DAYS_PER_WEEK
        dated = frame.assign(day=pd.Series(days, frame.index).dt.date)
        dated.to_parquet(directory / "data" / folder / f"{round_id}.parquet", index=False)


def _choose_tests(market: Marketplace, week: int, count: int | None) -> dict[str, int]:
    """Draws the campaigns to test in a week, each with its number of customers."""
    if count is None:
        count = market.first_tests if week == 0 else market.tests
    rng = derive_rng(market.seed, "random tests", week)
    shuffled = rng.permutation(market.campaigns["campaign_id"].tolist())
    return dict.fromkeys(shuffled[:count].tolist(), market.units_per_test)


def _config_sections(
    market: Marketplace, start: str, *, has_audience: bool, targeting: bool
) -> Sections:
    shared_columns = {
        "unit": "customer_id",
        "date": "day",
        "outcome": market.outcome,
        "covariates": market.covariates,
    }
    sections: Sections = {
        "project": {"start": start, "timezone": "UTC", "seed": market.seed},
        "campaigns": {
            "path": "data/campaigns.csv",
            "campaign": "campaign_id",
            "attributes": market.attributes,
            "spend": "weekly_spend" if "weekly_spend" in market.campaigns else None,
        },
        "observations": {
            "path": "data/logs/{round}.parquet",
            **shared_columns,
            "exposures": EXPOSURE_PREFIX + "*",
        },
        "experiments": {
            "path": "data/tests/{round}.parquet",
            **shared_columns,
            "campaign": "campaign_id",
            "arm": "group",
            "control": CONTROL,
            "probability": "probability",
            "response": market.response,
        },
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
    return sections


def to_toml(sections: Sections) -> str:
    """The text of a simulated project's config."""
    lines = [_CONFIG_HEADER]
    for name, keys in sections.items():
        lines.append("")
        lines.append(f"[{name}]")
        for key, value in keys.items():
            if value is not None:
                # These strings, numbers and lists are spelled alike in JSON and TOML.
                lines.append(f"{key} = {json.dumps(value)}")
    return "\n".join(lines) + "\n"
