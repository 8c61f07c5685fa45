"""Finds the parameters and the end of a query's text, past its comments and strings."""

import re
from collections.abc import Iterator

_COMMENT = (
    r"(?:--|//|(?<!\S)\#(?![>#-]))[^\n]*"
    r"|/\*(?:/\*(?:(?!\*/).)*\*/|(?!/\*|\*/).)*\*/"  # with others inside it, as PostgreSQL allows
    r"|/\*.*?\*/"
)
_STRING_WITH_ESCAPES = r"'(?:[^'\\]|\\.)*'"
_QUOTED = (
    rf"\b[eE]{_STRING_WITH_ESCAPES}"
    r'|"[^"]*"|`[^`]*`'
    r"|(?<![\w$])\$(?P<tag>\w*)\$.*?\$(?P=tag)\$"
)


def _token_regex(string: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?P<comment>{_COMMENT})|{_QUOTED}|{string}"
        r"""|(?<![:\w'"]):(?P<parameter>start|end|round)\b|\S""",
        re.DOTALL,
    )


_STANDARD_TOKEN = _token_regex("'[^']*'")
_MYSQL_TOKEN = _token_regex(_STRING_WITH_ESCAPES)


def split_at_parameters(sql: str) -> list[str]:
    """A query as plain SQL and parameters' names in turn, without its closing semicolon."""
    tokens = [token for token in _tokens(sql) if not token["comment"]]
    end = len(sql)
    while tokens and tokens[-1][0] == ";":
        end = tokens.pop().start()
    pieces = []
    start = 0
    for token in tokens:
        if token["parameter"]:
            pieces += [sql[start : token.start()], token["parameter"]]
            start = token.end()
    return [*pieces, sql[start:end]]


def _tokens(sql: str) -> Iterator[re.Match[str]]:
    """A query's tokens. A backslash escapes a quote only if its strings make no sense otherwise."""
    for token in _STANDARD_TOKEN.finditer(sql):
        is_left_open = token[0] == "'"
        runs_into_word = token[0].endswith("\\'") and sql[token.end() : token.end() + 1].isalnum()
        if is_left_open or runs_into_word:
            return _MYSQL_TOKEN.finditer(sql)
    return _STANDARD_TOKEN.finditer(sql)
