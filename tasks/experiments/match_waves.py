"""The issued assignments that a campaign's results may belong to.

A wave is one test as one round issued it. The output `open_waves` lists those still looked at, with
a row for each stored part: its `campaign_id`, the round that `issued` it, its position (`part`) in
that round's `assigned_units`, and whether the campaign's latest matched results `followed` it.
"""

from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext
from liftloop.warehouse.store import Store

_NEWEST_WAVES = 3  # kept for each campaign, besides any that results followed when it last had some
_COLUMNS = ["campaign_id", "issued", "part", "followed"]


@dataclass(frozen=True)
class Wave:
    """One test as the round `issued` gave it out, with its parts of `assigned_units`."""

    issued: str
    parts: list[Artifact]


def open_waves(ctx: StageContext) -> pd.DataFrame:
    """Lists the waves still looked at, which are few however many rounds have passed."""
    frames = []
    carried = ctx.previous("open_waves")
    if carried is not None:
        frames.append(carried)
    just_issued = ctx.previous("assigned_parts")
    if just_issued is not None:
        issued, _ = ctx.history_parts("assigned_parts")[-1]
        frames.append(
            just_issued.assign(issued=issued, part=range(len(just_issued)), followed=False)
        )
    if not frames:
        return pd.DataFrame(columns=_COLUMNS)
    index = pd.concat(frames, ignore_index=True)
    rank_from_newest = index.groupby("campaign_id")["issued"].rank(method="dense", ascending=False)
    return index[(rank_from_newest <= _NEWEST_WAVES) | index["followed"]]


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
            own.append(Wave(issued=row.issued, parts=[]))
        own[-1].parts.append(parts_by_round[row.issued][row.part])
    return waves


def mark_followed(index: pd.DataFrame, followed: dict[str, list[str]]) -> pd.DataFrame:
    """Records which waves this round's results followed.

    Args:
        index: What `open_waves` gave.
        followed: By campaign, the rounds that issued those waves. A campaign with none keeps its
            earlier marks.
    """
    marks = []
    for row in index.itertuples():
        rounds = followed.get(row.campaign_id)
        marks.append(row.issued in rounds if rounds else row.followed)
    return index.assign(followed=marks)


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
