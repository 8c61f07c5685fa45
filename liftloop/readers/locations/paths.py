"""What a path says, on disk or in S3: its round, its partitions, and whether it is data at all."""

import re
from pathlib import PurePosixPath
from urllib.parse import unquote

from liftloop.errors import DataError, ParameterError
from liftloop.schemas.rounds import monday_of

ROUND_PLACEHOLDER = "{round}"
_ROUND_GLOB = "[0-9][0-9][0-9][0-9]-W[0-9][0-9]"
# What Spark, Hadoop, Excel and copying tools leave beside the data.
_CLUTTER = re.compile(
    r"(\.|~\$|_(SUCCESS|(common_)?metadata|temporary|started|committed)).*|.*\.(crc|tmp|part)"
)
TABLE_LOGS = ("_delta_log", ".hoodie")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def glob_for_any_round(pattern: str) -> str:
    """A source's path as a plain glob, in which `{round}` matches every round."""
    return pattern.replace(ROUND_PLACEHOLDER, _ROUND_GLOB)


def fixed_prefix(glob: str) -> str:
    """The text before a glob's first wildcard."""
    return re.split(r"[*?[]", glob)[0]


def is_clutter(relative_path: str) -> bool:
    """Whether a file, or a folder on the way to it, is hidden or is a tool's leftover."""
    return any(
        _CLUTTER.fullmatch(part) for part in relative_path.split("/") if part not in (".", "..")
    )


def is_clutter_match(match: str, glob: str) -> bool:
    """Whether a glob's match is clutter. The folders that the glob spells out never are."""
    fixed_folders_length = fixed_prefix(glob).rfind("/") + 1
    return is_clutter(match[fixed_folders_length:])


def table_log_error(folder: str) -> DataError:
    """The refusal of files in a folder that has one of TABLE_LOGS."""
    return DataError(
        f"{folder} is a Delta or Hudi table, whose files include deleted rows. "
        "Export it as plain Parquet, or read it with a query."
    )


def round_in_name(pattern: str, name: str) -> str | None:
    """The round that stands for `{round}` in the name of a file that `pattern` matched.

    Returns:
        The round, or None if the pattern has no `{round}`.

    Raises:
        DataError: There is no such week.
    """
    if ROUND_PLACEHOLDER not in pattern:
        return None
    before, after, *_ = pattern.split(ROUND_PLACEHOLDER)
    # The round is known by the plain text around it, as far as the nearest wildcard or slash.
    text_before = re.split(r"[*?\]/]", before)[-1]
    text_after = re.split(r"[*?[/]", after)[0]
    round_in_context = re.escape(text_before) + r"(\d{4}-W\d\d)" + re.escape(text_after)
    # A round written out earlier in the pattern, as in exports-2026-W01/{round}.csv, is not the
    # one meant.
    rounds_written_out = len(re.findall(round_in_context, before))
    round_id = re.findall(round_in_context, name)[rounds_written_out]
    try:
        monday_of(round_id)
    except ParameterError as error:
        raise DataError(f"{name}: {error} Rename the file.") from None
    return round_id


def partitions_of(name: str) -> dict[str, str]:
    """The `key=value` folders above a file, as Hive, Spark and Arrow write them."""
    partitions = {}
    for folder in PurePosixPath(name).parent.parts:
        if "=" in folder:
            key, value = folder.split("=", 1)
            partitions[unquote(key)] = "" if value == _HIVE_NULL else unquote(value)
    return partitions
