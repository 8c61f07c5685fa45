"""Makes `counted_rows`: rows of tests that each stand for `count` units with equal outcomes.

They have the columns of `experiment_rows` that a readout needs, and give the readout that their
units would. A row of several units has a made-up `unit_id`, which is the same in each campaign
that shares its arm.
"""

import numpy as np
import pandas as pd

from liftloop.errors import DataError
from liftloop.schemas.columns import SPAN_COLUMNS, secondary_column
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.sizes import Sizes

_CELL_COLUMNS = ("treated", "stratum", "probability", *SPAN_COLUMNS)


def from_totals(section: Experiments, totals: pd.DataFrame) -> pd.DataFrame:
    """Adds up a campaign's totals where they have one design, and splits those into like units."""
    design = [name for name in _CELL_COLUMNS if name in totals]
    pieces = []
    for values, cell in totals.groupby(design):
        units = _with_spread(cell) if section.outcome_sd else _converters(cell)
        pieces.append(units.assign(**dict(zip(design, values, strict=True))))
    return pd.concat(pieces, ignore_index=True)


def _with_spread(totals: pd.DataFrame) -> pd.DataFrame:
    """Two halves that have the mean and the variance of all units, that between rows included."""
    count = totals["count"]
    units = count.sum()
    mean = totals["outcome"].sum() / units
    within = ((count - 1) * totals["outcome_sd"] ** 2).where(count > 1).sum()
    between = (count * (totals["outcome"] / count - mean) ** 2).sum()
    distance = np.sqrt((within + between) / units)
    return pd.DataFrame({"count": units / 2, "outcome": [mean - distance, mean + distance]})


def _converters(totals: pd.DataFrame) -> pd.DataFrame:
    """Lines the units up, and lets the first of them be the converters of each outcome.

    Outcomes are read out one at a time, so it does not matter how they overlap.
    """
    if len(totals) > 1 and totals[_outcome_columns(totals)].isna().any(axis=None):
        return pd.concat([_converters(totals.iloc[[row]]) for row in range(len(totals))])
    converters = totals[_outcome_columns(totals)].sum(skipna=False)
    ends = np.unique([0.0, *converters.dropna(), totals["count"].sum()])
    flags = {
        name: np.nan if np.isnan(total) else (ends[1:] <= total).astype(float)
        for name, total in converters.items()
    }
    return pd.DataFrame({"count": np.diff(ends), **flags})


def with_non_buyers(
    section: Experiments, buyers: pd.DataFrame, sizes: Sizes, place: str
) -> pd.DataFrame:
    """A campaign's buyers, and a row of zeros for the rest of each arm.

    Raises:
        DataError: An arm has more buyers than units. `place` names the campaign and the round.
    """
    assert section.sizes is not None
    outcomes = _outcome_columns(buyers)
    rest = []
    for treated, size in ((False, sizes.control), (True, sizes.treated)):
        bought = int((buyers["treated"] == treated).sum())
        if bought > size:
            raise DataError(
                f"The {'treated' if treated else 'control'} arm of {place} has {bought:,} buyers, "
                f"but {section.sizes.path or 'the query of sizes'} gives it {size:,} units in "
                f"{section.sizes.count!r}. Count all its units there, buyers included, and spell "
                "arms and campaigns as the buyers' rows do."
            )
        rest.append({"treated": treated, "count": size - bought, **dict.fromkeys(outcomes, 0.0)})
    bought_rows = buyers[["unit_id", "treated", *outcomes]].assign(count=1.0)
    rows = pd.concat([bought_rows, pd.DataFrame(rest)], ignore_index=True)
    return rows[rows["count"] > 0]


def with_ids(rows: pd.DataFrame, *, treated_name: str, control_name: str) -> pd.DataFrame:
    """Gives each row without a `unit_id` one: the name of its arm, and its number there."""
    ids = rows.get("unit_id", pd.Series(None, rows.index, "str"))
    treated = rows["treated"][ids.isna()]
    numbers = treated.groupby(treated).cumcount().astype("str")
    names = treated.map({True: treated_name, False: control_name}).astype("str")
    return rows.assign(unit_id=ids.fillna(names + ":" + numbers))


def _outcome_columns(rows: pd.DataFrame) -> list[str]:
    return ["outcome", *(name for name in rows if name.startswith(secondary_column("")))]
