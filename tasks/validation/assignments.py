"""What validation does differently for rows of `[experiments]` that only say who was assigned.

Their clean rows are `assignment_rows`. These keep their `date` and `time`, their place in the
files, and their `test` and `arm` as `arms.py` explains those.
"""

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.arrays import Flags
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.experiment_facts import RowRoles
from liftloop.tasks.validation.repeats import shares_hash
from liftloop.tasks.validation.rows import is_readable, with_column, without_columns


def assignment_facts(section: Experiments, rows: pa.Table, roles: RowRoles) -> dict[str, Flags]:
    """The columns, by name, that the rules on assignments need beside `experiment_facts`."""
    keys = rows["unit_hash"].to_numpy() + roles.test_numbers()
    compared = np.flatnonzero(
        shares_hash(keys) & is_readable(rows) & roles.are("treated", "control")
    )
    if section.date:
        compared = compared[np.argsort(rows["time"].to_numpy()[compared], kind="stable")]
    is_later = np.zeros(len(rows), bool)
    is_later[compared] = pd.Series(keys[compared]).duplicated()
    return {"is_later_assignment": is_later}


def clean_assignments(rows: pa.Table, roles: RowRoles) -> pa.Table:
    """The rows with the columns of `assignment_rows`, but for their campaign and `treated`."""
    rows = without_columns(rows, ["problem", "campaign_id"])
    rows = with_column(rows, "test", roles.text(lambda role: role.test))
    rows = with_column(rows, "arm", roles.text(lambda role: role.arm))
    return with_column(rows, "file", rows["file"].cast(pa.string()))
