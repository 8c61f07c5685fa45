"""Adds up a unit's rows of a round, for `repeated_rows = "sum"`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.columns import covariate_columns, secondary_column
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.arms import Role
from liftloop.tasks.validation.repeats import number_distinct_rows
from liftloop.tasks.validation.rows import columns_starting_with, with_column

# By column, how a unit's cells become one. Any other column keeps that of the earliest row.
_COMBINED_BY = {
    "outcome": "sum",
    "cost": "sum",
    "response": "sum",
    "purchase": "any",
    "exposed": "any",
    "weeks": "max",
    "days": "max",
}
_UNKNOWN_IF_ANY_IS = pc.ScalarAggregateOptions(skip_nulls=False)


class Summed(NamedTuple):
    """A row for each unit and arm, and the covariate columns that differ between a unit's rows."""

    rows: pa.Table
    varying_covariates: frozenset[str]


def sum_by_unit(section: Experiments, rows: pa.Table, roles: Sequence[Role]) -> Summed:
    """Makes one row of all those that a unit has in one arm of a test.

    Args:
        section: The config of the source.
        rows: Clean rows, among which are all those of their units.
        roles: What the positions in their column `role` stand for.
    """
    if section.date:
        rows = rows.sort_by("date")  # stable, so the files' order settles ties
    if section.purchase:
        has_outcome = pc.greater(rows["outcome"], 0)
        rows = with_column(rows, "purchase", pc.coalesce(rows["purchase"], has_outcome))
    if section.count_rows_as:
        # Where non-buyers have rows too, such a row is no order.
        is_order = (rows["outcome"].to_numpy() != 0) | bool(section.sizes)
        rows = with_column(rows, secondary_column(section.count_rows_as), is_order.astype(float))

    arms = pa.array([f"{role.test}\0{role.arm}" for role in roles]).take(rows["role"])
    unit = number_distinct_rows(pa.table({"arm": arms, "unit_id": rows["unit_id"]}))
    combined = [(name, how) for name, how in _COMBINED_BY.items() if name in rows.column_names]
    secondary = columns_starting_with(rows, secondary_column(""))
    covariates = covariate_columns(rows.column_names)
    aggregates = [
        *combined,
        *((name, "sum", _UNKNOWN_IF_ANY_IS) for name in secondary),
        *((name, "count_distinct") for name in covariates),
    ]
    by_unit = with_column(rows, "unit", unit).group_by("unit", use_threads=False)
    totals = by_unit.aggregate(aggregates).sort_by("unit")

    _, earliest = np.unique(unit, return_index=True)
    summed = rows.take(earliest)
    for name, how in [*combined, *((name, "sum") for name in secondary)]:
        summed = with_column(summed, name, totals[f"{name}_{how}"])
    varying = [
        name for name in covariates if (totals[f"{name}_count_distinct"].to_numpy() > 1).any()
    ]
    return Summed(rows=summed, varying_covariates=frozenset(varying))
