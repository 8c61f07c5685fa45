"""What every input source has in common: where it lives, and the roles of its columns."""

import re
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from liftloop.errors import did_you_mean
from liftloop.schemas.columns import covariate_column
from liftloop.schemas.config.project import checked_zone
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.url_secrets import holds_signed_url, secret_parameters, secrets_in

Kind = Literal["text", "id", "number", "flag", "date", "time", "feature"]


@dataclass(frozen=True)
class Column:
    """One of the user's columns, and what ingest makes of it.

    Manifests hold a hash of these fields in order, so adding or moving one restates every round.

    Attributes:
        role: Its name in the ingested copy. A `*` here and in `name` stands for the same text in
            both.
        name: Its name in the user's file.
        kind: `text` and `id` become string, `number` float64, `flag` bool, `date` a local date32,
            `time` a timestamp in UTC, and `feature` float64 or string, whichever it holds. Missing
            cells are null.
        key: The config key that names it, for messages.
    """

    role: str
    name: str
    kind: Kind
    key: str


class Source(Section):
    """A table that liftloop reads."""

    # Whether the section may name no table, as its rows can be built from `[events]`.
    may_be_built: ClassVar[bool] = False

    path: str = Field(
        "",
        description=(
            "A file, a folder or a glob, relative to the project folder or on `s3://`. It may "
            "hold `{round}`."
        ),
    )
    query: str | None = Field(
        None,
        description=(
            "A SQL query to read instead of a path. It may use `:start`, `:end` and `:round`."
        ),
    )
    url: str | None = Field(
        None,
        description=(
            "The query's database, as a SQLAlchemy URL. `${NAME}` stands for an environment "
            "variable."
        ),
    )
    wait: bool | None = Field(
        None,
        description=(
            "Whether a round waits until this source has rows for it. By default it waits for "
            "observations, exposures, events, units, campaigns and the audience, and takes a week "
            "without tests as it comes."
        ),
    )
    rolling: bool = Field(
        False,
        description=(
            "Old rows roll off this source. A round whose rows have become fewer keeps its stored "
            "copy."
        ),
    )
    encoding: str | None = Field(
        None,
        description=(
            "The code page of text that is not UTF-8 or UTF-16, such as `cp1251`. Needed only "
            "where the text does not show it."
        ),
    )
    separator: str | None = Field(
        None,
        min_length=1,
        max_length=1,
        description="What separates cells, if not a comma, semicolon, tab or bar.",
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark. Needed only where no value shows it, as with `1,234`."
    )
    date_format: str | None = Field(
        None,
        description=(
            "`day_first`, `month_first` or a pattern such as `%y/%m/%d`. Needed only where no "
            "date shows the order, as with `03/04/2026`."
        ),
    )
    timezone: str | None = Field(
        None,
        description=(
            "The IANA time zone of this source's times that carry none, such as `UTC`. By default "
            "it is the project's. A date with no time of day is never moved."
        ),
    )
    sheet: str | None = Field(
        None, description="The workbook's sheet, if more than one has the columns."
    )
    missing: list[str | int | float] = Field(
        [],
        description=(
            "Further codes for a missing number, flag or covariate, such as `-999` or `unknown`."
        ),
    )
    categorical: list[str] = Field(
        [], description="Covariates or attributes to read as labels even if they look like numbers."
    )
    case_sensitive: bool | None = Field(
        None,
        description=(
            "Whether `Spring` and `spring` are different campaigns or categories. By default "
            "categories are merged, and campaigns are refused unless `[campaigns]` lists just one "
            "of the spellings."
        ),
    )

    @field_validator("url")
    @classmethod
    def _holds_no_secret(cls, url: str | None) -> str | None:
        if url and secrets_in(url):
            raise ValueError(
                "it holds a password, token or key, and the config is stored with every run. Write "
                "${DB_PASSWORD} in its place and set that environment variable, or use url = "
                '"${DATABASE_URL}".'
            )
        return url

    @field_validator("query")
    @classmethod
    def _holds_no_signed_url(cls, query: str | None) -> str | None:
        if query and holds_signed_url(query):
            raise ValueError(
                "it holds a URL with a password or a signature, and the config is stored with "
                "every run. Keep that secret in the database, and query a view."
            )
        return query

    @field_validator("path")
    @classmethod
    def _is_local_or_s3(cls, path: str) -> str:
        is_url = re.match(r"\w+://", path)
        is_s3 = re.match(r"s3://[\w.-]+(/|$)", path)
        if is_url and not is_s3:
            raise ValueError(
                "it must be a local path or s3://BUCKET/KEY, with credentials in the environment. "
                "For a database, use url and query."
            )
        if is_s3 and secret_parameters(path.partition("?")[2]):
            raise ValueError(
                "it holds a signature, token or key, and the config is stored with every run. Give "
                "s3://BUCKET/KEY alone, with credentials in the environment."
            )
        return path

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"{encoding!r} is not an encoding. Try cp1252, cp1251, gbk or cp932."
            ) from None
        return encoding

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, zone: str | None) -> str | None:
        return zone if zone is None else checked_zone(zone)

    @field_validator("separator")
    @classmethod
    def _is_separator(cls, separator: str | None) -> str | None:
        if separator and (not separator.isascii() or separator in '"\r\n\0'):
            raise ValueError(
                f"{separator!r} cannot separate cells. Use one ASCII character other than a quote."
            )
        return separator

    @field_validator("date_format")
    @classmethod
    def _is_date_format(cls, pattern: str | None) -> str | None:
        if pattern is None or pattern in ("day_first", "month_first"):
            return pattern
        has_year = re.search("%[yYG]", pattern)
        if not has_year:
            raise ValueError(
                f'{pattern!r} is not "day_first", "month_first" or a pattern such as "%d/%m/%Y".'
            )
        return pattern

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        is_file = self.path and not self.query and not self.url
        is_database = self.query and self.url and not self.path
        is_built = self.may_be_built and not (self.path or self.query or self.url)
        if not (is_file or is_database or is_built):
            raise ValueError("give either path, or both url and query.")
        return self

    @model_validator(mode="after")
    def _categorical_names_features(self) -> Self:
        features = [column.name for column in self.columns() if column.kind == "feature"]
        for name in self.categorical:
            if name not in features:
                hint = did_you_mean(name, features)
                raise ValueError(
                    f"categorical names {name!r}, which is not a covariate or attribute here.{hint}"
                )
        return self

    @property
    def is_read(self) -> bool:
        """Whether the section names a table to read."""
        return bool(self.path or self.query)

    def columns(self) -> list[Column]:
        """The columns to read. The one with role `date` dates the rows."""
        raise NotImplementedError

    def _column_if_set(self, key: str, kind: Kind, *, role: str | None = None) -> list[Column]:
        """The column that `key` names, or none if it is unset. Its role is by default the key."""
        name = getattr(self, key)
        if not name:
            return []
        return [Column(role=role or key, name=name, kind=kind, key=key)]

    def _feature_columns(self, key: str) -> list[Column]:
        """The covariate or attribute columns listed under `key`."""
        return [
            Column(role=covariate_column(name), name=name, kind="feature", key=key)
            for name in getattr(self, key)
        ]
