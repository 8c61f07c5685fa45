"""A stratification tree: which stratum a unit is in, and what share of that stratum is treated."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_one_of, require_share
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.results import Result
from liftloop.methods.trees.inputs import categories_of, find_covariate, numbers_of
from liftloop.methods.trees.nodes import Node, Path, Stratum, walk
from liftloop.methods.trees.rules import rule
from liftloop.methods.trees.serialise import node_from_dict, node_to_dict
from liftloop.methods.trees.sql import sql_case

_JSON_FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class Tree(Result):
    """A design for a test: its strata, and the share of each that is treated.

    Get one from `fit_tree`, `Tree.unstratified` or `Tree.from_json`. Strata are numbered from 1,
    in the order of `to_pandas`.

    Attributes:
        depth: The levels of splits that set treated shares, not counting subgroups or further
            strata.
        variance: The variance of the effect times the number of units (the paper's V), by
            cross-validation and before further strata. None without a pilot.
        unstratified_variance: The same for one stratum with half treated, or as near half as the
            holdout cap allows.
    """

    _root: Node
    depth: int = 0
    variance: float | None = None
    unstratified_variance: float | None = None

    @classmethod
    def unstratified(cls, treated_share: float = 0.5) -> "Tree":
        """Makes the design that puts everyone in one stratum.

        Args:
            treated_share: The share of units to treat, strictly between 0 and 1.

        Returns:
            A tree without splits or variances.
        """
        require_share("treated_share", treated_share)
        return cls(Stratum(treated_share=treated_share, pilot_share=1.0))

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that the tree asks about."""
        return tuple(self._is_text)

    def apply(self, covariates: pd.DataFrame) -> NDArray[np.int32]:
        """Finds each row's stratum. Every row has one, whatever its categories and missing values.

        Args:
            covariates: One row per unit, with at least the tree's `columns`.

        Returns:
            The number of each row's stratum.
        """
        values: dict[str, Floats | pd.Categorical] = {}
        for name, is_text in self._is_text.items():
            covariate = find_covariate(covariates, name)
            values[name] = categories_of(covariate) if is_text else numbers_of(covariate)

        strata = np.empty(len(covariates), np.int32)
        number = 0
        pending: list[tuple[Node, Codes]] = [(self._root, np.arange(len(covariates)))]
        while pending:
            node, rows = pending.pop()
            if isinstance(node, Stratum):
                number += 1
                strata[rows] = number
            else:
                yes = node.split.answer(values[node.split.column][rows])
                # The yes side goes on top, so that strata are reached in the order of `walk`.
                pending.append((node.no, rows[~yes]))
                pending.append((node.yes, rows[yes]))
        return strata

    def to_pandas(self) -> pd.DataFrame:
        """Lists the strata.

        Returns:
            One row per stratum: its number (`stratum`), `leaf`, `subgroup`, `rule` in words,
            `treated_share`, and share of the pilot (`pilot_share`).
        """
        rows = [
            {
                "stratum": number,
                "leaf": stratum.leaf,
                "subgroup": stratum.subgroup,
                "rule": rule(path),
                "treated_share": stratum.treated_share,
                "pilot_share": stratum.pilot_share,
            }
            for number, (path, stratum) in enumerate(self._paths, start=1)
        ]
        return pd.DataFrame(rows)

    def to_sql(
        self, value: Literal["stratum", "treated_share"] = "stratum", *, dialect: str = "standard"
    ) -> str:
        """Writes the tree as SQL, for a table in which missing values are NULL, not NaN.

        Args:
            value: Whether the expression gives a row's stratum or its treated share.
            dialect: Sets the quoting: "standard" (DuckDB, PostgreSQL, SQLite, Trino), "mysql",
                "bigquery" or "snowflake".

        Returns:
            A `CASE` expression over the tree's `columns`.
        """
        require_one_of("value", value, ("stratum", "treated_share"))
        results = [
            repr(number if value == "stratum" else stratum.treated_share)
            for number, stratum in enumerate(strata_of(self), start=1)
        ]
        return sql_case(self._root, results, dialect)

    def to_json(self, indent: int | None = None) -> str:
        """Writes the tree as JSON.

        Args:
            indent: The spaces for each level of nesting. None writes one line.

        Returns:
            Text that `from_json` reads back.
        """
        data = {
            "format": _JSON_FORMAT,
            "depth": self.depth,
            "variance": self.variance,
            "unstratified_variance": self.unstratified_variance,
            "root": node_to_dict(self._root),
        }
        return json.dumps(data, indent=indent, ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> "Tree":
        """Reads a tree from JSON.

        Args:
            text: What `to_json` wrote.

        Returns:
            The tree that was written.

        Raises:
            ParameterError: If the text is not such a tree.
        """
        try:
            data = json.loads(text)
            if data["format"] != _JSON_FORMAT:
                raise ValueError(
                    f"its format is {data['format']}, and this version reads format {_JSON_FORMAT}"
                )
            return cls(
                node_from_dict(data["root"]),
                depth=data["depth"],
                variance=data["variance"],
                unstratified_variance=data["unstratified_variance"],
            )
        except (KeyError, TypeError, ValueError) as error:
            reason = f"{error} is missing or unexpected" if isinstance(error, KeyError) else error
            raise ParameterError(f"This is not a tree written by to_json: {reason}.") from None

    @cached_property
    def _paths(self) -> list[tuple[Path, Stratum]]:
        """Each stratum with the answers that lead to it, in the order of their numbers."""
        return list(walk(self._root))

    @cached_property
    def _is_text(self) -> dict[str, bool]:
        """For each covariate that the tree asks about, whether it is read as text."""
        splits = (answer.split for path, _ in self._paths for answer in path)
        return {split.column: split.categories is not None for split in splits}


# Functions and not methods, because every method of `Tree` is promised to users.


def strata_of(tree: Tree) -> list[Stratum]:
    """A tree's strata in the order of their numbers: stratum 1 is at position 0."""
    return [stratum for _, stratum in tree._paths]


def reads_as_text(tree: Tree, column: str) -> bool:
    """Whether a tree compares one of its `columns` with categories, as against numbers."""
    return tree._is_text[column]
