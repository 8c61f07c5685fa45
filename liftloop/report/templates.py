"""The Jinja environment of the report. Everything that it is given is escaped."""

import re
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from liftloop.methods.decisions.words import chance

MISSING = "–"
"""Stands for a number that is not known."""

_ASSETS = "liftloop.report.assets"


@cache
def environment() -> Environment:
    """The templates of `assets/`, with the filters that need no knowledge of the round."""
    loader = PackageLoader(_ASSETS, "")
    jinja = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    jinja.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    jinja.filters |= {
        "prose": _prose,
        "words": words,
        "count": count,
        "share": share,
        "chance": chance,
    }
    jinja.globals["asset"] = _asset
    return jinja


def words(name: str) -> str:
    """One of liftloop's own names, such as a status, as words."""
    return name.replace("_", " ")


def count(number: float | None, noun: str = "") -> str:
    """A whole number, and perhaps a noun that agrees with it."""
    if number is None:
        return MISSING
    if not noun:
        return f"{number:,.0f}"
    plural = "" if number == 1 else "s"
    return f"{number:,.0f} {noun}{plural}"


def share(fraction: float | None) -> str:
    """A fraction in percent, with a decimal where rounding would hide it."""
    if fraction is None:
        return MISSING
    if 0 < fraction < 0.0005:  # would print as 0.0%
        return "<0.1%"
    is_single_digit = 0 < fraction < 0.095
    is_nearly_all = 0.95 < fraction < 0.9995  # any more would print as 100.0%
    if is_single_digit or is_nearly_all:
        return f"{fraction:.1%}"
    return f"{fraction:.0%}"


def _prose(text: str) -> Markup:
    """Text from the catalog, with its `names` set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _asset(name: str) -> Markup:
    """The text of a style sheet or script of `assets/`, to put in the page unescaped."""
    return Markup(files(_ASSETS).joinpath(name).read_text(encoding="utf-8"))
