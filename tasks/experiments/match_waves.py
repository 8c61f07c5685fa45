"""The issued assignments that a campaign's results may belong to.

A wave is one test as one round issued it. The output `open_waves` lists those still looked at, with
a row for each stored part: its `campaign_id`, the round that `issued` it, its position (`part`) in
that round's `assigned_units`, whether the campaign's latest matched results `followed` it, the
`weeks` that its plan gave it, and the number of the week in which its results `started`, if any.
"""

import math
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.running import planned_weeks
from liftloop.warehouse.store import Store

_NEWEST_WAVES = 3  # kept for each campaign, besides any that results followed when it last had some
_COLUMNS = ["campaign_id", "issued", "part", "followed", "weeks", "started"]


@dataclass(frozen=True)
class Wave:
    """One test as a round gave it out.

    Attributes:
        issued: That round.
        parts: Its parts of `assigned_units`.
        weeks: How long its plan has it run.
        age: The weeks since its first results. 0 if it has had none before this round.
    """

    issued: str
    parts: list[Artifact]
    weeks: int
    age: int


def open_waves(ctx: StageContext, window_weeks: int) -> pd.DataFrame:
    """Lists the waves still looked at, which are few however many rounds have passed.

    One that has started stays while it runs, and for `window_weeks` from its start.
    """
    frames = []
    carried = ctx.previous("open_waves")
    if carried is not None:
        frames.append(carried)
    just_issued = ctx.previous("assigned_parts")
    if just_issued is not None:
        issued, _ = ctx.history_parts("assigned_parts")[-1]
        (plan,) = ctx.previous_parts("plans")
        new_waves = just_issued.assign(
            issued=issued,
            part=range(len(just_issued)),
            followed=False,
            weeks=just_issued["campaign_id"].map(planned_weeks(ctx, plan)),
            started=math.nan,
        )
        frames.append(new_waves)
    if not frames:
        return pd.DataFrame(columns=_COLUMNS)
    index = pd.concat(frames, ignore_index=True)
    rank_from_newest = index.groupby("campaign_id")["issued"].rank(method="dense", ascending=False)
    is_open = week_number(ctx.round_id) < index["started"] + index["weeks"].clip(window_weeks)
    return index[(rank_from_newest <= _NEWEST_WAVES) | index["followed"] | is_open]


def waves_by_campaign(ctx: StageContext, index: pd.DataFrame) -> dict[str, list[Wave]]:
    """Each campaign's waves in the `index` from `open_waves`, newest first. Nothing is loaded."""
    parts_by_round: dict[str, list[Artifact]] = {}
    for round_id, part in ctx.history_parts("assigned_units"):
        parts_by_round.setdefault(round_id, []).append(part)
    waves: dict[str, list[Wave]] = {}
    newest_first = index.sort_values(["issued", "part"], ascending=[False, True])
    for row in newest_first.itertuples():
        own = waves.setdefault(row.campaign_id, [])
        if not own or own[-1].issued != row.issued:
            age = 0 if math.isnan(row.started) else week_number(ctx.round_id) - int(row.started)
            own.append(Wave(issued=row.issued, parts=[], weeks=int(row.weeks), age=age))
        own[-1].parts.append(parts_by_round[row.issued][row.part])
    return waves


def mark_followed(
    index: pd.DataFrame, followed: dict[str, list[str]], round_id: str, whole_windows: bool
) -> pd.DataFrame:
    """Records which waves this round's results followed, and so which have started.

    Args:
        index: What `open_waves` gave.
        followed: By campaign, the rounds that issued those waves. A campaign with none keeps its
            earlier marks.
        round_id: The round of the results.
        whole_windows: Whether results come as their windows close, so that a wave started in the
            week after its issue.
    """
    marks = []
    for row in index.itertuples():
        rounds = followed.get(row.campaign_id)
        marks.append(row.issued in rounds if rounds else row.followed)
    starts_now = index["started"].isna() & pd.Series(marks, index.index)
    start = index["issued"].map(week_number) + 1 if whole_windows else week_number(round_id)
    started = index["started"].mask(starts_now, start)
    return index.assign(followed=marks, started=started)


def load_units(store: Store, wave: Wave, results_schema: pa.Schema) -> pa.Table:
    """Loads a wave's units, with those covariates that the results have, in the same types.

    A stratum's name gains the round, as in "2026-W01/3", because each wave has its own tree.
    """
    units = pa.concat_tables([store.get(part) for part in wave.parts], promote_options="permissive")
    columns = {
        "treated": units["treated"],
        "probability": units["probability"],
        "subgroup": units["subgroup"],
        "unit_id": unit_ids(units),
        "stratum": pc.binary_join_element_wise(wave.issued, units["stratum"], "/"),
    }
    for name in covariate_columns(results_schema.names):
        columns[name] = _covariate_as(units, name, results_schema.field(name).type)
    return pa.table(columns)


def unit_ids(rows: pa.Table) -> pa.Array:
    """The rows' `unit_id`, in the one type in which assigned units and results are compared."""
    return rows["unit_id"].cast(pa.large_string()).combine_chunks()


def _covariate_as(units: pa.Table, name: str, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """A covariate in this type; all null if it is absent, or text on one side only."""
    wants_number = pa.types.is_floating(kind)
    if name in units.column_names and pa.types.is_floating(units[name].type) == wants_number:
        return units[name].cast(kind)
    return pa.nulls(units.num_rows, kind)
