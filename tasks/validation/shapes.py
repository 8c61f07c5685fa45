"""Gives a block's clean rows their stored form, whichever shape `[experiments]` has."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.checks import Check
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.shared.faults import Fault
from liftloop.tasks.validation.arms import Layout
from liftloop.tasks.validation.comparisons import assemble_campaigns, chance_against_control
from liftloop.tasks.validation.counted import from_totals, with_ids, with_non_buyers
from liftloop.tasks.validation.dated_rows import (
    are_daily_totals,
    find_ramp,
    holds_subtotals,
    seem_cumulative,
)
from liftloop.tasks.validation.day_strata import with_day_strata
from liftloop.tasks.validation.rows import with_column, without_columns
from liftloop.tasks.validation.sizes import Sizes
from liftloop.tasks.validation.spans import stated_spans

_DATED_COLUMNS = ("campaign_id", "date", "treated", "outcome", "stratum", "count")
_SHARE_CHANGED = "the share treated changed from day to day, and rows may be dated by purchases"
_SUBTOTALS = "in each arm, one row is the total of the others"
_SURE_BUYERS = 10  # an arm that expects as many has none once in 20,000 weeks


class Shaped(NamedTuple):
    """Rows of whole campaigns, sorted by campaign, and what was found in them."""

    rows: pa.Table
    checks: list[Check]
    faults: list[Fault]


@dataclass(frozen=True)
class Shaper:
    """Shapes blocks of a round. It can be sent to a worker.

    Attributes:
        section: The config of the source.
        round_id: The round.
        layout: The round's tests.
        sizes: By campaign, the sizes of its arms, if only buyers have rows.
        varying_covariates: The columns to empty, as they changed while the test ran.
    """

    section: Experiments
    round_id: str
    layout: Layout
    sizes: dict[str, Sizes]
    varying_covariates: frozenset[str]

    @property
    def output(self) -> str:
        """The output that the shaped rows belong to."""
        if self.section.has_assignments:
            return "assignment_rows"
        return "counted_rows" if self.section.why_no_units else "experiment_rows"

    def shape(self, campaigns: list[str], clean: pa.Table) -> Shaped:
        """Shapes the `clean` rows of some campaigns, as `assemble_campaigns` takes them."""
        section = self.section
        if section.count:
            clean = clean.filter(pc.greater(clean["count"], 0))
        rows = assemble_campaigns(section, self.layout, campaigns, clean)
        if section.sizes:
            return self._with_non_buyers(campaigns, rows.to_pandas())
        if section.has_assignments or not len(rows):
            return Shaped(rows=rows, checks=[], faults=[])

        shaped = self._by_days(rows) if section.date else Shaped(rows=rows, checks=[], faults=[])
        rows = without_columns(shaped.rows, ["date"])
        for name in self.varying_covariates:
            rows = with_column(rows, name, pa.nulls(len(rows), rows[name].type))
        if section.count:
            by_campaign = shaped.rows.to_pandas().groupby("campaign_id", sort=False)
            shaped.faults.extend(
                Fault(name, "rows_repeated", "rows_distinct", _SUBTOTALS)
                for name, own in by_campaign
                if holds_subtotals(own)
            )
            rows = self._as_table({name: from_totals(section, own) for name, own in by_campaign})
        return shaped._replace(rows=rows)

    def _by_days(self, rows: pa.Table) -> Shaped:
        """Makes strata of days where they are needed and sound, and finds the faults of dates."""
        section = self.section
        columns = [name for name in _DATED_COLUMNS if name in rows.column_names]
        dated = rows.select(columns).to_pandas(date_as_object=False)
        ramped = []
        faults = []
        for campaign, own in dated.groupby("campaign_id", sort=False):
            ramp = find_ramp(section, own)
            if ramp == "by_assignment":
                ramped.append(campaign)
            if ramp == "unknown":
                faults.append(Fault(campaign, "share_changed", "share_by_day", _SHARE_CHANGED))
            if are_daily_totals(section, own):
                detail = f"{len(own)} rows, one for each arm and day, count as {len(own)} units"
                faults.append(Fault(campaign, "rows_are_totals", "rows_are_units", detail))
            if section.count and seem_cumulative(own):
                detail = f"{section.count} and {section.outcome} never fall from a day to the next"
                faults.append(Fault(campaign, "cumulative_totals", "totals_per_day", detail))
        rows, checks = with_day_strata(section, rows, rows["date"].to_numpy(), only=ramped)
        return Shaped(rows=rows, checks=checks, faults=faults)

    def _with_non_buyers(self, campaigns: list[str], buyers: pd.DataFrame) -> Shaped:
        section = self.section
        counted = {}
        faults = []
        for campaign in campaigns:
            sizes = self.sizes[campaign]
            own = buyers[buyers["campaign_id"] == campaign]
            rows = with_non_buyers(section, own, sizes, f"{campaign!r} in {self.round_id}")
            if isinstance(section.probability, float):
                comparison = self.layout.comparisons[campaign]
                rows = rows.assign(
                    probability=chance_against_control(section.probability, comparison)
                )
            counted[campaign] = rows.assign(**stated_spans(section))
            if sizes.share_changed:
                faults.append(Fault(campaign, "share_changed", "share_by_day", _SHARE_CHANGED))
            if _lacks_buyers(own, sizes):
                detail = "an arm in sizes has no buyer at all, though the other has many"
                faults.append(Fault(campaign, "buyers_left_out", "buyers_kept", detail))
        return Shaped(rows=self._as_table(counted), checks=[], faults=faults)

    def _as_table(self, rows_by_campaign: dict[str, pd.DataFrame]) -> pa.Table:
        frames = [
            with_ids(
                rows.assign(campaign_id=campaign),
                treated_name=f"treated:{self.round_id}:{campaign}",
                control_name=f"control:{self.round_id}:{self.layout.comparisons[campaign].control_test}",
            )
            for campaign, rows in rows_by_campaign.items()
        ]
        return pa.Table.from_pandas(
            pd.concat(frames), preserve_index=False
        ).replace_schema_metadata()


def _lacks_buyers(buyers: pd.DataFrame, sizes: Sizes) -> bool:
    """Whether all buyers are in one arm, which chance cannot explain."""
    if buyers["treated"].nunique() != 1:
        return False
    other_arm = sizes.control if buyers["treated"].iloc[0] else sizes.treated
    return len(buyers) * other_arm / (sizes.control + sizes.treated) >= _SURE_BUYERS
