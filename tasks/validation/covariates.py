"""The `covariates` stage: empties those that give the outcome away, in tests and in logs."""

from functools import partial

import pandas as pd
import pyarrow as pa

from liftloop.methods.leaks import how_it_leaks
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_column
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.validation.rows import with_column
from liftloop.warehouse.store import Store

_OUTPUT_BY_SOURCE = {"experiments": "experiment_rows", "observations": "observation_rows"}
_MOST_ROWS = 50_000  # that are looked at in a round
_COLUMNS = ["source", "covariate", "how"]


def _reason_to_skip(config: Config) -> str | None:
    return (
        None if config.experiments or config.observations else "no [observations] or [experiments]"
    )


@stage("covariates", version=1, skip=_reason_to_skip)
def covariates(ctx: StageContext) -> None:
    """Rewrites the rows without such covariates, and carries `leaks`, which lists those so far.

    One that was caught stays so, as a later round may have too few rows to show it.
    """
    earlier = ctx.previous("leaks")
    leaks = []
    for source, output in _OUTPUT_BY_SOURCE.items():
        names = _own_covariates(ctx, source)
        parts = ctx.parts(output) if names else []
        found = _find_leaks(ctx.store, parts[0], names) if parts else {}
        if earlier is not None:
            known = earlier[(earlier["source"] == source) & earlier["covariate"].isin(names)]
            found |= dict(zip(known["covariate"], known["how"], strict=True))
        leaks += [(source, name, how) for name, how in found.items()]
        if found and parts:
            ctx.write_parts(
                output,
                ctx.map(partial(_emptied, ctx.store, [names[name] for name in found]), parts),
            )
    if leaks:
        ctx.write("leaks", pd.DataFrame(leaks, columns=_COLUMNS))
    ctx.write_checks(
        Check(
            None,
            "covariate_is_baseline",
            passed=False,
            detail=f"{name!r} in [{source}] was measured after treatment, and is not used: {how}",
        )
        for source, name, how in leaks
    )


def _own_covariates(ctx: StageContext, source: str) -> dict[str, str]:
    """By name, the columns of a source's stratum and covariates, less those made from the past."""
    section = getattr(ctx.config, source)
    made = ctx.config.events.past_covariates if ctx.config.events else []
    if section is None:
        return {}
    columns = {name: covariate_column(name) for name in section.covariates if name not in made}
    if stratum := getattr(section, "stratum", None):
        columns[stratum] = "stratum"
    return columns


def _find_leaks(store: Store, part: Artifact, names: dict[str, str]) -> dict[str, str]:
    """By name, how each covariate that leaks in one part does."""
    rows = store.get(part)
    names = {name: column for name, column in names.items() if column in rows.column_names}
    rows = rows.select(["outcome", *names.values()])
    rows = rows.take(pa.array(range(0, len(rows), 1 + len(rows) // _MOST_ROWS))).to_pandas()
    outcome = rows["outcome"].to_numpy()
    found = {name: how_it_leaks(rows[column], outcome) for name, column in names.items()}
    return {name: how for name, how in found.items() if how}


def _emptied(store: Store, columns: list[str], part: Artifact) -> Artifact:
    rows = store.get(part)
    for column in set(columns).intersection(rows.column_names):
        blank = pa.scalar("" if column == "stratum" else None, rows[column].type)
        rows = with_column(rows, column, pa.repeat(blank, len(rows)))
    return store.put(rows)
