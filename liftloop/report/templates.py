"""The Jinja environment of the report. Everything that it is given is escaped."""

import re
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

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
    jinja.filters |= {"prose": _prose, "words": words, "count": count, "share": share}
    jinja.globals["asset"] = _asset
    return jinja


def words(name: str) -> str:
    """One of liftloop's own names, such as a status, as words."""
    return name.replace("_", " ")


def count(number: float | None, noun: str = "") -> str:
    """A whole number, and perhaps a noun that agrees with it."""
    if number is None:
        return "–"
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}" if noun else f"{number:,.0f}"


def share(fraction: float | None) -> str:
    """A fraction in percent, with a decimal where rounding would hide it."""
    if fraction is None:
        return "–"
    if 0 < fraction < 0.0005:
        return "<0.1%"
    return (
        f"{fraction:.1%}" if 0 < fraction < 0.095 or 0.95 < fraction < 0.9995 else f"{fraction:.0%}"
    )


def _prose(text: str) -> Markup:
    """Text from the catalog, with its `names` set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _asset(name: str) -> Markup:
    return Markup(files(_ASSETS).joinpath(name).read_text(encoding="utf-8"))
