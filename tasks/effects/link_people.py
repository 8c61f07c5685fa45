"""Compares the covariates of a round's test rows with those of its logs."""

from functools import partial

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.observational.people import Bins, count_bins
from liftloop.schemas.columns import covariate_column, covariate_name
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.effects.experiment_parts import running_parts
from liftloop.tasks.effects.link_units import live_rows
from liftloop.tasks.effects.log_parts import exposure_matrix
from liftloop.tasks.engine.stage import StageContext
from liftloop.warehouse.store import Store


def compare_people(ctx: StageContext, campaigns: pd.Index) -> pd.DataFrame:
    """Says by campaign whether its test is `unlike_all` units of the logs, and `unlike_exposed`.

    `covariate` names the one that differs most. A campaign that cannot be compared has no row.
    """
    experiments, observations = ctx.config.experiments, ctx.config.observations
    assert observations is not None
    of_tests = experiments.covariates if experiments else []
    # Those made from events are of other dates in a test than in the logs.
    of_events = ctx.config.events.past_covariates if ctx.config.events else []
    names = [name for name in observations.covariates if name in of_tests and name not in of_events]
    test_parts = running_parts(ctx)
    log_parts = ctx.parts("observation_rows")
    rows = []
    if names and test_parts:
        # The logs are divided by a hash, so any part of them is a fair sample.
        sample = ctx.store.get(log_parts[0], [covariate_column(name) for name in names])
        bins = Bins.fit(sample.to_pandas())
        tests: dict[str, Floats] = {}
        for counted in ctx.map(partial(_count_tests, ctx.store, bins), test_parts):
            for name, counts in counted.items():
                if name in campaigns:
                    tests[name] = tests.get(name, 0) + counts
        columns = campaigns.get_indexer(list(tests)).tolist()
        count_logs = partial(_count_logs, ctx.store, bins, len(campaigns), columns)
        everyone, *exposed = sum(ctx.map(count_logs, log_parts), np.zeros(()))
        for (name, (tested, reached)), seen in zip(tests.items(), exposed, strict=True):
            if seen.any():
                from_all = bins.most_unlike(tested, everyone)
                from_exposed = bins.most_unlike(reached if reached.any() else tested, seen)
                covariate = from_all and covariate_name(from_all)
                rows.append((name, bool(from_all), bool(from_exposed), covariate))
    frame = pd.DataFrame(rows, columns=["campaign_id", "unlike_all", "unlike_exposed", "covariate"])
    types = {"campaign_id": "str", "unlike_all": float, "unlike_exposed": float, "covariate": "str"}
    return frame.astype(types).set_index("campaign_id")


def _count_tests(store: Store, bins: Bins, part: Artifact) -> dict[str, Floats]:
    """By campaign, the bins' counts of all units and of those known to be exposed."""
    counts = {}
    for campaign, rows in live_rows(store.get(part)):
        codes = bins.codes(rows.select(bins.names).to_pandas())
        exposed = np.zeros(len(rows), bool)
        if "exposed" in rows.column_names:
            exposed = rows["exposed"].fill_null(False).to_numpy().astype(bool)
        counts[campaign] = np.array([count_bins(codes), count_bins(codes[:, exposed])])
    return counts


def _count_logs(
    store: Store, bins: Bins, campaign_count: int, columns: list[int], part: Artifact
) -> Floats:
    """The bins' counts of all units, and then of those who saw each of some campaigns."""
    rows = store.get(part, [*bins.names, "exposures"])
    codes = bins.codes(rows.select(bins.names).to_pandas())
    seen = exposure_matrix(rows, campaign_count)[:, columns].tocsc()
    groups = np.split(seen.indices, seen.indptr[1:])[:-1]
    return np.array([count_bins(codes), *(count_bins(codes[:, group]) for group in groups)])
