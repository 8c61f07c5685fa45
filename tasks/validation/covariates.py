"""The `covariates` stage: empties those that give the outcome away, in tests and in logs."""

from functools import partial

import pandas as pd
import pyarrow as pa

from liftloop.methods.leaks import how_it_leaks, may_decide_arms
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_column
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.shared.faults import Fault, write_faults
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
    faults = []
    for source, output in _OUTPUT_BY_SOURCE.items():
        names = _own_covariates(ctx, source)
        parts = ctx.parts(output) if names else []
        found = _find_leaks(ctx.store, parts[0], names) if parts else {}
        if earlier is not None:
            known = earlier[(earlier["source"] == source) & earlier["covariate"].isin(names)]
            found |= dict(zip(known["covariate"], known["how"], strict=True))
        leaks += [(source, name, how) for name, how in found.items()]
        if not (found and parts):
            continue
        leaking = {name: names[name] for name in found}
        if source == "experiments":
            for part_faults in ctx.map(partial(_find_doubts, ctx.store, leaking), parts):
                faults += part_faults
        emptied = ctx.map(partial(_emptied, ctx.store, list(leaking.values())), parts)
        ctx.write_parts(output, emptied)
    write_faults(ctx, "covariate_faults", faults)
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


def _find_doubts(store: Store, leaking: dict[str, str], part: Artifact) -> list[Fault]:
    """The tests of a part in which a covariate that seems to leak may be part of the design."""
    faults = []
    for campaign, rows in store.get(part).to_pandas().groupby("campaign_id", sort=False):
        outcome, treated = rows["outcome"].to_numpy(), rows["treated"].to_numpy()
        for name, column in leaking.items():
            if column in rows and may_decide_arms(rows[column], outcome, treated):
                detail = f"{name!r} gives the outcome away, but the share treated differs by it"
                faults.append(Fault(campaign, "adjustment_in_doubt", "adjustment_agrees", detail))
    return faults


def _emptied(store: Store, columns: list[str], part: Artifact) -> Artifact:
    rows = store.get(part)
    for column in set(columns).intersection(rows.column_names):
        blank = pa.scalar("" if column == "stratum" else None, rows[column].type)
        rows = with_column(rows, column, pa.repeat(blank, len(rows)))
    return store.put(rows)
