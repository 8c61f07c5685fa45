"""The one way that results are displayed."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from liftloop.cells import cell

_MAX_ROWS = 40  # of a longer table, only the start and the end are shown


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A frozen result that shows as a table in a terminal and a notebook.

    Subclasses are declared with `@dataclass(frozen=True, repr=False, eq=False)`. Those with more
    than one row to show override `to_pandas`.
    """

    def to_pandas(self) -> pd.DataFrame:
        """Gives the result as a frame.

        Returns:
            One row, with a column for each public field that holds a single value.
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values = {name: value for name, value in values.items() if not name.startswith("_")}
        scalars = {name: value for name, value in values.items() if np.isscalar(value)}
        return pd.DataFrame([scalars])

    def __repr__(self) -> str:
        frame = self.to_pandas()
        return str(frame.to_string(index=False, max_rows=_MAX_ROWS, float_format=cell))

    def _repr_html_(self) -> str:
        frame = self.to_pandas()
        return str(frame.to_html(index=False, max_rows=_MAX_ROWS, float_format=cell, border=0))
