"""Compares a test's arms within days, where the share treated changed from day to day."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.ramps import cluster_day_groups, day_groups
from liftloop.schemas.checks import Check
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.validation.rows import with_column


def with_day_strata(
    section: Experiments,
    rows: pa.Table,
    days: NDArray[np.datetime64],
    only: Collection[str] | None = None,
) -> tuple[pa.Table, list[Check]]:
    """Adds the day to the `stratum` of each campaign whose share treated depends on it.

    A column of probabilities already describes such a change, and a cluster goes by its first day.

    Args:
        section: The config of the source.
        rows: Those of whole campaigns, sorted by campaign.
        days: The day on which each row's unit was assigned.
        only: The campaigns to look at, if not all.

    Returns:
        The rows, and a check that says so for each campaign that changed.
    """
    if isinstance(section.probability, str):
        return rows, []
    treated = rows["treated"].to_numpy()
    stratum = rows["stratum"] if section.stratum else pa.chunked_array([pa.repeat("", len(rows))])
    count = rows["count"].to_numpy() if section.count else np.ones(len(rows))
    strata = []
    checks = []
    start = 0
    for entry in pc.value_counts(rows["campaign_id"]).to_pylist():
        own = slice(start, start + entry["counts"])
        start = own.stop
        strata.append(stratum[own])
        if only is not None and entry["values"] not in only:
            continue
        within = strata[-1].to_pandas() if section.stratum else None
        if section.cluster:
            groups = cluster_day_groups(
                days[own], treated[own], within, rows["cluster"][own].to_pandas()
            )
        else:
            groups = day_groups(days[own], treated[own], within, count=count[own])
        if groups is None:
            continue
        names = pa.array(groups).cast(pa.string())
        strata[-1] = pc.binary_join_element_wise(strata[-1], names, " " if section.stratum else "")
        units = pd.DataFrame({"treated": count[own] * treated[own], "all": count[own]})
        by_group = units.groupby(groups).sum()
        shares = by_group["treated"] / by_group["all"]
        detail = (
            f"the share treated went from {shares.min():.0%} on {shares.idxmin():%Y-%m-%d} to "
            f"{shares.max():.0%} on {shares.idxmax():%Y-%m-%d}, so arms are compared within days"
        )
        checks.append(Check(entry["values"], "share_by_day", passed=True, detail=detail))
    if not checks:
        return rows, []
    chunks = [chunk for column in strata for chunk in column.chunks]
    return with_column(rows, "stratum", pa.chunked_array(chunks)), checks
