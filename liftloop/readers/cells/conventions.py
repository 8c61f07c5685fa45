"""Choices that one cell leaves open and the rest of its file decides, such as the decimal mark."""

from dataclasses import dataclass, field

from liftloop.readers.cells.parsing import Unreadable


@dataclass(kw_only=True)
class Convention:
    """One such choice for one file.

    A column follows its own clear cells, else those of the other columns, else the default.

    Files are streamed, so an unclear cell is read by what is known so far. If later cells overturn
    that, `is_stale` says so and the file is read once more, with all the evidence.

    Attributes:
        declared: The choice that the config makes, which overrides all else.
        default: The choice when no cell shows one.
        evidence: By column, the choices that its clear cells show.
        assumed: By column, each set of candidates under which an unclear cell was read.
        examples: By column, its first unclear cell.
    """

    declared: str | None = None
    default: str | None = None
    evidence: dict[str, set[str]] = field(default_factory=dict)
    assumed: dict[str, set[frozenset[str]]] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)

    def add_evidence(self, column: str, choice: str) -> None:
        """Records a cell that can only be read by `choice`.

        Raises:
            Unreadable: The config declares another choice.
        """
        if self.declared and choice != self.declared:
            raise Unreadable(f"not written with {self.declared!r}, as the config says")
        self.evidence.setdefault(column, set()).add(choice)

    def choices_seen(self) -> set[str]:
        """The choices that the clear cells of any column show."""
        return set().union(*self.evidence.values())

    def candidates(self, column: str) -> frozenset[str]:
        """The choices open to a column: none if nothing is known, several if cells disagree."""
        if self.declared:
            return frozenset({self.declared})
        seen = self.evidence.get(column) or self.choices_seen()
        if seen:
            return frozenset(seen)
        return frozenset({self.default}) if self.default else frozenset()

    def assume(self, column: str, cell: str) -> str | None:
        """The choice for a cell that could be read either way, or None while nothing decides it."""
        candidates = self.candidates(column)
        self.assumed.setdefault(column, set()).add(candidates)
        self.examples.setdefault(column, cell)
        return next(iter(candidates)) if len(candidates) == 1 else None

    def is_stale(self) -> bool:
        """Whether some unclear cell was read under other candidates than its column has now."""
        return any(used != {self.candidates(column)} for column, used in self.assumed.items())

    def ambiguous_cells(self) -> dict[str, str]:
        """An unclear cell of each column for which the whole file gave no answer."""
        return {
            column: cell for column, cell in self.examples.items() if not self.candidates(column)
        }

    def forget_assumptions(self) -> None:
        """Prepares for another pass over the file. The evidence is kept."""
        self.assumed.clear()
        self.examples.clear()
