"""Finds and copies the objects of `s3://` paths.

Credentials, region and endpoint come from the environment, as for any AWS tool. boto3 is an
optional extra, so it is imported only where it is used.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from fnmatch import fnmatchcase
from functools import lru_cache
from http import HTTPStatus
from pathlib import Path
from typing import Any

from liftloop.errors import ConfigError, DataError, WaitingError
from liftloop.readers.locations.inputs import CHUNK_BYTES, write_hashed
from liftloop.readers.locations.once import copy_once, once
from liftloop.readers.locations.paths import (
    TABLE_LOGS,
    fixed_prefix,
    glob_for_any_round,
    is_clutter_match,
    table_log_error,
)

S3_SCHEME = "s3://"
_CONNECT_TIMEOUT_SECONDS = 10


class ArchivedError(DataError):
    """An object is in an archive, such as Glacier, and cannot be read until it is restored."""


@dataclass(frozen=True)
class S3Object:
    """An object in S3, as it was when it was listed.

    Attributes:
        bucket: Its bucket.
        key: Its key.
        version: Its ETag and size.
        written: The day on which it was last written, in UTC.
    """

    bucket: str
    key: str
    version: str
    written: date

    @property
    def name(self) -> str:
        """Its `s3://` path."""
        return f"{S3_SCHEME}{self.bucket}/{self.key}"

    def stamp(self) -> str:
        """Its version, which changes whenever its content does."""
        return self.version

    def copy_to(self, target: Path) -> str:
        """Downloads the object and returns its SHA-256.

        Raises:
            WaitingError: It was replaced since it was listed, or cannot be had for now.
            ArchivedError: It must be restored first.
        """
        return copy_once(self.bucket, self, target, self._download)

    def _download(self, target: Path) -> str:
        with _client(self.name) as client:
            reply = client.get_object(Bucket=self.bucket, Key=self.key)
            if _version(reply["ETag"], reply["ContentLength"]) != self.version:
                raise WaitingError(f"{self.name} was replaced while it was being read. Run again.")
            return write_hashed(reply["Body"].iter_chunks(CHUNK_BYTES), target)


def find_objects(pattern: str) -> list[S3Object]:
    """The objects that an `s3://` pattern matches for any round, sorted by key.

    Only the keys below the pattern's fixed beginning are listed.
    """
    return once(pattern, lambda: _find_objects(pattern))


def _find_objects(pattern: str) -> list[S3Object]:
    bucket, _, key_glob = glob_for_any_round(pattern.removeprefix(S3_SCHEME)).partition("/")
    prefix = fixed_prefix(key_glob)
    glob_parts = [part for part in key_glob.split("/") if part]
    with _client(pattern) as client:
        listed = _list_objects(client, bucket, prefix)
        matched = [
            item
            for item in listed
            if item.key == key_glob or _matches(item.key.split("/"), glob_parts)
        ]
        if found_by_glob := [item for item in matched if item.key != key_glob]:
            tables = _tables_in(listed) + _tables_above(client, bucket, prefix)
            for table in tables:
                if any(item.key.startswith(table) for item in found_by_glob):
                    raise table_log_error(f"{S3_SCHEME}{bucket}/{table}")
    return [
        item
        for item in sorted(matched, key=lambda item: item.key)
        if item.key == key_glob or not is_clutter_match(item.key, key_glob)
    ]


def _list_objects(client: Any, bucket: str, prefix: str) -> list[S3Object]:
    """The objects whose keys begin with `prefix`, less those that only mark a folder."""
    pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
    return [
        S3Object(
            bucket=bucket,
            key=item["Key"],
            version=_version(item["ETag"], item["Size"]),
            written=item["LastModified"].date(),
        )
        for page in pages
        for item in page.get("Contents", ())
        if not item["Key"].endswith("/")
    ]


def _tables_in(listed: list[S3Object]) -> list[str]:
    """The prefixes of the Delta and Hudi tables whose logs are among the objects."""
    tables = {
        f"/{item.key}".partition(f"/{log}/")[0] + "/"
        for item in listed
        for log in TABLE_LOGS
        if f"/{log}/" in f"/{item.key}"
    }
    return sorted(table.removeprefix("/") for table in tables)


def _tables_above(client: Any, bucket: str, prefix: str) -> list[str]:
    """The folders on the way to `prefix` that are Delta or Hudi tables."""
    folders = ["", *(prefix[: at + 1] for at, character in enumerate(prefix) if character == "/")]
    return [
        folder
        for folder in folders
        if any(_has_objects(client, bucket, f"{folder}{log}/") for log in TABLE_LOGS)
    ]


def _has_objects(client: Any, bucket: str, prefix: str) -> bool:
    """Whether some key begins with `prefix`. False where the account may not look."""
    try:
        reply = client.list_objects_v2(Bucket=bucket, Prefix=prefix, MaxKeys=1)
    except client.exceptions.ClientError as error:
        if error.response["ResponseMetadata"]["HTTPStatusCode"] == HTTPStatus.FORBIDDEN:
            return False
        raise
    return bool(reply.get("Contents"))


def _version(etag: str, size: int) -> str:
    return etag.strip('"') + f":{size}"


def _matches(key_parts: list[str], glob_parts: list[str]) -> bool:
    """Whether a glob matches a key, or a folder above it. Both are split at their slashes."""
    if not glob_parts:
        return True
    if not key_parts:
        return False
    glob_part, *rest_of_glob = glob_parts
    if glob_part == "**":
        return any(_matches(key_parts[skipped:], rest_of_glob) for skipped in range(len(key_parts)))
    return fnmatchcase(key_parts[0], glob_part) and _matches(key_parts[1:], rest_of_glob)


@lru_cache(maxsize=1)
def _connect(aws_settings: frozenset[tuple[str, str]]) -> Any:
    """One client for as long as the AWS settings, which only key the cache, stay the same."""
    import boto3
    from botocore.config import Config

    return boto3.Session().client("s3", config=Config(connect_timeout=_CONNECT_TIMEOUT_SECONDS))


@contextmanager
def _client(name: str) -> Iterator[Any]:
    """A client whose failures are reworded as liftloop's errors about the path `name`.

    The server's own words can quote a key id or a signature.
    """
    try:
        from botocore import exceptions
    except ImportError:
        raise ConfigError(
            f"Reading {name} needs the s3 extra: pip install 'liftloop[s3]'."
        ) from None
    aws_settings = frozenset(
        (variable, value) for variable, value in os.environ.items() if variable.startswith("AWS_")
    )
    try:
        yield _connect(aws_settings)
    except exceptions.ClientError as error:
        code = error.response.get("Error", {}).get("Code", "unknown")
        http_status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if code == "InvalidObjectState":
            raise ArchivedError(f"{name} is archived. Restore it in S3, and run again.") from None
        if code == "NoSuchKey" or http_status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise WaitingError(f"{name} is not available now ({code}). Run again later.") from None
        raise ConfigError(
            f"S3 refused {name} ({code}). Check the bucket's name and the AWS credentials."
        ) from None
    except (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.IncompleteReadError,
    ) as error:
        raise WaitingError(
            f"{name} cannot be reached ({type(error).__name__}). Run again later."
        ) from None
    except exceptions.BotoCoreError as error:
        raise ConfigError(
            f"{name} cannot be read ({type(error).__name__}). Check the path, and set "
            "AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        ) from None
