"""Guesses the sources of a project that may have platforms' reports, and lift studies of them."""

import re
from itertools import combinations
from pathlib import Path

import pandas as pd

from liftloop.readers.guessing.choices import Question
from liftloop.readers.guessing.lift_studies import channel_column, find_measures, guess_studies
from liftloop.readers.guessing.platform_trial import refusals_ahead, try_reading
from liftloop.readers.guessing.platforms import (
    ReportFiles,
    find_reports,
    guess_platform,
    usable_reports,
)
from liftloop.readers.guessing.sources import guess_sources
from liftloop.readers.guessing.tables import GuessedSource, Table, combine
from liftloop.readers.names import fold_name

_OTHER_NAMES = {"meta": "meta|facebook", "google": "google|adwords"}
_NAMES_SHOWN = 5


def guess_all_sources(
    tables: list[Table], project: Path, warnings: list[str]
) -> dict[str, GuessedSource]:
    """As `guess_sources`, with a section for each platform if there are reports and no logs."""
    studied = [table for table in tables if find_measures(table.sample)]
    reports = find_reports([table for table in tables if table not in studied])
    if not reports:
        return guess_sources(tables, warnings)

    own_warnings: list[str] = []
    rest = _without(tables, [*studied, *(report.table for report in reports)])
    sources = guess_sources(rest, own_warnings) if rest else {}
    if sources.keys() & {"observations", "exposures"}:
        exports = [report.table for report in reports if report.is_export]
        warnings += [
            f"{table.name} was not used: a platform's report cannot go with logs of customers. "
            "Give it a project of its own."
            for table in exports
        ]
        return guess_sources(_without(tables, exports), warnings)
    warnings += own_warnings
    if reports := usable_reports(reports, warnings):
        sources |= _guess_platforms_and_studies(reports, studied, project, warnings)
    return sources


def _without(tables: list[Table], others: list[Table]) -> list[Table]:
    paths = {path for table in others for path in table.paths}
    return [table for table in tables if table.name not in paths]


def _guess_platforms_and_studies(
    reports: list[ReportFiles], studied: list[Table], project: Path, warnings: list[str]
) -> dict[str, GuessedSource]:
    study_table = _one_table(studied, warnings)
    kind = _kind_of_result(reports, study_table)
    platforms = {}
    for report in reports:
        section = f"platform.{report.name}" if len(reports) > 1 else "platform"
        platforms[report.name] = guess_platform(report, kind, section)
    rows = {name: try_reading(source, project) for name, source in platforms.items()}
    warnings += refusals_ahead(pd.concat(rows.values()))
    campaigns = {name: set(frame["campaign_id"].dropna()) for name, frame in rows.items()}

    studies = _guess_studies(study_table, kind, campaigns, warnings) if study_table else None
    if studies:
        _name_as_studies_do(platforms, studies)
    if any(one & other for one, other in combinations(campaigns.values(), 2)):
        _keep_campaigns_apart(platforms, studies, warnings)
    sources = {source.guess.section: source for source in platforms.values()}
    return sources | ({"estimates": studies} if studies else {})


def _one_table(studied: list[Table], warnings: list[str]) -> Table | None:
    """The files of studies that have the columns of the first."""
    alike = []
    for table in studied:
        if set(table.sample.table.header) == set(studied[0].sample.table.header):
            alike.append(table)
        else:
            warnings.append(
                f"{table.name} was not used: it looks like a second [estimates], with other "
                "columns."
            )
    return combine(alike) if alike else None


def _kind_of_result(reports: list[ReportFiles], studies: Table | None) -> str:
    """`value` or `count`: one that all platforms give, and that the studies measure if possible."""
    kinds = ["value", "count"]
    measured = [measure.kind for measure in find_measures(studies.sample)] if studies else []

    def merit(kind: str) -> tuple[bool, bool, bool]:
        columns = [(report, report.result_column(kind)) for report in reports]
        is_chosen = any(
            column and column == report.table.sample.chosen.get("outcome")
            for report, column in columns
        )
        return all(column for _, column in columns), is_chosen, kind in measured

    return max(kinds, key=merit)


def _guess_studies(
    table: Table, kind: str, campaigns: dict[str, set[str]], warnings: list[str]
) -> GuessedSource | None:
    words = {"count": "conversions", "value": "money"}
    measures = [each for each in find_measures(table.sample) if each.kind in (kind, None)]
    if not measures:
        warnings.append(
            f"{table.name} was not used: the platforms' results are {words[kind]}, and its "
            "increments are not. Download the reports with the result that the studies measured."
        )
        return None
    measure = max(measures, key=lambda each: each.kind == kind)
    known = set().union(*campaigns.values())
    guess = guess_studies(table.sample, measure, known)
    if guess is None:
        warnings.append(
            f"{table.name} was not used: it looks like lift studies, but does not say what each "
            "tested, and when. Give it the columns campaign (or channel), start and end."
        )
        return None
    if measure.kind is None:
        guess.warnings.append(
            f"Check that {measure.column} is a total of {words[kind]}, as the platforms' "
            "attributed is, and no percentage."
        )
    rivals = [each.column for each in measures if each.kind == measure.kind]
    if len(rivals) > 1:
        doubt = "Several columns hold increments"
        guess.questions.append(Question("outcome", doubt, rivals, measure.column))

    names = table.sample.text[guess.keys["campaign"]].dropna()
    is_platform = names.map(lambda name: any(_means(name, each) for each in campaigns))
    if unknown := sorted(set(names[~is_platform.astype(bool)]) - known):
        guess.warnings.append(
            f"No report has a campaign or platform named {', '.join(unknown[:_NAMES_SHOWN])}. A "
            "study must name one of those, or a value of their attributes."
        )
    return GuessedSource(guess, table)


def _means(label: str, platform: str) -> bool:
    """Whether a label such as `Google Ads` is a name of the platform."""
    names = _OTHER_NAMES.get(platform, re.escape(platform))
    return bool(re.fullmatch(f"({names})(_?ads)?", fold_name(label)))


def _name_as_studies_do(platforms: dict[str, GuessedSource], studies: GuessedSource) -> None:
    """Spells each platform's name as the studies do, so that those of a whole one find it."""
    sample = studies.table.sample
    columns = filter(None, (channel_column(sample), studies.guess.keys["campaign"]))
    labels = [label for column in columns for label in sample.text[column].dropna().unique()]
    for name, source in platforms.items():
        if label := next((label for label in labels if _means(label, name)), None):
            source.guess.keys["name"] = label


def _keep_campaigns_apart(
    platforms: dict[str, GuessedSource], studies: GuessedSource | None, warnings: list[str]
) -> None:
    """Puts the platform's name before every campaign's, in the studies too if they have it."""
    for name, source in platforms.items():
        source.guess.keys["prefix"] = source.guess.keys.get("name", name) + "/"
        source.guess.notes["prefix"] = "as two platforms have a campaign of the same name"
    channel = channel_column(studies.table.sample) if studies else None
    if studies and channel:
        campaign = studies.guess.keys["campaign"]
        studies.guess.keys["campaign"] = campaign if campaign == channel else [channel, campaign]
    else:
        warnings.append(
            "Two platforms have a campaign of the same name, so every id gets a prefix, such as "
            f"{next(iter(platforms))}/. Studies and other sources must use the longer ids."
        )
