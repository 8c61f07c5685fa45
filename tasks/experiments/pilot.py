"""The pilot: a bounded random sample of all past experiment rows, carried from round to round."""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.methods.seeds import hash_ids


def draw(table: pa.Table, seed: int, budget: int) -> pd.DataFrame:
    """The rows of whole campaigns that could enter the pilot, each with a random key and its chance of treatment."""
    design = table.select(
        [name for name in table.column_names if name in ("campaign_id", "stratum", "treated")]
    )
    cells = design.to_pandas()
    chance = cells.groupby([name for name in cells if name != "treated"], dropna=False)[
        "treated"
    ].transform("mean")
    if "probability" in table.column_names:
        chance = table["probability"].to_pandas().fillna(chance)
    probability = chance.to_numpy(np.float64)
    keys = (hash_ids(table["unit_id"], seed) >> np.uint64(1)).astype(np.int64)
    usable = np.flatnonzero((probability > 0) & (probability < 1))
    rows = usable[_lowest(pd.factorize(cells["campaign_id"])[0][usable], keys[usable], budget)]
    names = [
        "campaign_id",
        "treated",
        "outcome",
        *(name for name in table.column_names if name.startswith("x.")),
    ]
    frame = table.select(names).take(rows).to_pandas()
    # The pilot is stored again every round, and covariates only need enough digits to fall in the right bin.
    numeric = [name for name in names[3:] if frame[name].dtype.kind == "f"]
    frame[numeric] = frame[numeric].clip(-1e38, 1e38).astype(np.float32)
    return frame.assign(probability=probability[rows], key=keys[rows])


def merge(old: pd.DataFrame | None, new: pd.DataFrame, budget: int) -> pd.DataFrame:
    """Both samples as one, within the budget. A covariate that has changed between text and number starts afresh."""
    if old is not None:
        alike = [
            name
            for name in new
            if name in old and (old[name].dtype.kind == "f") == (new[name].dtype.kind == "f")
        ]
        new = pd.concat([old[alike], new], ignore_index=True)[new.columns]
    rows = _lowest(pd.factorize(new["campaign_id"], sort=True)[0], new["key"].to_numpy(), budget)
    return new.take(rows).reset_index(drop=True)


def _lowest(campaign: NDArray[np.intp], keys: NDArray[np.int64], budget: int) -> NDArray[np.intp]:
    """The rows with each campaign's lowest keys, in order. Small campaigns keep all; the rest get equal numbers."""
    sizes = np.bincount(campaign)
    ascending = np.sort(sizes)
    even = (budget - (np.cumsum(ascending) - ascending)) // np.arange(len(sizes), 0, -1)
    cap = even[np.argmax(even < ascending)] if (even < ascending).any() else budget
    groups = np.split(np.argsort(campaign, kind="stable"), np.cumsum(sizes)[:-1])
    kept = [
        rows[np.argpartition(keys[rows], cap)[:cap]] if len(rows) > cap else rows for rows in groups
    ]
    return np.concatenate([rows[np.argsort(keys[rows], kind="stable")] for rows in kept])


def spread(pilot: pd.DataFrame) -> pd.DataFrame:
    """Each campaign's holdout mean and the outcome's standard deviation in each arm, for `liftloop power`."""
    codes, campaigns = pd.factorize(pilot["campaign_id"])
    treated, outcome = pilot["treated"].to_numpy(), pilot["outcome"].to_numpy()
    cell, cells = 2 * codes + treated, 2 * len(campaigns)
    weight = 1 / np.where(treated, pilot["probability"], 1 - pilot["probability"])
    counts, totals = (
        np.bincount(cell, minlength=cells),
        np.maximum(np.bincount(cell, weight, cells), 1e-300),
    )
    means = np.bincount(cell, weight * outcome, cells) / totals
    squares = np.bincount(cell, weight * (outcome - means[cell]) ** 2, cells) / totals
    sd = np.sqrt(squares * counts / np.maximum(counts - 1, 1))
    columns = {
        "rows": counts[0::2] + counts[1::2],
        "baseline": means[0::2],
        "sd": sd[0::2],
        "treated_sd": sd[1::2],
    }
    return pd.DataFrame({"campaign_id": campaigns, **columns})[np.minimum(sd[0::2], sd[1::2]) > 0]
