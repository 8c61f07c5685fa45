"""When each campaign's tests ran and were followed, and whether their effects had stopped growing.

The history has a row for a campaign's round of some `kind`: "live" (the campaign ran), "follow_up"
(only purchases were counted) or "late" (results came and were left out). Besides its `week`, a row
has the weeks in which its test had its `start` and was `last_live`, the `Gap` of a round that is
not live, and whether the round showed that rows are `weekly`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from liftloop.methods.recency import Recency
from liftloop.methods.span_scale import flagged
from liftloop.schemas.rounds import round_of_week

_DIFFERENT_Z = 2.5  # arms that no longer differ pass this about once in 80 tests

# The gaps that are too small to matter. One in results that are left out, as a share of the effect:
_SMALL_LATE_GAP = 0.05
# One in the last week of follow-up, as a share of the test's average week:
_SMALL_LAST_GAP = 0.4


class Gap(NamedTuple):
    """Treated less control in one round's rows, with its standard error."""

    gap: float
    gap_se: float


class _Round(NamedTuple):
    """A row of the history. The fields' names are those of the stored columns."""

    campaign_id: str
    kind: Literal["live", "follow_up", "late"]
    week: int
    start: int
    last_live: int
    weekly: bool = False
    gap: float = math.nan
    gap_se: float = math.nan


@dataclass(frozen=True, eq=False)
class SpanHistory:
    """The rounds that are needed to judge each campaign, which do not grow in number.

    Attributes:
        rounds: The history, oldest first.
        week: The number of the present week.
        recency: How evidence is weighted and dropped by age.
        window_days: For how long units are followed, if that is stated.
    """

    rounds: pd.DataFrame
    week: int
    recency: Recency
    window_days: int | None

    @classmethod
    def from_frame(
        cls, rounds: pd.DataFrame | None, week: int, recency: Recency, window_days: int | None
    ) -> Self:
        """The history whose `rounds` were stored before this `week`, or an empty one for None."""
        return cls(_as_frame([]) if rounds is None else rounds, week, recency, window_days)

    @cached_property
    def has_weekly_rows(self) -> bool:
        """Whether a window has been seen to come week by week, and not in one row."""
        return bool(self.rounds["weekly"].any())

    def follow_up_weights(self) -> dict[str, float]:
        """By campaign, the weight that its last live week has now; none without a half-life."""
        if not self.recency.half_life:
            return {}
        last_live = self.rounds.groupby("campaign_id")["last_live"].max()
        return dict(self.recency.weight(self.week - last_live))

    def add(self, spans: pd.DataFrame, gaps: Mapping[str, Gap], late: Mapping[str, Gap]) -> Self:
        """The history with the present round.

        Args:
            spans: The `campaign_id`, mean `weeks` and mean `days` of the rows that were used.
            gaps: By campaign, the gap in those rows.
            late: By campaign, the gap in results that were left out. Only the first after a test
                is kept: it is the largest, and looking every week would raise false alarms.
        """
        latest = {row[0]: _Round(*row) for row in self.rounds.itertuples(index=False)}
        added = [
            latest[campaign]._replace(kind="late", week=self.week, **gap._asdict())
            for campaign, gap in late.items()
            if campaign in latest and latest[campaign].kind != "late"
        ]
        added += [
            self._next_round(row, latest.get(row.campaign_id), gaps[row.campaign_id])
            for row in spans.itertuples()
        ]
        rounds = pd.concat([self.rounds, _as_frame(added)], ignore_index=True)
        if self.recency.window:
            needed = self.recency.keeps(self.week - rounds["week"])
        else:
            is_last_of_kind = ~rounds.duplicated(["campaign_id", "kind"], keep="last")
            needed = ~rounds.duplicated("campaign_id") | is_last_of_kind
        return replace(self, rounds=rounds[needed].reset_index(drop=True))

    def first_rounds(self) -> pd.Series:
        """By campaign, the first round whose rows still count."""
        used = self.rounds[self.rounds["kind"] != "late"]
        return used.groupby("campaign_id")["week"].min().map(round_of_week)

    def flag(self, readouts: pd.DataFrame, outcome: str) -> pd.DataFrame:
        """Gives the status `follow_up_alone` or `still_growing`, where one applies.

        Args:
            readouts: What `span_scale.per_week` gave.
            outcome: The name of the main outcome, by which a campaign is judged.
        """
        is_main = (readouts["outcome"] == outcome) & (readouts["estimand"] == "mean")
        main = readouts[is_main & (readouts["method"] == "adjusted")].set_index("campaign_id")
        follow_up = self.rounds[self.rounds["kind"] == "follow_up"]
        expired = follow_up["campaign_id"][~self.recency.keeps(self.week - follow_up["start"])]
        growing = self._open_campaigns() | self._differing_campaigns(main)
        status = readouts["status"]
        status = flagged(status, readouts["campaign_id"].isin(expired), "follow_up_alone")
        status = flagged(status, readouts["campaign_id"].isin(growing), "still_growing")
        return readouts.assign(status=status)

    def _next_round(self, span: Any, before: _Round | None, gap: Gap) -> _Round:
        """A campaign's row for the present round, given its row `before`."""
        window_days = self.window_days or 0
        weekly = span.days < window_days or self.has_weekly_rows
        new = _Round(span.campaign_id, "live", self.week, self.week, self.week, weekly)
        if before is None:
            return new if span.weeks > 0 else new._replace(kind="follow_up")
        if span.weeks > 0:
            goes_on = before.kind == "live" and before.week == self.week - 1
            return new._replace(start=before.start) if goes_on else new
        weekly = weekly or 7 * (self.week - before.start) < window_days
        return before._replace(kind="follow_up", week=self.week, weekly=weekly, **gap._asdict())

    def _open_campaigns(self) -> set[str]:
        """The campaigns for which weeks of follow-up are still to come."""
        if not self.has_weekly_rows:
            return set()
        days_so_far = 7 * (self.week - self.rounds["start"] + 1)
        return set(self.rounds["campaign_id"][days_so_far < (self.window_days or 0)])

    def _differing_campaigns(self, effects: pd.DataFrame) -> set[str]:
        """The campaigns whose arms differed, by enough to matter, as their windows closed.

        A noisy test cannot show that alone. So if all tests together show it, it is also said of
        each that does not rule it out.
        """
        last = self.rounds.drop_duplicates(["campaign_id", "kind"], keep="last")
        last = last[(last["gap_se"] > 0) & ~last["campaign_id"].isin(self._open_campaigns())]
        own = effects.reindex(last["campaign_id"]).set_axis(last.index)
        live_weeks = np.maximum(last["last_live"] - last["start"] + 1, own["weeks"])
        small_share = (_SMALL_LAST_GAP / (last["week"] - last["start"] + 1)).where(
            last["kind"] == "follow_up", _SMALL_LATE_GAP
        )
        # Both are in standard errors of the gap.
        gap = last["gap"] / last["gap_se"]
        small = (small_share * own["estimate"] * live_weeks / last["gap_se"]).fillna(0.0)
        differs = gap.abs() - small.abs() > _DIFFERENT_Z
        for _, of_kind in gap.groupby(last["kind"]):
            direction = np.sign(of_kind.sum())
            excess = direction * of_kind - small[of_kind.index].abs()
            # Each is capped, so that one test cannot speak for all.
            if excess.clip(upper=_DIFFERENT_Z).sum() > _DIFFERENT_Z * math.sqrt(len(excess)):
                differs[excess.index] |= excess > -_DIFFERENT_Z
        return set(last["campaign_id"][differs])


def _as_frame(rounds: list[_Round]) -> pd.DataFrame:
    types = ["str", "str", "int64", "int64", "int64", "bool", "float64", "float64"]
    frame = pd.DataFrame(rounds, columns=list(_Round._fields))
    return frame.astype(dict(zip(_Round._fields, types, strict=True)))
