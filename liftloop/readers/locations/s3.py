"""`s3://` paths. Credentials, region and endpoint come from the environment, as for any AWS tool."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import Any

from liftloop.errors import ConfigError, WaitingError
from liftloop.readers.locations.locate import (
    CHUNK_BYTES,
    ROUND,
    ROUND_GLOB,
    is_clutter,
    refuse_table_log,
    write_hashed,
)


@dataclass(frozen=True)
class S3Object:
    bucket: str
    key: str
    version: str

    @property
    def name(self) -> str:
        return f"s3://{self.bucket}/{self.key}"

    def stamp(self) -> str:
        return self.version

    def copy_to(self, target: Path) -> str:
        with _client(self.name) as client:
            reply = client.get_object(Bucket=self.bucket, Key=self.key)
            if _version(reply["ETag"], reply["ContentLength"]) != self.version:
                raise WaitingError(f"{self.name} was replaced while it was being read. Run again.")
            return write_hashed(reply["Body"].iter_chunks(CHUNK_BYTES), target)


def _version(etag: str, size: int) -> str:
    return etag.strip('"') + f":{size}"


def find_objects(pattern: str) -> list[S3Object]:
    """The objects that `pattern` matches. Only the keys below its fixed beginning are listed."""
    bucket, _, wanted = pattern.removeprefix("s3://").replace(ROUND, ROUND_GLOB).partition("/")
    prefix = re.split(r"[*?[]", wanted)[0]
    with _client(pattern) as client:
        pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
        listed = [
            item
            for page in pages
            for item in page.get("Contents", ())
            if not item["Key"].endswith("/")
        ]
    steps = [step for step in wanted.split("/") if step]
    matched = [
        item for item in listed if item["Key"] == wanted or _matches(item["Key"].split("/"), steps)
    ]
    refuse_table_log(pattern, (part for item in matched for part in item["Key"].split("/")))
    return [
        S3Object(bucket, item["Key"], _version(item["ETag"], item["Size"]))
        for item in sorted(matched, key=lambda item: item["Key"])
        if item["Key"] == wanted or not is_clutter(item["Key"][prefix.rfind("/") + 1 :])
    ]


def _matches(parts: list[str], steps: list[str]) -> bool:
    """Whether the glob `steps` matches a key, or a folder above it."""
    if not steps:
        return True
    if steps[0] == "**":
        return any(_matches(parts[skipped:], steps[1:]) for skipped in range(len(parts)))
    return bool(parts) and fnmatchcase(parts[0], steps[0]) and _matches(parts[1:], steps[1:])


@lru_cache(maxsize=1)
def _connect(environment: tuple[tuple[str, str], ...]) -> Any:
    """One client for as long as the AWS settings stay the same."""
    import boto3
    from botocore.config import Config

    return boto3.Session().client("s3", config=Config(connect_timeout=10))


@contextmanager
def _client(name: str) -> Iterator[Any]:
    """A client whose failures are reworded: the server's own words can quote a key id or a signature."""
    try:
        from botocore import exceptions
    except ImportError:
        raise ConfigError(
            f"Reading {name} needs the s3 extra: pip install 'liftloop[s3]'."
        ) from None
    try:
        yield _connect(
            tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        )
    except exceptions.ClientError as error:
        code = error.response.get("Error", {}).get("Code", "unknown")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if code == "NoSuchKey" or status >= 500:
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
            f"{name} cannot be read ({type(error).__name__}). Check the path, and set AWS_PROFILE, or "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        ) from None
