"""The reasons for which `init` writes no config."""

import tomllib

from liftloop.errors import ConfigError, did_you_mean
from liftloop.readers.guessing.choices import Choices, Question, UnsettledError
from liftloop.readers.guessing.controls import arm_labels, require_label
from liftloop.readers.guessing.tables import GuessedSource, Table
from liftloop.readers.names import fold_name
from liftloop.schemas.config.load import parse_config

# Where they are not just the role's own name.
_KEYS_BY_ROLE = {"outcome": ("outcome", "value", "attributed", "experiment")}


def require_columns(choices: Choices, tables: list[Table]) -> None:
    """Refuses a flag that names no column of any file, or one that cannot have its role."""
    if not tables and (choices.control or choices.interval_level or any(choices.columns.values())):
        raise ConfigError("The flags describe files. Give those too: liftloop init FILE...")
    columns = [column for table in tables for column in table.sample.text.columns]
    role_by_name: dict[str, str] = {}
    for role, names in choices.columns.items():
        for name in names:
            if fold_name(name) not in map(fold_name, columns):
                raise ConfigError(
                    f"--{role} names {name!r}, but no file has values in such a column."
                    + did_you_mean(name, columns)
                )
            other_role = role_by_name.setdefault(fold_name(name), role)
            if other_role != role:
                raise ConfigError(f"--{other_role} and --{role} both name {name!r}. Change one.")
    _require_two_arms(tables)
    for table in tables:
        sample = table.sample
        outcome = sample.chosen.get("outcome")
        if outcome and outcome not in sample.numbers:
            raise ConfigError(
                f"--outcome names {outcome}, which in {table.name} holds neither numbers nor yes "
                f"and no.{did_you_mean('', sample.numbers)}"
            )
        date = sample.chosen.get("date")
        if date and not table.find_days(date) and date not in sample.dates:
            raise ConfigError(
                f"--date names {date}, which in {table.name} holds no dates."
                + did_you_mean("", sample.dates)
            )


def _require_two_arms(tables: list[Table]) -> None:
    samples = [table.sample for table in tables if "arm" in table.sample.chosen]
    labels = {label for sample in samples for label in arm_labels(sample, sample.chosen["arm"])}
    if len(labels) == 1:
        raise ConfigError(
            f"--arm names {samples[0].chosen['arm']}, whose only label is {labels.pop()!r}. A test "
            "needs a label for the control, and one for each treated arm."
        )


def require_something_to_run(sources: dict[str, GuessedSource], warnings: list[str]) -> None:
    """Refuses files that give no effects and no campaigns to test, with the warnings about them."""
    if sources.keys() - {"audience", "events", "units"}:
        return
    if "events" in sources:
        problem = (
            f"{sources['events'].table.name} looks like events, but nothing says who was assigned "
            "or exposed. Give init that table too, or pass --arm if a column here holds the arms. "
            "To have tests planned, give it a table of campaigns."
        )
    else:
        problem = "These files hold no test, logs or estimates, so no config was written."
        if not warnings:
            problem += " If one is a test, pass --arm and --outcome."
    raise ConfigError("\n".join([problem, *warnings]))


def require_choices_used(choices: Choices, sources: dict[str, GuessedSource]) -> None:
    """Refuses to write a config that goes against a flag."""
    for role, names in choices.columns.items():
        used = {
            fold_name(source.guess.keys.get(key, ""))
            for source in sources.values()
            for key in _KEYS_BY_ROLE.get(role, (role,))
        }
        for name in names:
            if fold_name(name) not in used:
                read_as = ", ".join(f"{s.table.name} as [{key}]" for key, s in sources.items())
                raise ConfigError(
                    f"--{role} names {name!r}, which has no such role when init reads {read_as}. "
                    "Leave the flag out, or give only the files that belong together."
                )
    if choices.control is None:
        return
    if "experiments" not in sources:
        raise ConfigError("--control was given, but no file looks like a test. Pass --arm too.")
    tests = sources["experiments"]
    arm = tests.guess.keys["arm"]
    require_label(choices.control, arm, arm_labels(tests.table.sample, arm))


def open_questions(sources: dict[str, GuessedSource]) -> list[Question]:
    """The questions about all sources, each of which has a guess.

    Raises:
        UnsettledError: Some have none.
    """
    questions = [
        question._replace(doubt=f"{source.table.name}: {question.doubt}")
        for source in sources.values()
        for question in source.guess.questions
    ]
    if tosses := [question for question in questions if question.guess is None]:
        raise UnsettledError(tosses)
    return questions


def require_valid(text: str) -> None:
    """Refuses a drafted config that `run` would not load."""
    try:
        parse_config(tomllib.loads(text), origin="The config for these files")
    except ConfigError as error:
        raise ConfigError(
            f"{error}\nNothing was written. Name the columns with flags, or correct this and save "
            f"it as liftloop.toml:\n\n{text}"
        ) from None
