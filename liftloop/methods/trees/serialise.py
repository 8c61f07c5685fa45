"""A tree's nodes as plain data for JSON, and back. The keys are part of the storage format."""

from typing import Any

from liftloop.methods.trees.nodes import Branch, Node, Split, Stratum

_ANSWERS = {"yes": True, "no": False}


def node_to_dict(node: Node) -> dict[str, Any]:
    """Turns a node, with everything below it, into nested dictionaries."""
    if isinstance(node, Stratum):
        return {
            "treated_share": node.treated_share,
            "weight": node.pilot_share,
            "leaf": node.leaf,
            "subgroup": node.subgroup,
        }
    split = node.split
    data: dict[str, Any] = {"column": split.column}
    if split.categories is not None:
        data["one_of"] = list(split.categories)
    elif split.threshold is not None:
        data["at_most"] = split.threshold
    data["if_missing"] = "yes" if split.if_missing else "no"
    data["missing_in_pilot"] = split.missing_in_pilot
    data["yes"] = node_to_dict(node.yes)
    data["no"] = node_to_dict(node.no)
    return data


def node_from_dict(data: dict[str, Any]) -> Node:
    """Reads what `node_to_dict` wrote. Other data raises KeyError, TypeError or ValueError."""
    if "column" not in data:
        return _stratum_from_dict(data)
    split = Split(
        column=str(data["column"]),
        threshold=float(data["at_most"]) if "at_most" in data else None,
        categories=tuple(map(str, data["one_of"])) if "one_of" in data else None,
        if_missing=_ANSWERS[data["if_missing"]],
        missing_in_pilot=bool(data["missing_in_pilot"]),
    )
    return Branch(split, yes=node_from_dict(data["yes"]), no=node_from_dict(data["no"]))


def _stratum_from_dict(data: dict[str, Any]) -> Stratum:
    treated_share = data["treated_share"]
    if not 0 < treated_share < 1:
        raise ValueError(f"treated_share is {treated_share}, but must lie between 0 and 1")
    return Stratum(
        treated_share=float(treated_share),
        pilot_share=float(data["weight"]),
        leaf=int(data["leaf"]),
        subgroup=str(data["subgroup"]),
    )
