"""The layers of a Vega-Lite chart, as plain JSON, which is far quicker to build than Altair's.

Options are written in the order of their names, so a page's bytes do not depend on the order here.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

Encoding = dict[str, Any]
"""A Vega-Lite encoding of one channel, or some of its options."""


@dataclass(frozen=True)
class Layer:
    """One layer. Each method gives a new one."""

    _mark: dict[str, Any] = field(default_factory=dict)
    _encoding: dict[str, Any] = field(default_factory=dict)
    _transforms: tuple[dict[str, Any], ...] = ()

    def mark(self, kind: str, **options: Any) -> Self:
        """Draws the rows as a Vega-Lite mark, such as `rule` or `point`."""
        return replace(self, _mark={"type": kind, **_by_name(options)})

    def encode(self, **channels: Encoding | list[Encoding]) -> Self:
        """Says what each channel shows."""
        encoding = {
            name: list(map(_by_name, given)) if isinstance(given, list) else _by_name(given)
            for name, given in channels.items()
        }
        return replace(self, _encoding=_by_name(encoding))

    def filter(self, expression: str) -> Self:
        """Keeps the rows for which a Vega expression holds."""
        return self._transformed({"filter": expression})

    def calculate(self, **expressions: str) -> Self:
        """Adds a column for each Vega expression."""
        steps = ({"calculate": text, "as": name} for name, text in expressions.items())
        return self._transformed(*steps)

    def as_one_row(self) -> Self:
        """Reduces the rows to one, so that the mark is drawn once."""
        return self._transformed({"aggregate": [{"op": "count", "as": "rows"}]})

    def to_dict(self) -> dict[str, Any]:
        """The layer's specification."""
        layer: dict[str, Any] = {"mark": self._mark, "encoding": self._encoding}
        return layer | {"transform": list(self._transforms)} if self._transforms else layer

    def _transformed(self, *steps: dict[str, Any]) -> Self:
        return replace(self, _transforms=(*self._transforms, *steps))


def _by_name(options: dict[str, Any]) -> dict[str, Any]:
    return dict(sorted(options.items()))
