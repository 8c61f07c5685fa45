"""When an issued test ends, and what the round's rows cover."""

import datetime
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.readout import difference
from liftloop.methods.span_history import Gap
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import SPAN_COLUMNS
from liftloop.schemas.config.built import BuiltExperiments
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.experiments.match_checks import AssignedUnits
from liftloop.tasks.experiments.match_waves import Wave


@dataclass(frozen=True)
class Ending:
    """What becomes of results after the last week that their plan gave the test.

    Attributes:
        window_weeks: For this long from the test's start they are follow-up, and then left out.
        rows_say: Whether a column or `until` gives each row's weeks. That overrides the plan.
        row_rounds: The rounds that one row reaches over.
        is_built: Whether liftloop built the rows, so that late ones are its own look for a lag.
    """

    window_weeks: int
    rows_say: bool
    row_rounds: float
    is_built: bool = False

    @classmethod
    def of(cls, experiments: Experiments) -> Self:
        """What the config says."""
        window_weeks = experiments.window_weeks
        if isinstance(experiments, BuiltExperiments):
            return cls(window_weeks, rows_say=experiments.is_windowed, row_rounds=1, is_built=True)
        if experiments.until:
            return cls(window_weeks, rows_say=True, row_rounds=math.inf)
        if isinstance(experiments.weeks, str):
            return cls(window_weeks, rows_say=True, row_rounds=1)
        return cls(window_weeks, rows_say=False, row_rounds=math.ceil(experiments.weeks))

    def has_ended(self, wave: Wave) -> bool:
        """Whether the wave's results of this round are no weeks of the campaign."""
        return not self.rows_say and wave.age >= wave.weeks

    def is_closed(self, wave: Wave) -> bool:
        """Whether they are left out."""
        return self.has_ended(wave) and wave.age >= self.window_weeks

    def check(self, campaign: str, wave: Wave, units: AssignedUnits) -> Check:
        """Says what was done with the results of a wave that has ended."""
        detail = (
            f"the test issued in {wave.issued} ended after week {wave.weeks} ([plan] test_weeks), "
            f"and week {wave.age + 1} has results for {units.returned.sum():,} of its units. "
        )
        if not self.is_closed(wave):
            detail += "They lie within window_days, and add to its effect as follow-up"
            return Check(campaign, "test_ended", passed=True, detail=detail)
        if self.is_built:
            detail += "They are not counted, and only show whether its effect went on"
            return Check(campaign, "test_ended", passed=True, detail=detail)
        detail += (
            "They were left out. If they are late purchases, set [experiments] window_days to "
            f"{7 * (wave.age + 1)} or more. If the campaign still ran in these arms, say so in a "
            "`weeks` column, and raise test_weeks"
        )
        return Check(campaign, "test_ended", passed=False, detail=detail)


def with_wave_spans(
    rows: pa.Table, issued: pa.ChunkedArray, waves: list[Wave], ending: Ending
) -> pa.Table:
    """Makes the spans of a campaign's matched rows those of their waves.

    If units without a result count as zero, all units of the wave get its longest span. Spans
    would otherwise tell who came back. Further results inside that span then add no weeks.

    Args:
        rows: The experiment rows, with null spans where a unit has no result.
        issued: The round that issued each row's wave.
        waves: Those waves.
        ending: When they end.
    """
    if "weeks" not in rows.column_names:
        return rows
    weeks, days, reach = (rows[name].to_numpy().copy() for name in SPAN_COLUMNS)
    treated = rows["treated"].to_numpy()
    for wave in waves:
        own = pc.equal(issued, wave.issued).to_numpy()
        returned = own & ~np.isnan(weeks)
        counts_zeros = (returned != own).any()
        if counts_zeros:
            weeks[own] = weeks[returned].max()
            days[own] = days[returned].max()
            reach[own] = reach[
                returned & treated if (returned & treated).any() else returned
            ].mean()
        if ending.has_ended(wave) or (counts_zeros and wave.age % ending.row_rounds):
            weeks[own] = 0.0
            days[own] = 7.0
        elif ending.window_weeks and weeks[own].max() <= wave.weeks - 1:
            # The test comes in several rows a unit, so none of them holds its whole window.
            days[own] = np.minimum(days[own], 7 * np.where(weeks[own] > 0, weeks[own], 1.0))
    for name, values in zip(SPAN_COLUMNS, (weeks, days, reach), strict=True):
        rows = rows.set_column(rows.column_names.index(name), name, pa.array(values))
    return rows


def gap_between_arms(rows: pa.Table) -> Gap | None:
    """The difference in means of matched rows, or None if it has no standard error."""
    effect = difference(
        rows["outcome"].to_numpy(),
        rows["treated"].to_numpy(),
        stratum=rows["stratum"].to_pandas(),
        probability=rows["probability"].to_numpy(),
    )
    return Gap(gap=effect.estimate, gap_se=effect.se) if effect.se > 0 else None


def span_totals(rows: pa.Table) -> pd.DataFrame:
    """For each campaign of some rows: its `units`, mean `weeks` and `days`, and `most_weeks`."""
    if "weeks" not in rows.column_names:
        counts = pc.value_counts(rows["campaign_id"])
        columns = {"campaign_id": counts.field("values"), "units": counts.field("counts")}
        return pa.table(columns).to_pandas().assign(weeks=1.0, days=7.0, most_weeks=1.0)
    spans = rows.select(["campaign_id", "treated", "weeks", "days"]).to_pandas()
    spans["weeks"] = spans["weeks"].where(spans["treated"])  # controls have none of the campaign
    totals = spans.groupby("campaign_id", as_index=False).agg(
        units=("days", "size"),
        weeks=("weeks", "mean"),
        days=("days", "mean"),
        most_weeks=("weeks", "max"),
    )
    return totals.fillna(0.0)


def write_spans(ctx: StageContext, totals: list[pd.DataFrame], until: datetime.date | None) -> None:
    """Writes `test_spans` from what `span_totals` gave for each part, if the round has rows.

    The campaign runs in them from `start` to `end`, in weeks from the round's first day, and so in
    `log_weeks` rounds.
    """
    if not totals:
        return
    spans = pd.concat(totals).sort_values("campaign_id", ignore_index=True)
    length = spans.pop("most_weeks")
    end = length
    if until:
        end = pd.Series(
            ((until - ctx.config.project.first_day(ctx.round_id)).days + 1) / 7, spans.index
        )
    log_weeks = np.ceil(end).clip(1).astype("int64")
    ctx.write("test_spans", spans.assign(log_weeks=log_weeks, start=end - length, end=end))
