"""A tree as words, as SQL and as plain data."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.trees.nodes import Branch, Node, Path, Split, Stratum

DIALECTS = ("standard", "mysql", "bigquery", "snowflake")


def rule(path: Path) -> str:
    """The answers on a path in words, with those about one covariate merged."""
    by_column: dict[str, list[tuple[Split, bool]]] = {}
    for split, answer in path:
        by_column.setdefault(split.column, []).append((split, answer))
    parts = [_condition(column, answers) for column, answers in by_column.items()]
    if len(parts) > 1:
        parts = [f"({part})" if part.endswith(" or missing") else part for part in parts]
    return " and ".join(parts) or "everyone"


def _condition(column: str, answers: list[tuple[Split, bool]]) -> str:
    missing = all(split.missing_seen and split.missing == answer for split, answer in answers)
    if answers[0][0].categories is not None:
        excluded = {
            name for split, answer in answers if not answer for name in split.categories or ()
        }
        required = [set(split.categories or ()) for split, answer in answers if answer]
        if required:
            names = set.intersection(*required) - excluded
            text = f"{column} is {_listed(names)}" if names else ""
        else:
            text = f"{column} is not {_listed(excluded)}" if excluded else f"{column} is present"
    else:
        bounds = [
            (math.inf if split.threshold is None else split.threshold, answer)
            for split, answer in answers
        ]
        high = min((bound for bound, answer in bounds if answer), default=math.inf)
        low = max((bound for bound, answer in bounds if not answer), default=-math.inf)
        if low >= high:
            text = ""
        elif high == math.inf:
            text = f"{column} is present" if low == -math.inf else f"{column} > {_number(low)}"
        else:
            text = (
                f"{_number(low)} < " if low > -math.inf else ""
            ) + f"{column} <= {_number(high)}"
    if not text:
        return f"{column} is missing"
    return f"{text} or missing" if missing else text


def _listed(names: set[str]) -> str:
    quoted = [repr(name) for name in sorted(names)]
    return quoted[0] if len(quoted) == 1 else f"in ({', '.join(quoted)})"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def sql_case(root: Node, results: Sequence[str], dialect: str) -> str:
    """A `CASE` expression that gives each row the entry of `results` for its stratum."""
    if dialect not in DIALECTS:
        raise ParameterError(f"Unknown SQL dialect {dialect!r}.{did_you_mean(dialect, DIALECTS)}")
    remaining = iter(results)

    def case(node: Node, indent: str) -> str:
        if isinstance(node, Stratum):
            return next(remaining)
        lines = ["CASE"]
        while isinstance(node, Branch):
            lines.append(
                f"{indent}  WHEN {_test(node.split, dialect)} THEN {case(node.yes, indent + '  ')}"
            )
            node = node.no
        return "\n".join([*lines, f"{indent}  ELSE {next(remaining)}", f"{indent}END"])

    return case(root, "") if isinstance(root, Branch) else f"CASE WHEN 1 = 1 THEN {results[0]} END"


def _test(split: Split, dialect: str) -> str:
    """A comparison with NULL is not true, so a missing value answers no unless the test names it."""
    if dialect == "bigquery":
        column = "`" + split.column.replace("\\", "\\\\").replace("`", "\\`") + "`"
    else:
        quote = "`" if dialect == "mysql" else '"'
        column = quote + split.column.replace(quote, quote * 2) + quote
    if split.categories is not None:
        tests = [f"{column} IN ({', '.join(_text(name, dialect) for name in split.categories)})"][
            : len(split.categories)
        ]
    elif split.threshold is not None:
        tests = [f"{column} <= {_number(split.threshold)}"]
    else:
        tests = [f"{column} IS NOT NULL"]
    return " OR ".join(tests + [f"{column} IS NULL"] * split.missing)


def _text(value: str, dialect: str) -> str:
    if dialect != "standard":  # these read a backslash in a string as an escape
        value = value.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    return "'" + value.replace("'", "\\'" if dialect == "bigquery" else "''") + "'"


def node_to_dict(node: Node) -> dict[str, Any]:
    if isinstance(node, Stratum):
        return asdict(node)
    split = node.split
    question: dict[str, Any] = {"column": split.column}
    if split.categories is not None:
        question["one_of"] = list(split.categories)
    elif split.threshold is not None:
        question["at_most"] = split.threshold
    question["if_missing"] = "yes" if split.missing else "no"
    question["missing_in_pilot"] = split.missing_seen
    return question | {"yes": node_to_dict(node.yes), "no": node_to_dict(node.no)}


def node_from_dict(data: dict[str, Any]) -> Node:
    if "column" not in data:
        if not 0 < data["treated_share"] < 1:
            raise ValueError(
                f"treated_share is {data['treated_share']}, but must lie between 0 and 1"
            )
        return Stratum(
            float(data["treated_share"]),
            float(data["weight"]),
            int(data["leaf"]),
            str(data["subgroup"]),
        )
    split = Split(
        str(data["column"]),
        float(data["at_most"]) if "at_most" in data else None,
        tuple(map(str, data["one_of"])) if "one_of" in data else None,
        {"yes": True, "no": False}[data["if_missing"]],
        bool(data["missing_in_pilot"]),
    )
    return Branch(split, node_from_dict(data["yes"]), node_from_dict(data["no"]))
