"""The planned tests and their trees."""

import json
from collections.abc import Iterator
from itertools import count

from liftloop.report.tables import DETAILED, Row, Tables, by_campaign

_LEVELS = 3
"""Deeper splits are drawn only where they change the treated share."""


def planned_tests(tables: Tables) -> list[Row]:
    """The plan in order. A test has its `design` and `tree` where it was designed, and otherwise None."""
    plan = sorted(tables.rows("plans"), key=lambda row: row["rank"])
    designs = by_campaign(tables.rows("designs"))
    trees = by_campaign(tables.rows("trees", [row["campaign_id"] for row in plan[:DETAILED]]))
    for row in plan:
        tree = trees.get(row["campaign_id"])
        row["design"] = designs.get(row["campaign_id"])
        row["tree"] = tree and _branch("Everyone", json.loads(tree["json"])["root"], count(1))
    return plan


def _branch(label: str, node: Row, numbers: Iterator[int], depth: int = 0) -> Row:
    """A node, labelled by the answer that leads to it. Strata are numbered as in the table `strata`."""
    strata = _strata(node)
    if len(strata) == 1 or (
        depth >= _LEVELS and len({stratum["treated_share"] for stratum in strata}) == 1
    ):
        return {
            "label": label,
            "children": [],
            "strata": [next(numbers) for _ in strata],
            "treated_share": strata[0]["treated_share"],
            "weight": sum(stratum["weight"] for stratum in strata),
        }
    column = node["column"]
    if "one_of" in node:
        listed = ", ".join(node["one_of"])
        answers = {"yes": f"{column}: {listed}", "no": f"{column}: not {listed}"}
    elif "at_most" in node:
        limit = f"{node['at_most']:,.10g}"
        answers = {"yes": f"{column} ≤ {limit}", "no": f"{column} > {limit}"}
    else:
        answers = {"yes": f"{column} known", "no": f"{column} missing"}
    if node["missing_in_pilot"] and ("one_of" in node or "at_most" in node):
        answers[node["if_missing"]] += " or missing"
    children = [_branch(text, node[answer], numbers, depth + 1) for answer, text in answers.items()]
    return {"label": label, "children": children}


def _strata(node: Row) -> list[Row]:
    return _strata(node["yes"]) + _strata(node["no"]) if "column" in node else [node]
