"""A tree as a SQL `CASE` expression."""

from collections.abc import Iterator, Sequence

from liftloop.methods.arguments import require_one_of
from liftloop.methods.trees.nodes import Branch, Node, Split, Stratum
from liftloop.methods.trees.rules import number_text
from liftloop.quoting import sql_name, sql_text

DIALECTS = ("standard", "mysql", "bigquery", "snowflake")


def sql_case(root: Node, results: Sequence[str], dialect: str) -> str:
    """Writes a `CASE` expression that gives each row the result of its stratum.

    Args:
        root: The tree.
        results: A SQL expression for each stratum, in the order of the strata's numbers.
        dialect: One of `DIALECTS`. It sets how names and text are quoted.
    """
    require_one_of("dialect", dialect, DIALECTS)
    if isinstance(root, Stratum):
        return f"CASE WHEN 1 = 1 THEN {results[0]} END"
    return _expression(root, iter(results), dialect, indent="")


def _expression(node: Node, results: Iterator[str], dialect: str, indent: str) -> str:
    """Writes one subtree, taking a result for each of its strata.

    A yes opens a nested `CASE`, while a no leads to the next `WHEN` of the same one.
    """
    if isinstance(node, Stratum):
        return next(results)
    lines = ["CASE"]
    while isinstance(node, Branch):
        if_yes = _expression(node.yes, results, dialect, indent + "  ")
        lines.append(f"{indent}  WHEN {_condition(node.split, dialect)} THEN {if_yes}")
        node = node.no
    lines.append(f"{indent}  ELSE {next(results)}")
    lines.append(f"{indent}END")
    return "\n".join(lines)


def _condition(split: Split, dialect: str) -> str:
    """Writes the condition that is true for the rows that answer yes."""
    column = _quote_name(split.column, dialect)
    clauses = []
    if split.categories is not None:
        if split.categories:
            listed = ", ".join(_quote_text(category, dialect) for category in split.categories)
            clauses.append(f"{column} IN ({listed})")
    elif split.threshold is not None:
        clauses.append(f"{column} <= {number_text(split.threshold)}")
    else:
        clauses.append(f"{column} IS NOT NULL")
    # A comparison with NULL is not true, so a missing value answers no unless a clause names it.
    if split.if_missing:
        clauses.append(f"{column} IS NULL")
    return " OR ".join(clauses)


def _quote_name(name: str, dialect: str) -> str:
    if dialect == "bigquery":
        return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"
    if dialect == "mysql":
        return "`" + name.replace("`", "``") + "`"
    return sql_name(name)


def _quote_text(text: str, dialect: str) -> str:
    if dialect == "standard":
        return sql_text(text)
    # The other dialects read a backslash in a string as an escape.
    escaped = text.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    if dialect == "bigquery":
        return "'" + escaped.replace("'", "\\'") + "'"
    return sql_text(escaped)
