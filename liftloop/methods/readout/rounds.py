"""One round of many experiments, reduced to the summaries that the pools take."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from liftloop.methods.pool_history import RoundEstimates
from liftloop.methods.readout.campaign_rows import CampaignRows, split_by_campaign
from liftloop.methods.readout.series import Estimand, Method, Predictor, measure
from liftloop.schemas.statuses import Status

METHODS: tuple[Method, ...] = ("difference", "adjusted")


class Key(NamedTuple):
    """What one pool estimates. The fields' names are those of stored columns."""

    outcome: str
    estimand: Estimand
    method: Method


class Metric(NamedTuple):
    """A thing to read out, and the stored columns that it is made from.

    Attributes:
        outcome: The user's name for it.
        estimand: What is estimated.
        column: The column of the outcome, or of a ratio's numerator.
        other: The column of a ratio's denominator, or of who was exposed.
        winsorize: Cap the outcome at this quantile of its positive values.
    """

    outcome: str
    estimand: Estimand = "mean"
    column: str = "outcome"
    other: str | None = None
    winsorize: float | None = None

    @property
    def columns(self) -> list[str]:
        """The columns in which a row needs a value."""
        return [self.column, self.other] if self.other else [self.column]

    @property
    def has_stored_predictions(self) -> bool:
        """Whether it is of the uncapped main outcome, which the columns mu0 and mu1 predict."""
        return self.column == "outcome" and self.winsorize is None

    def key(self, method: Method) -> Key:
        """Its pool for one method."""
        return Key(outcome=self.outcome, estimand=self.estimand, method=method)


class Unreadable(NamedTuple):
    """A readout that a campaign's rows did not allow, and the reason."""

    key: Key
    campaign: str
    status: Status


class RowUsage(NamedTuple):
    """How many of a campaign's rows its design could use, and the status of that design."""

    campaign: str
    used: int
    left_out: int
    status: Status


@dataclass
class RoundSummary:
    """What some campaigns' rows of one round add.

    Attributes:
        batches: The estimates for each pool.
        unreadable: The readouts that could not be made.
        usage: An entry for each campaign.
    """

    batches: dict[Key, list[RoundEstimates]] = field(default_factory=lambda: defaultdict(list))
    unreadable: list[Unreadable] = field(default_factory=list)
    usage: list[RowUsage] = field(default_factory=list)


def summarise(
    rows: pd.DataFrame, metrics: Sequence[Metric], mismatched: Collection[str] = ()
) -> RoundSummary:
    """Measures every metric of every campaign, by both methods.

    Args:
        rows: Stored rows of whole campaigns, sorted by campaign_id. The columns mu0 and mu1, if
            there, predict the main outcome out of fold.
        metrics: What to measure.
        mismatched: The campaigns that are known to have lost units from one arm.
    """
    summary = RoundSummary()
    for all_rows in split_by_campaign(rows, mismatched):
        design = all_rows.design
        usage = RowUsage(
            campaign=all_rows.campaign,
            used=design.units,
            left_out=design.left_out,
            status=design.status,
        )
        summary.usage.append(usage)
        for metric in metrics:
            _add_metric(summary, all_rows, metric)
    return summary


def _add_metric(summary: RoundSummary, all_rows: CampaignRows, metric: Metric) -> None:
    """Adds to the summary one campaign's estimates of a metric, or the reason that it has none."""
    rows = all_rows.without_missing(metric.columns)
    if rows.design.status != "ok":
        summary.unreadable += [
            Unreadable(key=metric.key(method), campaign=rows.campaign, status=rows.design.status)
            for method in METHODS
        ]
        return
    outcome = rows.column(metric.column)
    other = rows.column(metric.other) if metric.other else None
    for method in METHODS:
        measurement = measure(
            rows.design,
            metric.estimand,
            outcome,
            method=method,
            other=other,
            predict=_predictor(rows, metric, method),
            winsorize=metric.winsorize,
            ratio_surprise=all_rows.ratio_surprise,
        )
        batch = rows.for_pool(measurement.contrasts, measurement.totals, measurement.following)
        summary.batches[metric.key(method)].append(batch)


def _predictor(rows: CampaignRows, metric: Metric, method: Method) -> Predictor | None:
    if method == "difference":
        return None
    return rows.stored_predictions if metric.has_stored_predictions else rows.linear_predictions
