"""The experiments of all rounds so far, and their readouts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.pooling import Pool
from liftloop.methods.readout.estimands import Evaluation, Reading, evaluate, linearise
from liftloop.methods.readout.monitoring import HORIZON, miss_chance, q_values
from liftloop.methods.readout.rounds import Key, RoundSummary
from liftloop.methods.recency import Recency
from liftloop.schemas.rounds import week_number
from liftloop.schemas.statuses import Status

# Every table of readouts has these columns, even if no campaign could be read out.
_FLOAT_COLUMNS = [
    "estimate",
    "se",
    "ci_low",
    "ci_high",
    "p_value",
    "df",
    "baseline",
    "baseline_se",
    "capped_share",
    "always_valid_low",
    "always_valid_high",
    "q_value",
]
_COUNT_COLUMNS = ["units", "rounds", "exposed"]


class Problem(NamedTuple):
    """Why a campaign could not be read out, and the latest round in which that was tried."""

    status: Status
    last_round: str


class PoolFrames(NamedTuple):
    """The stored form of `ReadoutPools`. Either frame may be empty."""

    pools: pd.DataFrame
    problems: pd.DataFrame


@dataclass(frozen=True)
class ReadoutPools:
    """All experimental evidence so far.

    Attributes:
        pools: A pool for each key.
        problems: For each key, the latest problem of each campaign that is not in its pool.
    """

    pools: Mapping[Key, Pool]
    problems: Mapping[Key, Mapping[str, Problem]]

    @classmethod
    def from_frames(
        cls,
        pools: pd.DataFrame | None,
        problems: pd.DataFrame | None,
        keys: Sequence[Key],
        recency: Recency,
    ) -> Self:
        """Loads what `to_frames` stored for the given keys. None stands for a frame not stored."""
        return cls(
            pools={key: Pool.from_frame(_rows_of(key, pools), recency) for key in keys},
            problems={key: _stored_problems(_rows_of(key, problems)) for key in keys},
        )

    def to_frames(self) -> PoolFrames:
        """The pools and the problems, for storage."""
        frames = [
            pool.to_frame().assign(**key._asdict())
            for key, pool in self.pools.items()
            if pool.campaigns
        ]
        pools = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        return PoolFrames(pools=pools, problems=self._problem_rows())

    def add(self, round_id: str, summaries: Sequence[RoundSummary]) -> "ReadoutPools":
        """The evidence after one more round, given the summaries of that round's parts."""
        pools = {}
        problems = {}
        for key, pool in self.pools.items():
            batches = [batch for part in summaries for batch in part.batches.get(key, ())]
            pools[key] = pool.add(round_id, *batches)
            new_problems = {
                unreadable.campaign: Problem(status=unreadable.status, last_round=round_id)
                for part in summaries
                for unreadable in part.unreadable
                if unreadable.key == key
            }
            latest_problems = {**self.problems[key], **new_problems}
            problems[key] = _unresolved(latest_problems, pools[key], round_id)
        return ReadoutPools(pools=pools, problems=problems)

    def readouts(self, horizon: int = HORIZON) -> pd.DataFrame:
        """Gives one row for each key and campaign.

        False discoveries are controlled among each key's trusted rows.

        Args:
            horizon: That of the always-valid intervals.
        """
        frames = [
            _read_out(key, pool, horizon) for key, pool in self.pools.items() if pool.campaigns
        ]
        table = pd.concat([*frames, self._problem_rows()], ignore_index=True)
        absent = [name for name in _FLOAT_COLUMNS + _COUNT_COLUMNS if name not in table.columns]
        table = table.reindex(columns=[*table.columns, *absent])
        table[_COUNT_COLUMNS] = table[_COUNT_COLUMNS].fillna(0).astype("int64")
        return table.sort_values("campaign_id", kind="stable", ignore_index=True)

    def covariances(self, key: Key, campaigns: Sequence[str]) -> pd.DataFrame:
        """The covariance of the effects of each pair of those campaigns that shares units.

        It goes with the standard errors of `readouts`.
        """
        pool = self.pools[key]
        if not pool.campaigns:
            return pool.covariances()
        gradient = linearise(key.estimand, partial(_read_combination, pool)).effect_gradient
        se = _evaluate(key, pool, _totals(pool)).uncertainty.se
        among = pd.Index(pool.campaigns).isin(campaigns)
        return pool.covariances(gradient, among=among, variance=se**2)

    def _problem_rows(self) -> pd.DataFrame:
        rows = [
            (*key, campaign, problem.status, problem.last_round)
            for key, by_campaign in self.problems.items()
            for campaign, problem in sorted(by_campaign.items())
        ]
        columns = [*Key._fields, "campaign_id", "status", "last_round"]
        return pd.DataFrame(rows, columns=columns, dtype="str")


def _rows_of(key: Key, stored: pd.DataFrame | None) -> pd.DataFrame | None:
    if stored is None or stored.empty:
        return None
    has_key = (stored[list(Key._fields)] == list(key)).all(axis=1)
    return stored[has_key]


def _stored_problems(rows: pd.DataFrame | None) -> dict[str, Problem]:
    if rows is None:
        return {}
    return {
        row.campaign_id: Problem(status=row.status, last_round=row.last_round)
        for row in rows.itertuples()
    }


def _unresolved(problems: Mapping[str, Problem], pool: Pool, round_id: str) -> dict[str, Problem]:
    """The problems that are still inside the window, of campaigns that the pool lacks."""
    pooled = set(pool.campaigns)
    week = week_number(round_id)
    return {
        campaign: problem
        for campaign, problem in problems.items()
        if campaign not in pooled and pool.recency.keeps(week - week_number(problem.last_round))
    }


def _read_combination(pool: Pool, coefficients: Floats) -> Reading:
    summary = pool.summary(coefficients)
    return Reading(
        estimate=summary["estimate"].to_numpy(),
        variance=summary["variance"].to_numpy(),
        df=summary["df"].to_numpy(),
    )


def _totals(pool: Pool) -> dict[str, Any]:
    return {name: values.to_numpy() for name, values in pool.summary().items()}


def _evaluate(key: Key, pool: Pool, totals: Mapping[str, Any]) -> Evaluation:
    return evaluate(key.estimand, key.method, partial(_read_combination, pool), totals)


def _read_out(key: Key, pool: Pool, horizon: int) -> pd.DataFrame:
    """One row for each campaign of a pool."""
    totals = _totals(pool)
    effects, uncertainty = _evaluate(key, pool, totals)
    low, high = uncertainty.interval(effects["estimate"], miss_chance(totals["looks"], horizon))
    trusted_p_values = np.where(effects["status"] == "ok", effects["p_value"], np.nan)
    return pd.DataFrame(
        {
            **{name: totals[name] for name in ("campaign_id", "last_round", *_COUNT_COLUMNS)},
            **effects,
            "always_valid_low": low,
            "always_valid_high": high,
            "q_value": q_values(trusted_p_values),
            **key._asdict(),
        }
    )
