"""What the user has settled with flags, and what is still to be asked."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from liftloop.errors import ConfigError
from liftloop.readers.names import fold_name

_OPTIONS_LISTED = 12


@dataclass(frozen=True)
class Choices:
    """The flags of `init`.

    Attributes:
        columns: By role (`arm`, `outcome`, `unit` or `date`), the names given for it. Each file
            takes the first of them that it has.
        control: The label of the control arm.
        interval_level: The level of the intervals of estimates, as it was typed.
    """

    columns: dict[str, list[str]] = field(default_factory=dict)
    control: str | None = None
    interval_level: str | None = None

    def with_answer(self, flag: str, answer: str) -> "Choices":
        """These choices and one more."""
        if flag == "control":
            return replace(self, control=answer)
        if flag == "interval-level":
            return replace(self, interval_level=answer)
        return replace(self, columns=self.columns | {flag: [*self.columns.get(flag, []), answer]})

    def columns_among(self, header: Iterable[str]) -> dict[str, str]:
        """By role, the chosen column of a file, as the file spells it."""
        names = list(header)
        spellings = {fold_name(name): name for name in names}
        chosen = {}
        for role, wanted in self.columns.items():
            found = [name if name in names else spellings.get(fold_name(name)) for name in wanted]
            if column := next(filter(None, found), None):
                chosen[role] = column
        return chosen


class Question(NamedTuple):
    """Something that the files do not settle.

    Attributes:
        flag: The flag that settles it, without its dashes.
        doubt: Why it is open, as a sentence without its full stop.
        options: The likely answers.
        guess: The answer that is written unless another is given. None if any would be a coin
            toss, and then no config is written.
    """

    flag: str
    doubt: str
    options: list[str]
    guess: str | None = None

    def listed_options(self) -> str:
        """The options, or the first of many."""
        listed = ", ".join(self.options[:_OPTIONS_LISTED])
        left = len(self.options) - _OPTIONS_LISTED
        return f"{listed} and {left} more" if left > 0 else listed

    def advice(self) -> str:
        """The doubt and the flag to pass, for a user who cannot be asked."""
        if self.guess is None:
            return f"{self.doubt}. Pass --{self.flag} with one of: {self.listed_options()}."
        if self.flag == "interval-level":
            return f"{self.doubt}: check interval_level = {self.guess}, or pass --{self.flag}."
        return f"{self.doubt}: check {self.flag} = {self.guess!r}, or pass --{self.flag}."


class UnsettledError(ConfigError):
    """No config can be written until a question is answered.

    Attributes:
        question: The first such question.
    """

    def __init__(self, questions: list[Question]):
        super().__init__("\n".join(question.advice() for question in questions))
        self.question = questions[0]
