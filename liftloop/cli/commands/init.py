"""`liftloop init`."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from liftloop.cli.options import HERE, ProjectOption
from liftloop.cli.output import say
from liftloop.errors import ConfigError

if TYPE_CHECKING:
    from liftloop.readers.guessing.choices import Choices, Question
    from liftloop.readers.guessing.draft import Draft


def _column_option(flag: str, meaning: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        flag, metavar="COLUMN", help=f"{meaning} Repeat it where files name it differently."
    )
    return option


def register(app: typer.Typer) -> None:
    """Adds `init` to the application."""
    app.command()(init)


def init(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            help="Experiments, logs, orders, assignments, impressions, customers, campaigns, "
            "estimates, an audience, ad platforms' reports or lift studies."
        ),
    ] = None,
    project: ProjectOption = HERE,
    force: Annotated[
        bool, typer.Option("--force", help="Replace an existing liftloop.toml.")
    ] = False,
    arm: Annotated[list[str] | None, _column_option("--arm", "The column of arms.")] = None,
    control: Annotated[
        str | None, typer.Option("--control", metavar="LABEL", help="The control arm's label.")
    ] = None,
    outcome: Annotated[
        list[str] | None, _column_option("--outcome", "The outcome, or the amount of an order.")
    ] = None,
    unit: Annotated[list[str] | None, _column_option("--unit", "The column of unit ids.")] = None,
    date: Annotated[
        list[str] | None, _column_option("--date", "The column that dates the rows.")
    ] = None,
    interval_level: Annotated[
        str | None,
        typer.Option(
            "--interval-level",
            metavar="LEVEL",
            help="The level of studies' intervals, such as 0.9.",
        ),
    ] = None,
) -> None:
    """Write a commented liftloop.toml, guessing from the files which source each is and what its
    columns mean.

    Flags settle what it would guess. Where it is unsure, it asks on a terminal, and otherwise names
    the flag to pass. With no files, it writes an example to fill in.
    """
    from liftloop.readers.guessing.choices import Choices
    from liftloop.readers.guessing.draft import draft_config
    from liftloop.schemas.config.load import CONFIG_NAME

    target = project / CONFIG_NAME
    if target.exists() and not force:
        raise ConfigError(f"{target} exists already. Edit it, or pass --force to replace it.")
    names = {"arm": arm, "outcome": outcome, "unit": unit, "date": date}
    choices = Choices(
        {role: given for role, given in names.items() if given}, control, interval_level
    )
    make_draft = _draft_by_asking if _is_on_terminal() else draft_config
    draft = make_draft(files or [], project, choices)
    try:
        project.mkdir(parents=True, exist_ok=True)
        target.write_text(draft.text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"{target} cannot be written: {error.strerror}.") from None
    for line in draft.guessed:
        say(line)
    for warning in draft.warnings:
        say(f"Warning: {warning}")
    project_option = "" if project == HERE else f" --project {shlex.quote(str(project))}"
    todo = "Fill in the example" if draft.is_example else "Check the guesses"
    say(f"Wrote {target}. {todo}, then: liftloop run{project_option}")


def _is_on_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))


def _draft_by_asking(files: list[Path], project: Path, choices: "Choices") -> "Draft":
    """Drafts again after each answer, as one settles or changes the questions that follow."""
    from liftloop.readers.guessing.choices import UnsettledError
    from liftloop.readers.guessing.draft import draft_config

    asked = []
    while True:
        try:
            draft = draft_config(files, project, choices)
        except UnsettledError as error:
            question = error.question
            if question in asked:
                raise
        else:
            unasked = [question for question in draft.questions if question not in asked]
            if not unasked:
                return draft
            question = unasked[0]
        asked.append(question)
        choices = choices.with_answer(question.flag, _ask(question))


def _ask(question: "Question") -> str:
    """Prompts for a name, or for the number of one that is offered."""
    say(f"{question.doubt}.")
    by_number = {str(number): option for number, option in enumerate(question.options, start=1)}
    if not by_number.keys().isdisjoint(question.options):  # labels that are numbers themselves
        by_number = {}
        say(f"  {question.listed_options()}")
    for number, option in by_number.items():
        say(f"  {number}. {option}")
    subject = question.flag.replace("-", " ")
    answer: str = typer.prompt(f"Which is the {subject}?", default=question.guess).strip()
    return by_number.get(answer, answer)
