"""Measures, in one round, the series that turn effects per row into effects per week.

They are pooled over rounds as the effects are, so that each total has the same weights.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.pool_history import RoundEstimates
from liftloop.methods.readout.campaign_rows import CampaignRows, split_by_campaign
from liftloop.methods.readout.contrasts import BASELINE, EFFECT, Contrasts, Predicted, contrast
from liftloop.methods.readout.rounds import METHODS, Metric, RoundSummary


class Series(IntEnum):
    """The positions of the series, all of which are means per assigned row.

    A row is *dosed* if it is treated or, for the estimand `exposed`, if it is exposed.
    """

    OUTCOME = 0  # the effect on the outcome
    DOSED = 1  # the effect on being dosed
    WEEKS = 2  # on the weeks of the dosed
    DAYS = 3  # on their days
    REACHED_WEEKS = 4  # on their weeks times their reach
    DAYS_GAP = 5  # on the days of all, which is zero in a fair test
    BASELINE = 6  # what the dosed have without the campaign, in live rows
    BASELINE_DAYS = 7  # the days of those rows
    BASELINE_WEEKS = 8  # their weeks


def summarise_spans(rows: pd.DataFrame, metrics: Sequence[Metric]) -> RoundSummary:
    """Measures the series of each campaign, for the estimands `mean` and `exposed`.

    Args:
        rows: As `readout.rounds.summarise` takes them, with `weeks`, `days` and `reach`.
        metrics: What is read out.
    """
    summary = RoundSummary()
    for all_rows in split_by_campaign(rows):
        for metric in metrics:
            if metric.estimand not in ("mean", "exposed"):
                continue
            own = all_rows.without_missing(metric.columns)
            if own.design.status != "ok":
                continue
            for method in METHODS:
                predicted = _predictions(own, metric) if method == "adjusted" else None
                summary.batches[metric.key(method)].append(_measure(own, metric, predicted))
    return summary


def _predictions(rows: CampaignRows, metric: Metric) -> Predicted | None:
    outcome = rows.column(metric.column)
    if np.ptp(outcome) == 0:
        return None
    if metric.has_stored_predictions:
        return rows.stored_predictions(outcome)
    return rows.linear_predictions(outcome)


def _measure(rows: CampaignRows, metric: Metric, predicted: Predicted | None) -> RoundEstimates:
    design = rows.design
    outcome = rows.column(metric.column)
    weeks = rows.column("weeks")
    days = rows.column("days")
    dosed = rows.column(metric.other) if metric.other else design.treated.astype(float)
    reached_weeks = dosed * weeks * rows.column("reach")
    live = (weeks > 0).astype(float)

    measured = [(contrast(design, outcome, predicted), EFFECT)]
    for values in (dosed, dosed * weeks, dosed * days, reached_weeks, days):
        measured.append((contrast(design, values), EFFECT))
    if metric.other:  # the baseline of the exposed is what treatment takes from the unexposed
        for values in (outcome * (dosed - 1), dosed * days, dosed * weeks):
            measured.append((contrast(design, live * values), EFFECT))
    else:
        measured.append((contrast(design, live * outcome, _times(predicted, live)), BASELINE))
        for values in (live * days, weeks):
            # A baseline that rests on predictions is that of all rows, and so must its time be.
            known = None if predicted is None else Predicted(control=values, treated=values)
            measured.append((contrast(design, values, known), BASELINE))

    series = Contrasts(
        design=design,
        estimate=np.array([part.estimate[position] for part, position in measured]),
        influence=np.array([part.influence[position] for part, position in measured]),
    )
    return rows.for_pool(
        series, {"unit_weeks": design.of_all_units(reached_weeks)[design.treated].sum()}
    )


def _times(predicted: Predicted | None, factor: Floats) -> Predicted | None:
    if predicted is None:
        return None
    return Predicted(control=predicted.control * factor, treated=predicted.treated * factor)
