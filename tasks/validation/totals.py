"""The facts that the rules need about rows which stand for many units."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Floats
from liftloop.schemas.columns import secondary_column
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.suites import LARGEST
from liftloop.tasks.validation.repeats import repeat_facts
from liftloop.tasks.validation.rows import without_columns

_MOST_UNITS = 1e12


def is_count(values: Floats) -> Flags:
    """Marks the numbers that could count units."""
    return np.asarray((values >= 0) & (values <= _MOST_UNITS) & (values == np.round(values)))


def earlier_copies(rows: pa.Table) -> NDArray[np.int32]:
    """How many equal rows come before each. Undated rows may be days that came out alike."""
    if "date" not in rows.column_names:
        return np.zeros(len(rows), np.int32)
    return repeat_facts(without_columns(rows, ["unit_id"]), ["date"])["earlier_copies"]


def total_facts(section: Experiments, rows: pa.Table) -> dict[str, Any]:
    """The columns, by name, that the rules on totals need beside the rows' own."""
    count = rows["count"].to_numpy()
    outcome = rows["outcome"].to_numpy()
    wrong = [(section.count, count, ~is_count(count))]
    if section.outcome_sd:
        sd = rows["outcome_sd"].to_numpy()
        wrong.append((section.outcome, outcome, (count == 0) & (np.abs(outcome) > 0)))
        wrong.append((section.outcome_sd, sd, (count > 1) & ~((sd >= 0) & (sd <= LARGEST))))
    else:
        columns = {name: secondary_column(name) for name in section.further_outcomes}
        for name, column in {section.outcome: "outcome", **columns}.items():
            values = rows[column].to_numpy()
            is_converters = is_count(values) & (values <= count)
            wrong.append((name, values, ~is_converters & ~np.isnan(values)))

    problems = np.full(len(rows), None)
    for name, values, is_wrong in reversed(wrong):  # so that the first of a row's is kept
        for row in np.flatnonzero(is_wrong):
            problems[row] = f"{name} is {_shown(values[row])}"
            if name != section.count:
                problems[row] += f" and {section.count} is {_shown(count[row])}"
    return {
        "impossible_total": pa.array(problems, pa.string()),
        "earlier_copies": earlier_copies(rows),
    }


def _shown(value: float) -> str:
    return "empty" if pd.isna(value) else f"{value:.12g}"
