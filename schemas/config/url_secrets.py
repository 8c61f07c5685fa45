"""Finds the secrets that a URL spells out, and does not leave to environment variables."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote_plus

_VARIABLE = re.compile(r"\$\{\w+\}")
_MARK = "\0"  # stands for a variable
_PASSWORD_OF_USER = re.compile(r"://[^:/]*:(.*)@")
# A parameter of the URL, of a connection string inside it, or of a JSON object inside it. The
# value is only looked ahead at, since it may hold further parameters.
_PARAMETER = re.compile(r"""(?P<name>[\w.-]+)(?:\s*=|["']\s*:)\s*(?=(?P<value>[^&;]*))""")
# Secrets go by the end of their names, so `credentials_path` and `token_uri` are none.
_SECRET_NAME = re.compile(
    r"(password|passwd|pwd|(?<!by)pass|passphrase|passcode|secret|token|key|credentials?|signature"
    r"|^sig|^sas|jwt|authorization|cookie|(keyfile|account)(?=json|info|contents?))"
    r"(base64|b64|hex|pem|der|json|info|data|contents?|string|value|\d)*$"
)
_NAMES_OF_PATHS = ("sslkey", "tlskey", "sslclientkey")
_PATH_OF_KEY = re.compile(r"[\w~./\\: -]+\.(pem|p8|p12|pfx|der|key|json)")
_SWITCH = re.compile(r"true|false|yes|no|on|off|[01]", re.IGNORECASE)
# What is a secret under any name: a private key, a JSON Web Token, or an HTTP header's token.
_SECRET_VALUE = re.compile(r"-----BEGIN [A-Z ]*PRIVATE KEY|\beyJ[\w-]{8,}|\bBearer [\w.~+/-]{8,}")
_NO_SECRET = re.compile(rf"""["'{{]*((Bearer|Basic) )?{_MARK}(["'}}\s].*)?|["'{{}}]*""", re.DOTALL)
# A query may well compare with some page's URL, so only these count there.
_SIGNED_URL = re.compile(
    r"""://[^\s'"]*[?&](sig|(x-amz-|x-goog-)?signature|x-amz-security-token)=[^\s'"&]{16}"""
    r"""|://[^\s'":/@%]+:[^\s'"/@%]+@""",
    re.IGNORECASE,
)
_MOST_ENCODINGS = 3


def secrets_in(url: str) -> list[str]:
    """The passwords, tokens and keys that are written out in a URL."""
    url = _VARIABLE.sub(_MARK, url)
    passwords = [text for text in _PASSWORD_OF_USER.findall(url) if text not in ("", _MARK)]
    return passwords + secret_parameters(url)


def secret_parameters(text: str) -> list[str]:
    """The values of the parameters that are secrets, however deeply they are percent-encoded."""
    secrets: list[str] = []
    for _ in range(_MOST_ENCODINGS):
        secrets += _secret_values(text)
        text = unquote_plus(text)
    return list(dict.fromkeys(secrets))


def holds_signed_url(query: str) -> bool:
    """Whether a SQL query has a URL with a signature or a password in it."""
    return bool(_SIGNED_URL.search(query))


def without_origins(values: dict[str, Any]) -> dict[str, Any]:
    """A stored config with stand-ins for its URLs and queries, which no stage reads.

    An earlier release may have let a secret through that would now be refused.
    """
    cleaned = {
        key: without_origins(value) if isinstance(value, dict) else value
        for key, value in values.items()
    }
    if values.get("url") and values.get("query"):
        cleaned["url"] = "${DATABASE_URL}"
        cleaned["query"] = _SIGNED_URL.sub("://", values["query"])
    return cleaned


def _secret_values(text: str) -> Iterator[str]:
    yield from (found[0] for found in _SECRET_VALUE.finditer(text))
    for parameter in _PARAMETER.finditer(text):
        name = re.sub(r"[^a-z0-9]", "", parameter["name"].lower())
        value = parameter["value"]
        is_login = name == "auth" and ":" in value and not value.endswith(f":{_MARK}")
        if is_login or _is_secret(name, value):
            yield value.strip("\"'{} ")


def _is_secret(name: str, value: str) -> bool:
    if not _SECRET_NAME.search(name) or _NO_SECRET.fullmatch(value):
        return False
    if re.search("pass|pwd", name):
        return True
    # Each level of encoding is judged, so an encoded path or variable is judged as decoded.
    decoded = unquote_plus(value)
    is_path = name in _NAMES_OF_PATHS or _PATH_OF_KEY.fullmatch(decoded)
    return not (is_path or _SWITCH.fullmatch(value))
