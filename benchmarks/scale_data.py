"""Projects of any size with known effects, written a batch at a time."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.methods.seeds import derive_rng
from liftloop.schemas.rounds import shift_round

START = "2025-W01"
COVARIATES = [f"x{number}" for number in range(20)]
FILE_ROWS = 500_000
TESTS = 10
SPARSE_EXPOSURES = 5


@dataclass(frozen=True)
class Shape:
    """A marketplace's size. Each week, a tenth as many rows as `units` are spread over ten tests.

    Every unit is in the audience.

    Attributes:
        sparse: Exposures come as a long table, five a unit. Otherwise as 0/1 columns, a tenth of
            them 1.
    """

    units: int
    campaigns: int = 100
    rounds: int = 1
    sparse: bool = False

    @property
    def ids(self) -> list[str]:
        return [f"c{number:04d}" for number in range(self.campaigns)]

    @property
    def effects(self) -> np.ndarray:
        return derive_rng(1, "effects").normal(0, 0.3, self.campaigns)

    @property
    def last_round(self) -> str:
        return shift_round(START, self.rounds - 1)


def write(folder: Path, shape: Shape) -> None:
    """Writes the config and every round's files."""
    rng = derive_rng(1, "attributes")
    attributes = {
        "price": rng.normal(size=shape.campaigns),
        "channel": rng.choice(list("abcd"), shape.campaigns),
    }
    _save(folder / "campaigns.parquet", {"campaign": shape.ids, **attributes})
    for week in range(shape.rounds):
        for first in range(0, shape.units, FILE_ROWS):
            units = np.arange(first, min(first + FILE_ROWS, shape.units))
            _write_batch(
                folder, shape, week, units, f"{shift_round(START, week)}/{first:010d}.parquet"
            )
    long = '{ path = "seen/{round}/*.parquet", unit = "customer", campaign = "campaign" }'
    rows = f'unit = "customer"\noutcome = "revenue"\ncovariates = {json.dumps(COVARIATES)}'
    (folder / "liftloop.toml").write_text(
        f'[project]\nstart = "{START}"\n'
        '[campaigns]\npath = "campaigns.parquet"\ncampaign = "campaign"\n'
        'attributes = ["price", "channel"]\n'
        f'[observations]\npath = "logs/{{round}}/*.parquet"\n{rows}\n'
        f"exposures = {long if shape.sparse else json.dumps('ad_*')}\n"
        f'[experiments]\npath = "tests/{{round}}/*.parquet"\n{rows}\n'
        'campaign = "campaign"\narm = "group"\ncontrol = "holdout"\nprobability = 0.5\n'
        '[audience]\npath = "audience/*.parquet"\nunit = "customer"\n'
        "[plan]\ntests = 5\n"
    )


def _write_batch(folder: Path, shape: Shape, week: int, units: np.ndarray, name: str) -> None:
    rng, size = derive_rng(1, "batch", name), len(units)
    x = rng.normal(size=(len(COVARIATES), size))
    base = {"customer": units, **dict(zip(COVARIATES, x, strict=True))}
    if week == 0:
        _save(folder / "audience" / Path(name).name, base)
    baseline = x[:5].sum(axis=0) + 0.3 * x[5] ** 2
    revenue, flags = baseline + rng.normal(size=size), {}
    if shape.sparse:
        unit = np.repeat(
            np.arange(size), rng.poisson(SPARSE_EXPOSURES * 2 / (1 + np.exp(-0.5 * x[0])))
        )
        pairs = np.unique(unit * shape.campaigns + rng.integers(shape.campaigns, size=len(unit)))
        unit, campaign = np.divmod(pairs, shape.campaigns)
        revenue += np.bincount(unit, shape.effects[campaign], size)
        _save(
            folder / "seen" / name,
            {"customer": units[unit], "campaign": pa.array(shape.ids).take(campaign)},
        )
    else:
        for number, (campaign, effect) in enumerate(zip(shape.ids, shape.effects, strict=True)):
            exposed = rng.random(size) < 1 / (1 + np.exp(2.3 - 0.5 * x[number % len(x)]))
            flags[f"ad_{campaign}"] = exposed.astype(np.int8)
            revenue += effect * exposed
    _save(folder / "logs" / name, {**base, "revenue": revenue, **flags})

    tested = slice(size // 10)
    chosen = derive_rng(1, "tests", week).permutation(shape.campaigns)[:TESTS]
    campaign, treated = rng.choice(chosen, size // 10), rng.random(size // 10) < 0.5
    tests = {key: values[tested] for key, values in base.items()} | {
        "campaign": pa.array(shape.ids).take(campaign),
        "group": np.where(treated, "ad", "holdout"),
        "revenue": baseline[tested]
        + treated * shape.effects[campaign]
        + rng.normal(size=size // 10),
    }
    _save(folder / "tests" / name, tests)


def _save(path: Path, columns: dict) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        pa.table(columns), path, use_dictionary=[name for name in columns if name.startswith("ad_")]
    )
