"""The planned tests and their trees."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass

from liftloop.report.listing import MOST_DETAILED
from liftloop.report.tables import Row, Tables, by_campaign

_LEVELS_ALWAYS_DRAWN = 3
"""Deeper splits are drawn only where they change the treated share."""


@dataclass(frozen=True)
class Leaf:
    """An end of a drawn tree: one stratum, or several with the same treated share.

    Attributes:
        label: The answer that leads to it.
        strata: Their numbers, as in the table `strata`.
        treated_share: The share of its units that are treated.
        weight: Its share of all units.
        children: None, which is how the template tells it from a `Branch`.
    """

    label: str
    strata: list[int]
    treated_share: float
    weight: float
    children: None = None


@dataclass(frozen=True)
class Branch:
    """A split of a drawn tree, labelled by the answer that leads to it."""

    label: str
    children: list["Branch | Leaf"]


@dataclass(frozen=True)
class PlannedTest:
    """A row of `plans`. Where it was designed, it has its row of `designs` and its tree."""

    campaign_id: str
    rank: int
    units: int | None
    reason: str | None
    issued: bool
    design: Row | None
    tree: Branch | Leaf | None


def planned_tests(tables: Tables) -> list[PlannedTest]:
    """Lists the plan in order. Only the first `MOST_DETAILED` tests get their tree."""
    plan = sorted(tables.rows("plans"), key=lambda row: row["rank"])
    designs = by_campaign(tables.rows("designs"))
    detailed = [row["campaign_id"] for row in plan[:MOST_DETAILED]]
    trees = {row["campaign_id"]: _draw_tree(row["json"]) for row in tables.rows("trees", detailed)}
    return [
        PlannedTest(
            campaign_id=row["campaign_id"],
            rank=row["rank"],
            units=row["units"],
            reason=row["reason"],
            issued=row["issued"],
            design=designs.get(row["campaign_id"]),
            tree=trees.get(row["campaign_id"]),
        )
        for row in plan
    ]


def _draw_tree(tree_json: str) -> Branch | Leaf:
    root = json.loads(tree_json)["root"]
    return _draw_node("Everyone", root, stratum_numbers=itertools.count(1), depth=0)


def _draw_node(label: str, node: Row, stratum_numbers: Iterator[int], depth: int) -> Branch | Leaf:
    """Draws a node of a tree's JSON. Its leaves take the next of `stratum_numbers`, yes first."""
    strata = _strata(node)
    treated_alike = len({stratum["treated_share"] for stratum in strata}) == 1
    if len(strata) == 1 or (depth >= _LEVELS_ALWAYS_DRAWN and treated_alike):
        return Leaf(
            label=label,
            strata=[next(stratum_numbers) for _ in strata],
            treated_share=strata[0]["treated_share"],
            weight=sum(stratum["weight"] for stratum in strata),
        )
    children = [
        _draw_node(text, node[answer], stratum_numbers, depth + 1)
        for answer, text in _answer_labels(node).items()
    ]
    return Branch(label=label, children=children)


def _answer_labels(split: Row) -> dict[str, str]:
    """The words for the `yes` and the `no` side of a split."""
    column = split["column"]
    if "one_of" in split:
        listed = ", ".join(split["one_of"])
        labels = {"yes": f"{column}: {listed}", "no": f"{column}: not {listed}"}
    elif "at_most" in split:
        limit = f"{split['at_most']:,.10g}"
        labels = {"yes": f"{column} ≤ {limit}", "no": f"{column} > {limit}"}
    else:
        return {"yes": f"{column} known", "no": f"{column} missing"}
    if split["missing_in_pilot"]:
        labels[split["if_missing"]] += " or missing"
    return labels


def _strata(node: Row) -> list[Row]:
    """The leaves under a node of a tree's JSON."""
    if "column" not in node:
        return [node]
    return _strata(node["yes"]) + _strata(node["no"])
