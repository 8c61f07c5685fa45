"""One campaign's results, joined to the arms that were issued for it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.errors import ParameterError
from liftloop.methods.balance import covariate_balance, sample_ratio
from liftloop.methods.trees import stratified_effect
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.experiments.match_waves import Wave
from liftloop.warehouse.store import Store

_LINKED_Z = 4.0  # independent randomisations agree this well about 3 times in 100,000
_EXPECTED_WEEKS = (
    4  # for this long after a wave is issued, results that ignore it are worth a warning
)
_DESIGN = ("unit_id", "treated", "stratum", "probability")


@dataclass(frozen=True)
class Rules:
    """What the join depends on besides the rows.

    Attributes:
        shared_control: Whether every control row is given to every campaign, assigned to it or not.
        refused: The ids of units whose rows were quarantined. They came back, so they are never counted as zero.
    """

    round_id: str
    missing_outcome: str | None
    shared_control: bool
    refused: pa.Array


@dataclass
class Joined:
    """`rows` is None if the results follow no wave and stay as they are."""

    campaign: str
    rows: pa.Table | None = None
    followed: list[str] = field(default_factory=list)
    checks: list[tuple[str, str, bool, str]] = field(default_factory=list)
    subgroups: list[dict[str, Any]] = field(default_factory=list)

    def check(self, name: str, passed: bool, detail: str) -> None:
        self.checks.append((self.campaign, f"assignment_{name}", bool(passed), detail))


def join(store: Store, rules: Rules, campaign: str, results: pa.Table, waves: list[Wave]) -> Joined:
    """Give each result to the newest wave that holds its unit and that the results follow."""
    joined = Joined(campaign)
    ids, reported = _text(results["unit_id"]), results["treated"].to_numpy()
    unclaimed = np.ones(len(ids), bool)
    claimed: list[pa.Table] = []
    overlap = 0
    for wave in waves:
        if not unclaimed.any():
            break
        units = _load(store, wave, results.schema)
        for newer in claimed:
            units = units.filter(pc.invert(pc.is_in(units["unit_id"], newer["unit_id"])))
        row = pc.index_in(units["unit_id"], ids).fill_null(-1).to_numpy()
        back = row >= 0
        overlap = max(overlap, int(back.sum()))
        if _follows(
            units.select(_DESIGN[1:]).filter(back),
            reported[row[back]],
            len(ids),
            rules.shared_control,
        ):
            unclaimed[row[back]] = False
            claimed.append(units.append_column("row", pa.array(row)))
            joined.followed.append(wave.issued)

    if not claimed:
        if weeks_between(waves[0].issued, rules.round_id) <= _EXPECTED_WEEKS:
            seen = f"{overlap:,} of {len(ids):,} results are for units assigned in {waves[0].issued} or before"
            joined.check(
                "followed",
                False,
                seen + (", and their arms do not follow the list" if overlap else ""),
            )
        _check_comparable(joined, results)
        return joined

    units = pa.concat_tables(claimed)
    row, assigned = units["row"].to_numpy(), units["treated"].to_numpy()
    back = row >= 0
    joined.check(
        "followed",
        True,
        f"{back.sum():,} results matched to the list of {' and '.join(joined.followed)}",
    )
    crossed = back & (reported[row] != assigned)
    joined.check(
        "crossover",
        not crossed.any(),
        f"{(crossed & assigned).sum():,} treated units came back as holdouts and {(crossed & ~assigned).sum():,} "
        f"holdouts as treated{_examples(units['unit_id'], crossed)}",
    )
    stray = unclaimed & reported if rules.shared_control else unclaimed
    joined.check(
        "unassigned",
        not stray.any(),
        f"{stray.sum():,} results left out as never assigned{_examples(ids, stray)}",
    )
    used = back
    if rules.missing_outcome == "zero":
        used = back | ~pc.is_in(units["unit_id"], rules.refused).to_numpy()
    _check_returned(
        joined, units, back, used, rules.missing_outcome, "exposed" in results.column_names
    )

    # Among few lost units an uneven split shows far sooner than among the many that remain, and the other way round.
    lost = not used.all() and used.mean() > 0.5
    tested = ~used if lost else used
    ratio = sample_ratio(assigned[tested], units["probability"].to_numpy()[tested])
    joined.check(
        "sample_ratio",
        ratio.passed,
        f"among units {'without' if lost else 'with'} a result, {ratio.detail}",
    )

    units = units.filter(used).sort_by("unit_id")
    joined.rows = _rows(campaign, results, units)
    joined.subgroups = _subgroup_effects(campaign, joined.rows, units["subgroup"], ratio.passed)
    return joined


def _text(column: pa.ChunkedArray) -> pa.Array:
    return column.cast(pa.large_string()).combine_chunks()


def _load(store: Store, wave: Wave, schema: pa.Schema) -> pa.Table:
    """A wave's units, with those covariates that the results have, in the same types."""
    units = pa.concat_tables([store.get(part) for part in wave.parts], promote_options="permissive")
    columns = {name: units[name] for name in ("treated", "probability", "subgroup")}
    columns["unit_id"] = _text(units["unit_id"])
    columns["stratum"] = pc.binary_join_element_wise(wave.issued, units["stratum"], "/")
    for name, kind in zip(schema.names, schema.types, strict=True):
        if name.startswith("x."):
            alike = name in units.column_names and pa.types.is_floating(
                units[name].type
            ) == pa.types.is_floating(kind)
            columns[name] = units[name].cast(kind) if alike else pa.nulls(units.num_rows, kind)
    return pa.table(columns)


def _follows(
    units: pa.Table, reported: NDArray[np.bool_], results: int, shared_control: bool
) -> bool:
    """Whether the reported arms track the assigned ones, as against a randomisation of the user's own.

    Any link beyond chance counts, because heavy non-compliance is when analysing by reported arm misleads most.
    """
    if units.num_rows == 0:
        return False
    assigned, chance = units["treated"].to_numpy(), units["probability"].to_numpy()
    if (assigned == reported).all() and len(reported) >= results / (10 if shared_control else 2):
        return True
    stratum = pd.factorize(units["stratum"].to_pandas())[0]
    centred = reported - (np.bincount(stratum, reported) / np.bincount(stratum))[stratum]
    return bool(
        (assigned - chance) @ centred > _LINKED_Z * np.sqrt((chance * (1 - chance)) @ centred**2)
    )


def _rows(campaign: str, results: pa.Table, units: pa.Table) -> pa.Table:
    """The units as experiment rows. Those with no result have zero for everything measured after assignment.

    Covariates come from the audience as it was when arms were drawn. Taking any from the results would let the
    covariates reveal who came back, and adjusting for them would then bias the effect.
    """
    row = units["row"].to_numpy()
    absent = row < 0
    found = results.take(pa.array(row, mask=absent))
    columns = {}
    for name, kind in zip(results.column_names, results.schema.types, strict=True):
        if name == "campaign_id":
            columns[name] = pa.repeat(pa.scalar(campaign, kind), len(row))
        elif name.startswith("x."):
            unknown = units[name].null_count == len(row) and not absent.any()
            columns[name] = found[name] if unknown else units[name]
        elif name in _DESIGN:
            columns[name] = units[name].cast(kind)
        else:
            blank = units["unit_id"].cast(kind) if name == "cluster" else pa.scalar(0).cast(kind)
            columns[name] = pc.if_else(absent, blank, found[name])
    return pa.table({name: units[name] for name in _DESIGN} | columns)


def _examples(ids: pa.Array | pa.ChunkedArray, chosen: NDArray[np.bool_]) -> str:
    shown = ids.take(np.flatnonzero(chosen)[:3]).to_pylist()
    return f" (such as {', '.join(map(repr, shown))})" if shown else ""


def _check_returned(
    joined: Joined,
    units: pa.Table,
    back: NDArray[np.bool_],
    used: NDArray[np.bool_],
    missing_outcome: str | None,
    has_exposed: bool,
) -> None:
    treated = units["treated"].to_numpy()
    detail = f"{(~back).sum():,} of {len(back):,} assigned units have no result"
    if not back.all():
        zero = "counted as zero" + (" and as not exposed" if has_exposed else "")
        action = {"zero": zero, "drop": "left out", None: "left out, as missing_outcome is not set"}
        detail += (
            f": {(~back & treated).sum():,} treated and {(~back & ~treated).sum():,} held out"
            f"{_examples(units['unit_id'], ~back)}; {action[missing_outcome]}"
        )
        if missing_outcome == "zero" and not used.all():
            detail += f", but for {(~used).sum():,} whose rows were quarantined"
    joined.check("returned", bool(back.all()), detail)


def _check_comparable(joined: Joined, results: pa.Table) -> None:
    """Results that cannot be matched may still have been drawn with unequal shares, which shows in the covariates."""
    frame = results.to_pandas()
    covariates = frame.filter(regex=r"^x\.").rename(columns=lambda name: name[2:])
    if len(covariates.columns) and frame["treated"].nunique() == 2:
        design = {
            name: frame[name] for name in ("stratum", "probability", "cluster") if name in frame
        }
        balance = covariate_balance(covariates, frame["treated"], **design)
        if not balance.passed:
            joined.check(
                "sample_ratio",
                False,
                f"the results match no issued list, and their arms differ; {balance.detail}",
            )


def _subgroup_effects(
    campaign: str, rows: pa.Table, subgroup: pa.ChunkedArray, fair: bool
) -> list[dict[str, Any]]:
    found = []
    for name in sorted(set(pc.unique(subgroup).to_pylist()) - {"all"}):
        part = (
            rows.select(["outcome", "treated", "stratum"])
            .filter(pc.equal(subgroup, name))
            .to_pandas()
        )
        try:
            effect = vars(stratified_effect(part["outcome"], part["treated"], part["stratum"]))
            status = "ok" if effect["se"] > 0 else "no_variation"
        except ParameterError:
            effect, status = (
                dict.fromkeys(("estimate", "se", "ci_low", "ci_high"), np.nan),
                "one_unit_arm",
            )
        status = status if fair else "sample_ratio_mismatch"
        found.append(
            {
                "campaign_id": campaign,
                "subgroup": name,
                **effect,
                "units": len(part),
                "status": status,
            }
        )
    return found
