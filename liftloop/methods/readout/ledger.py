"""The experiments of all rounds so far, and their readouts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from liftloop.methods.pooling import Pool
from liftloop.methods.readout.design import Floats
from liftloop.methods.readout.estimands import evaluate, linearise
from liftloop.methods.readout.monitoring import HORIZON, always_valid_margin, q_values
from liftloop.methods.readout.rounds import Key, Summary
from liftloop.methods.recency import Recency
from liftloop.schemas.rounds import week_number

_NUMBERS = [
    "estimate",
    "se",
    "ci_low",
    "ci_high",
    "p_value",
    "df",
    "baseline",
    "baseline_se",
    "capped_share",
]
_NUMBERS += ["always_valid_low", "always_valid_high", "q_value"]
_COUNTS = ["units", "rounds", "exposed"]


@dataclass(frozen=True)
class Ledger:
    """All experimental evidence so far: a pool for each key, and the latest problem of campaigns not in it."""

    pools: Mapping[Key, Pool]
    problems: Mapping[Key, Mapping[str, tuple[str, str]]]  # campaign -> status, round

    @classmethod
    def from_frames(
        cls,
        pools: pd.DataFrame | None,
        problems: pd.DataFrame | None,
        keys: Sequence[Key],
        window: int | None = None,
        half_life: float | None = None,
    ) -> Self:
        """The ledger that `to_frames` stored, for the given keys."""

        def part(frame: pd.DataFrame | None, key: Key) -> pd.DataFrame | None:
            return (
                None
                if frame is None or frame.empty
                else frame[(frame[list(Key._fields)] == list(key)).all(axis=1)]
            )

        def latest(frame: pd.DataFrame | None) -> dict[str, tuple[str, str]]:
            return (
                {}
                if frame is None
                else {row.campaign_id: (row.status, row.last_round) for row in frame.itertuples()}
            )

        return cls(
            {key: Pool.from_frame(part(pools, key), Recency(window, half_life)) for key in keys},
            {key: latest(part(problems, key)) for key in keys},
        )

    def to_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The pools and the problems, for storage."""
        pools = [
            pool.to_frame().assign(**key._asdict())
            for key, pool in self.pools.items()
            if pool.campaigns
        ]
        return pd.concat(
            pools, ignore_index=True
        ) if pools else pd.DataFrame(), self._problem_rows()

    def _problem_rows(self) -> pd.DataFrame:
        rows = [
            (*key, name, *found)
            for key, own in self.problems.items()
            for name, found in sorted(own.items())
        ]
        return pd.DataFrame(
            rows, columns=[*Key._fields, "campaign_id", "status", "last_round"], dtype="str"
        )

    def add(self, round_id: str, summaries: Sequence[Summary]) -> "Ledger":
        """The ledger after one more round."""
        pools, problems = {}, {}
        for key, pool in self.pools.items():
            pools[key] = pool.add(
                round_id, *(batch for part in summaries for batch in part.batches.get(key, ()))
            )
            new = {
                name: (status, round_id)
                for part in summaries
                for own, name, status in part.problems
                if own == key
            }
            pooled, expired = (
                set(pools[key].campaigns),
                week_number(round_id) - (pool.recency.window or np.inf),
            )
            problems[key] = {
                name: (status, last_round)
                for name, (status, last_round) in {**self.problems[key], **new}.items()
                if name not in pooled and week_number(last_round) > expired
            }
        return Ledger(pools, problems)

    def readouts(self, horizon: int = HORIZON) -> pd.DataFrame:
        """One row for each key and campaign. False discoveries are controlled among each key's trusted rows."""
        frames = [
            _readouts(key, pool, horizon) for key, pool in self.pools.items() if pool.campaigns
        ]
        table = pd.concat([*frames, self._problem_rows()], ignore_index=True)
        table = table.reindex(columns=list(dict.fromkeys([*table.columns, *_NUMBERS, *_COUNTS])))
        table[_COUNTS] = table[_COUNTS].fillna(0).astype("int64")
        return table.sort_values("campaign_id", kind="stable", ignore_index=True)

    def covariances(self, key: Key, campaigns: Sequence[str]) -> pd.DataFrame:
        """The covariance of each pair of those campaigns that shares units."""
        pool = self.pools[key]
        gradient = linearise(key.estimand, partial(_read, pool)).effect_gradient
        return pool.covariances(gradient, among=pd.Index(pool.campaigns).isin(campaigns))


def _read(pool: Pool, weights: Floats) -> tuple[Floats, Floats, Floats]:
    found = pool.summary(weights)
    return found["estimate"].to_numpy(), found["variance"].to_numpy(), found["df"].to_numpy()


def _readouts(key: Key, pool: Pool, horizon: int) -> pd.DataFrame:
    totals = {name: values.to_numpy() for name, values in pool.summary().items()}
    found = evaluate(key.estimand, partial(_read, pool), totals)
    margin = always_valid_margin(found["se"], found["df"], totals["looks"], horizon)
    found |= {
        "always_valid_low": found["estimate"] - margin,
        "always_valid_high": found["estimate"] + margin,
        "q_value": q_values(np.where(found["status"] == "ok", found["p_value"], np.nan)),
    }
    return pd.DataFrame(
        {name: totals[name] for name in ("campaign_id", "last_round", *_COUNTS)}
        | found
        | key._asdict()
    )
