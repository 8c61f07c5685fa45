"""Keeps a source's columns the same from file to file and week to week: covariates' types, labels' spellings."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.errors import DataError
from liftloop.readers.cells.covariates import CovariateType
from liftloop.readers.cells.spellings import respellings
from liftloop.readers.request import Field, Kind, Request, fold, is_campaign
from liftloop.schemas.config import Config, sources
from liftloop.schemas.config.source import Column
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.ingest.cache import Parsed
from liftloop.warehouse.store import Store


@dataclass
class Known:
    """By role, each column that has held a value before, with its type and where it was seen; and its labels."""

    types: dict[str, tuple[CovariateType, str]] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)


def request_for(name: str, config: Config) -> Request:
    section = sources(config)[name]
    columns, labels = section.columns(), list(section.categorical)
    if name == "audience" and config.experiments:
        columns += [column for column in config.experiments.columns() if column.kind == "feature"]
        labels += config.experiments.categorical
    in_percent = getattr(section, "scale", None) == "lift_percent"
    fields = {
        column.role: Field(column.role, column.name, _kind(column, labels, in_percent))
        for column in columns
    }
    return Request(
        "observations.exposures" if name == "exposures" else name,
        tuple(fields.values()),
        config.project.timezone,
        section.encoding,
        section.separator,
        section.decimal,
        section.date_format,
        section.sheet,
        tuple(map(str, section.missing)),
    )


def _kind(column: Column, labels: list[str], in_percent: bool) -> Kind:
    if column.kind == "feature":
        return "category" if column.name in labels else "covariate"
    if column.kind == "number" and in_percent:
        return "percent"
    return "unit" if column.role == "unit_id" else column.kind


def recall(parts: Sequence[Artifact], place: str, store: Store) -> Known:
    """What the first and last of a stored slice's parts show of its columns."""
    known = Known()
    for part in dict.fromkeys([*parts[:1], *parts[-1:]]):
        # Reporting a damaged artifact is for whoever needs its rows.
        with suppress(OSError, pa.ArrowException), pq.ParquetFile(store.path(part)) as file:
            group = file.metadata.row_group(0)
            for column in map(group.column, range(group.num_columns)):
                if column.statistics is None or column.statistics.null_count < group.num_rows:
                    is_text = column.physical_type == "BYTE_ARRAY"
                    known.types[column.path_in_schema] = (
                        "category" if is_text else "number",
                        place,
                    )
            texts = [column.name for column in file.schema_arrow if column.type == pa.string()]
            labelled = file.read(
                [role for role in texts if is_campaign(role) or role.startswith("x.")]
            )
            for role in labelled.column_names:
                known.labels.setdefault(role, []).extend(
                    labelled[role].unique().drop_null().to_pylist()
                )
    return known


def align(
    request: Request, files: list[Parsed], known: Known, campaigns: list[str], exact: bool | None
) -> list[Request]:
    """For each file, the request that makes it agree with the others, with `known` and with the ids of `campaigns`.

    `exact` is the source's `case_sensitive`.
    """
    categories = _categories(request, files, known)
    respelled = (
        {} if exact else _respelled(request, files, known, campaigns, may_merge=exact is False)
    )
    prefix = next(
        (wanted.role.removesuffix("*") for wanted in request.fields if wanted.is_family), None
    )
    spellings = [prefix + campaign for campaign in campaigns] + list(known.types) if prefix else []
    requests = []
    for file in files:
        relabelled = {role for role in categories if file.cut.types.get(role) != "category"}
        fields = (
            replace(wanted, kind="category") if wanted.role in relabelled else wanted
            for wanted in request.fields
        )
        family = [role for role in file.cut.roles if prefix and role.startswith(prefix)]
        renames = {} if exact else _renames(family, spellings)
        spellings += [renames.get(role, role) for role in family]
        labels = [
            (role, old, new)
            for (role, old), new in respelled.items()
            if old in file.cut.labels.get(role, ())
        ]
        requests.append(
            replace(
                request, fields=tuple(fields), renames=tuple(renames.items()), labels=tuple(labels)
            )
        )
    return requests


def _respelled(
    request: Request, files: list[Parsed], known: Known, campaigns: list[str], may_merge: bool
) -> dict[tuple[str, str], str]:
    """The usual spelling by role and label. Two campaigns are merged only if [campaigns] or the user says so."""
    found = {}
    for wanted in request.fields:
        role = wanted.role
        if request.section == "campaigns" and is_campaign(role):
            continue
        counts = sum((Counter(file.cut.labels.get(role)) for file in files), Counter[str]())
        listed = campaigns if is_campaign(role) else []
        changes = respellings(counts, listed or known.labels.get(role, ()))
        for old, new in changes.items():
            if is_campaign(role) and not may_merge and new not in listed:
                name = next(
                    file.input.name for file in files if old in file.cut.labels.get(role, ())
                )
                raise DataError(
                    f"{name}: column {wanted.name!r} has {old!r} as well as {new!r}. If they are one campaign, set "
                    f"{request.setting('case_sensitive = false')}; if they are two, set it to true."
                )
            found[role, old] = new
    return found


def _categories(request: Request, files: list[Parsed], known: Known) -> set[str]:
    """The covariates to read as labels. Numbers can be read as labels, but earlier numbers cannot become labels."""
    categories = set()
    for wanted in request.fields:
        if wanted.kind != "covariate":
            continue
        before, place = known.types.get(wanted.role, (None, ""))
        labelled = [
            file.input.name for file in files if file.cut.types.get(wanted.role) == "category"
        ]
        if labelled and before == "number":
            section = "experiments" if request.section == "audience" else request.section
            raise DataError(
                f"{labelled[0]}: column {wanted.name!r} holds labels, but it held numbers in {place}. If it is a "
                f"category, set categorical = [{wanted.name!r}] under [{section}] and backfill. If a text there means "
                f"no value, list it in {request.setting('missing')}."
            )
        if labelled or before == "category":
            categories.add(wanted.role)
    return categories


def _renames(roles: list[str], spellings: list[str]) -> dict[str, str]:
    """Headers are read whatever their case, so `AD_SPRING` is the campaign that the project knows as `spring`."""
    if not (new := set(roles).difference(spellings)):
        return {}
    usual = {fold(spelling): spelling for spelling in reversed(spellings)}
    folded = [fold(role) for role in roles]
    return {
        role: usual[fold(role)]
        for role in sorted(new)
        if fold(role) in usual and folded.count(fold(role)) == 1
    }
