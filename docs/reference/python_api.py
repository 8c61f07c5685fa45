"""The Python reference, from the promised names' signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import import_module
from pkgutil import iter_modules
from textwrap import dedent
from typing import Any

import liftloop.methods
from docs.reference.markdown import table

# Promised besides the `__all__` of `liftloop`, `liftloop.simulate` and the packages of methods.
_OTHER_NAMES = {
    "liftloop.methods.balance": ["covariate_balance", "sample_ratio"],
    "liftloop.flows.round": ["weekly_round"],
    "liftloop.flows.backfill": ["backfill"],
    "liftloop.flows.schedule": ["scheduled_round"],
    "liftloop.flows.audit": ["audit"],
    "liftloop.flows.sequence": ["RoundOutcome"],
    "liftloop.flows.check": ["CheckedRound"],
}
_HEADING = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Example):$", re.MULTILINE)
_LINE_WIDTH = 100


@dataclass
class Docstring:
    """A docstring in Google's style: its opening text, and each section by its heading."""

    text: str
    sections: dict[str, str] = field(default_factory=dict)

    def entries(self, heading: str) -> dict[str, str]:
        """The `name: meaning` entries of a section."""
        entries = re.split(r"\n(?=\S)", self.sections.get(heading, ""))
        pairs = (entry.partition(":") for entry in entries if entry)
        return {name.lstrip("*"): meaning for name, _, meaning in pairs}


def promised_names() -> dict[str, list[str]]:
    """The names that users may import, by module."""
    packages = [
        f"liftloop.methods.{module.name}"
        for module in iter_modules(liftloop.methods.__path__)
        if module.ispkg
    ]
    exported = ["liftloop", "liftloop.simulate", *packages]
    return {name: list(import_module(name).__all__) for name in exported} | _OTHER_NAMES


def promised_object(module: str, name: str) -> Any:
    """A promised class or function. Of a Prefect flow, the function inside."""
    thing = getattr(import_module(module), name)
    return getattr(thing, "fn", thing)


def public_members(kind: type) -> dict[str, Any]:
    """The methods and properties that liftloop gives a class."""
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("liftloop"):
            members |= {name: getattr(kind, name) for name in vars(base) if name[0] != "_"}
    return {
        name: member
        for name, member in members.items()
        if inspect.isroutine(member) or isinstance(member, property)
    }


def read_docstring(thing: Any) -> Docstring:
    """The parsed docstring of a module, class, function or property."""
    text, *rest = _HEADING.split(inspect.getdoc(thing) or "")
    bodies = (dedent(body).strip() for body in rest[1::2])
    return Docstring(text.strip(), dict(zip(rest[0::2], bodies, strict=True)))


def python_page() -> Iterator[str]:
    """The blocks of the page."""
    yield "# Python"
    yield "Every name here stays compatible in later releases. All others are internal."
    for module, names in promised_names().items():
        yield f"## {module}"
        yield read_docstring(import_module(module)).text
        for name in names:
            thing = promised_object(module, name)
            yield f"### {name}"
            if inspect.isclass(thing):
                yield from _class(name, thing)
            else:
                yield from _callable(name, thing)


def _class(name: str, kind: type) -> Iterator[str]:
    docstring = read_docstring(kind)
    if "Args" in docstring.sections:  # the others are results, which users do not build
        yield _signature(name, kind)
    yield from _described(docstring)
    members = public_members(kind)
    attributes = docstring.entries("Attributes")
    methods = {}
    for member_name, member in members.items():
        if inspect.isfunction(member) or inspect.ismethod(member):
            methods[member_name] = member
        else:
            attributes[member_name] = read_docstring(member).text
    if attributes:
        yield table(("Attribute", "Meaning"), ((f"`{n}`", why) for n, why in attributes.items()))
    for method_name, method in methods.items():
        yield f"#### {name}.{method_name}"
        yield from _callable(method_name, method)


def _callable(name: str, function: Any) -> Iterator[str]:
    yield _signature(name, function)
    yield from _described(read_docstring(function))


def _described(docstring: Docstring) -> Iterator[str]:
    yield docstring.text
    if arguments := docstring.entries("Args"):
        yield table(("Argument", "Meaning"), ((f"`{n}`", why) for n, why in arguments.items()))
    for heading in ("Returns", "Yields", "Raises"):
        if heading in docstring.sections:
            yield f"**{heading}:** {' '.join(docstring.sections[heading].split())}"
    if "Example" in docstring.sections:
        yield f"```text\n{docstring.sections['Example']}\n```"


def _signature(name: str, thing: Any) -> str:
    """The call without its types, on one line if it fits."""
    words = []
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.name == "self":
            continue
        has_star = any(word.startswith("*") for word in words)
        if parameter.kind is parameter.KEYWORD_ONLY and not has_star:
            words.append("*")
        words.append(str(parameter.replace(annotation=parameter.empty)))
    call = f"{name}({', '.join(words)})"
    if len(call) > _LINE_WIDTH:
        call = "\n".join([f"{name}(", *(f"    {word}," for word in words), ")"])
    return f"```text\n{call}\n```"
