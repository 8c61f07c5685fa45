"""A stratification tree: which stratum a unit is in, and what share of that stratum is treated."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError
from liftloop.methods.results import Result
from liftloop.methods.trees.export import node_from_dict, node_to_dict, rule, sql_case
from liftloop.methods.trees.inputs import as_categories, as_numbers, column_of
from liftloop.methods.trees.nodes import Node, Path, Stratum, walk

_FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class Tree(Result):
    """A design for a test. Strata are numbered from 1, in the order of `to_pandas`.

    Attributes:
        depth: The levels of splits that set treated shares, not counting subgroups or further strata.
        variance: The variance of the effect times the number of units (the paper's V), by cross-validation and
            before further strata. None without a pilot.
        unstratified_variance: The same for one stratum with half treated, or as near half as the holdout cap allows.
    """

    _root: Node
    depth: int = 0
    variance: float | None = None
    unstratified_variance: float | None = None

    @classmethod
    def unstratified(cls, treated_share: float = 0.5) -> "Tree":
        """One stratum for everyone."""
        if not 0 < treated_share < 1:
            raise ParameterError(f"treated_share is {treated_share}, but must lie between 0 and 1.")
        return cls(Stratum(treated_share, 1.0))

    @cached_property
    def _strata(self) -> list[tuple[Path, Stratum]]:
        return list(walk(self._root))

    @cached_property
    def _is_text(self) -> dict[str, bool]:
        return {
            split.column: split.categories is not None
            for path, _ in self._strata
            for split, _ in path
        }

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that the tree asks about."""
        return tuple(self._is_text)

    def apply(self, covariates: pd.DataFrame) -> NDArray[np.int32]:
        """Each row's stratum. Every row has one, whatever its categories and missing values."""
        values = {
            name: (as_categories if is_text else as_numbers)(column_of(covariates, name))
            for name, is_text in self._is_text.items()
        }
        strata, number = np.empty(len(covariates), np.int32), 0
        pending: list[tuple[Node, NDArray[np.int64]]] = [(self._root, np.arange(len(covariates)))]
        while pending:
            node, rows = pending.pop()
            if isinstance(node, Stratum):
                number += 1
                strata[rows] = number
            else:
                yes = node.split.answer(values[node.split.column][rows])
                pending += [(node.no, rows[~yes]), (node.yes, rows[yes])]
        return strata

    def to_pandas(self) -> pd.DataFrame:
        """One row per stratum: its leaf, subgroup, rule in words, treated share and share of the pilot."""
        return pd.DataFrame(
            [
                (
                    number,
                    stratum.leaf,
                    stratum.subgroup,
                    rule(path),
                    stratum.treated_share,
                    stratum.weight,
                )
                for number, (path, stratum) in enumerate(self._strata, 1)
            ],
            columns=["stratum", "leaf", "subgroup", "rule", "treated_share", "pilot_share"],
        )

    def to_sql(
        self, value: Literal["stratum", "treated_share"] = "stratum", *, dialect: str = "standard"
    ) -> str:
        """A SQL `CASE` expression for a row's stratum or treated share. Missing values must be NULL, not NaN.

        `dialect` sets the quoting: "standard" (DuckDB, PostgreSQL, SQLite, Trino), "mysql", "bigquery" or "snowflake".
        """
        if value not in ("stratum", "treated_share"):
            raise ParameterError(f"value is {value!r}, but must be 'stratum' or 'treated_share'.")
        results = [
            repr(number if value == "stratum" else stratum.treated_share)
            for number, (_, stratum) in enumerate(self._strata, 1)
        ]
        return sql_case(self._root, results, dialect)

    def to_json(self, indent: int | None = None) -> str:
        """The tree as JSON, which `from_json` reads back."""
        data = {
            "format": _FORMAT,
            "depth": self.depth,
            "variance": self.variance,
            "unstratified_variance": self.unstratified_variance,
            "root": node_to_dict(self._root),
        }
        return json.dumps(data, indent=indent, ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> "Tree":
        try:
            data = json.loads(text)
            if data["format"] != _FORMAT:
                raise ValueError(
                    f"its format is {data['format']}, and this version reads format {_FORMAT}"
                )
            return cls(
                node_from_dict(data["root"]),
                data["depth"],
                data["variance"],
                data["unstratified_variance"],
            )
        except (KeyError, TypeError, ValueError) as error:
            reason = f"{error} is missing or unexpected" if isinstance(error, KeyError) else error
            raise ParameterError(f"This is not a tree written by to_json: {reason}.") from None
