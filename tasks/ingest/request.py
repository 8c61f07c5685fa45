"""Turns a source's section of the config into a request for the readers."""

from dataclasses import replace

from liftloop.readers.locations.paths import ROUND_PLACEHOLDER
from liftloop.readers.reports.request import ReportRequest
from liftloop.readers.request import Field, Kind, Request
from liftloop.schemas.config import Config, effects_in_percent, sources
from liftloop.schemas.config.platform import Platform
from liftloop.schemas.config.root import builds_logs
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Column

_NESTED_SECTIONS = {"exposures": "observations.exposures", "sizes": "experiments.sizes"}
_ORIGIN_KEYS = {"path", "query", "url"}


def request_for(name: str, config: Config) -> Request:
    """What to read from the source `name`, and how.

    The audience is read with the experiments' covariates too, since their models score it.
    Exposures from which logs are built are read with their times of day.
    """
    section = sources(config)[name]
    columns = section.columns()
    categorical = list(section.categorical)
    if name == "audience" and config.experiments:
        columns += [column for column in config.experiments.columns() if column.kind == "feature"]
        categorical += config.experiments.categorical
    if name == "exposures" and builds_logs(config):
        dates = [column for column in columns if column.role == "date"]
        columns += [replace(column, role="time", kind="time") for column in dates]
    in_percent = name == "estimates" and effects_in_percent(config)
    field_by_role = {
        column.role: Field(
            role=column.role, name=column.name, kind=_kind(column, categorical, in_percent)
        )
        for column in columns
    }
    dates_rows = "date" in field_by_role
    request = Request(
        section=_NESTED_SECTIONS.get(name, name),
        fields=tuple(field_by_role.values()),
        timezone=config.project.timezone,
        source_timezone=section.timezone,
        first_round=config.project.start if dates_rows else None,
        last_round=config.project.end if dates_rows else None,
        first_weekday=config.project.first_weekday,
        encoding=section.encoding,
        separator=section.separator,
        decimal=section.decimal,
        date_format=section.date_format,
        sheet=section.sheet,
        missing=tuple(map(str, section.missing)),
        known_texts=tuple(sorted(_texts_beyond_ascii(section))),
    )
    return _for_report(request, section) if isinstance(section, Platform) else request


def _for_report(request: Request, section: Platform) -> ReportRequest:
    return ReportRequest(
        **vars(request),
        date_is=section.date_is,
        period=tuple(day.isoformat() for day in section.period or ()),
        pattern=section.path if ROUND_PLACEHOLDER in section.path else "",
        sums_repeats=section.repeated_rows == "sum",
    )


def _texts_beyond_ascii(setting: object) -> set[str]:
    """The texts anywhere in a setting that code pages would write differently."""
    if isinstance(setting, Section):
        setting = [value for key, value in setting if key not in _ORIGIN_KEYS]
    if isinstance(setting, dict):
        setting = [*setting, *setting.values()]
    if isinstance(setting, list | tuple):
        return {text for item in setting for text in _texts_beyond_ascii(item)}
    return {setting} if isinstance(setting, str) and not setting.isascii() else set()


def _kind(column: Column, categorical: list[str], in_percent: bool) -> Kind:
    if column.kind == "feature":
        return "category" if column.name in categorical else "covariate"
    if column.kind == "number" and in_percent:
        return "percent"
    if column.role == "unit_id" or column.kind == "id":
        return "unit"
    return column.kind
