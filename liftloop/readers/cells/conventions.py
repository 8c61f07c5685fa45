"""Choices that a single cell cannot settle, such as the decimal mark, settled by the other cells of the file."""

from dataclasses import dataclass, field

from liftloop.readers.cells.parsing import Unreadable


@dataclass
class Convention:
    """One such choice for one file. A column follows its own clear cells, else the other columns', else the default.

    Files are streamed, so an unclear cell is read by what is known so far. If later cells overturn that, `is_stale`
    says so and the file is read once more, now with all the evidence.
    """

    declared: str | None
    default: str | None
    evidence: dict[str, set[str]] = field(default_factory=dict)
    assumed: dict[str, set[frozenset[str]]] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)

    def saw(self, column: str, choice: str) -> None:
        """Record a cell that can only be read by `choice`."""
        if self.declared and choice != self.declared:
            raise Unreadable(f"not written with {self.declared!r}, as the config says")
        self.evidence.setdefault(column, set()).add(choice)

    def candidates(self, column: str) -> frozenset[str]:
        if self.declared:
            return frozenset({self.declared})
        found = self.evidence.get(column) or set().union(*self.evidence.values())
        return frozenset(found or filter(None, [self.default]))

    def assume(self, column: str, example: str) -> str | None:
        """The choice for a cell that could be read either way, or None while nothing settles it."""
        candidates = self.candidates(column)
        self.assumed.setdefault(column, set()).add(candidates)
        self.examples.setdefault(column, example)
        return next(iter(candidates)) if len(candidates) == 1 else None

    def is_stale(self) -> bool:
        return any(used != {self.candidates(column)} for column, used in self.assumed.items())

    def unsettled(self) -> dict[str, str]:
        """An unclear cell of each column for which the whole file gave no answer."""
        return {
            column: cell for column, cell in self.examples.items() if not self.candidates(column)
        }

    def restart(self) -> None:
        self.assumed.clear()
        self.examples.clear()
