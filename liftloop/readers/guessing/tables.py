"""Opens the paths that the user gave as tables of one or more files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.errors import ConfigError
from liftloop.readers.formats.encodings import EncodingError
from liftloop.readers.formats.opening import open_table
from liftloop.readers.formats.raw import RawTable
from liftloop.readers.guessing import vocabulary
from liftloop.readers.guessing.choices import Choices
from liftloop.readers.guessing.patterns import relative_to_project
from liftloop.readers.guessing.roles import Guess
from liftloop.readers.guessing.sample import Sample, read_labels, take_sample
from liftloop.readers.guessing.vocabulary import is_named
from liftloop.readers.locations.inputs import LocalFile
from liftloop.readers.locations.locate import find_files
from liftloop.readers.locations.paths import partitions_of
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request

_FILE_OF_REFUNDS = re.compile("refund|returns|chargeback|cancel")
_MOST_PARTITIONS_SAMPLED = 12
_LEAST_SHARED = 0.5  # of a file's columns, that the other files of its folder must have too
_NAMES_OF_ROLES = (
    *vocabulary.UNIT,
    *vocabulary.DATE,
    *vocabulary.CAMPAIGN,
    *vocabulary.ASSIGNED_ARM,
    *vocabulary.MAIN_OUTCOME,
)


@dataclass(eq=False)
class Table:
    """Files that hold the same kind of rows.

    Attributes:
        paths: The files and folders, as the config will spell them.
        samples: One for each file, and for some files of each folder.
        other_files: The rest of the folders' files.
        sample: The rows of all the samples, in the columns of the first.
    """

    paths: list[str]
    samples: list[Sample]
    other_files: list[LocalFile]
    sample: Sample = field(init=False)

    def __post_init__(self) -> None:
        self.sample = _stack(self.samples, is_whole=not self.other_files)

    @property
    def name(self) -> str:
        """What messages call the table."""
        return self.paths[0]

    def find_days(self, date_column: str) -> set[date]:
        """The days that have rows in any file."""
        days: set[date] = set()
        for sample, file in self._files():
            days |= sample.find_days(date_column, file)
        return days

    def find_labels(self, column: str) -> list[str]:
        """The values that a column has in any file, in order."""
        labels = set(self.sample.text[column].dropna().unique())
        if not self.sample.is_whole:
            for _, file in self._files():
                labels |= read_labels(file, column)
        return sorted(labels)

    def has_everywhere(self, column: str) -> bool:
        """Whether all of the sampled files have a column."""
        headers = (map(fold_name, sample.table.header) for sample in self.samples)
        return all(fold_name(column) in header for header in headers)

    def _files(self) -> Iterator[tuple[Sample, RawTable]]:
        """Every file that is not empty, with the sample that stands for it."""
        for sample in self.samples:
            yield sample, sample.table
        first = self.samples[0]
        encodings = [
            sample.options["encoding"] for sample in self.samples if "encoding" in sample.options
        ]
        request = Request(section="")
        if encodings:
            request = replace(request, encoding=encodings[0])
        for file in self.other_files:
            if opened := open_table(file.path, file.name, request, partitions_of(file.name)):
                yield first, opened


@dataclass
class GuessedSource:
    """A section of the config, and the files that it reads.

    Attributes:
        guess: The section.
        table: The files.
        days: A day in the round of each row, where no column `date` gives that.
    """

    guess: Guess
    table: Table
    days: set[date] | None = None

    @property
    def date_column(self) -> str | None:
        """The column whose days put the rows in their rounds. A study's is its last day."""
        keys = self.guess.keys
        return keys.get("date") or (keys.get("end") if keys.get("scale") == "total" else None)

    @property
    def is_dated(self) -> bool:
        """Whether the rows have their rounds whatever their files are called."""
        return bool(self.date_column or self.days)


def open_paths(paths: list[Path], project: Path, choices: Choices) -> list[Table]:
    """Samples each file and folder. A folder of unlike files counts as its files, one by one.

    Raises:
        ConfigError: A path does not exist.
        DataError: A file is unreadable or has no rows.
    """
    tables = []
    for path in dict.fromkeys(paths):
        name = relative_to_project(path, project)
        found = find_files(name, project.resolve())
        files = [file for file in found if isinstance(file, LocalFile)]
        if not files:
            raise ConfigError(f"{path} does not exist.")
        if len(files) == 1 or _hold_one_table(files):
            tables.append(_open_files(name, files, choices))
        else:
            tables += [_open_files(file.name, [file], choices) for file in files]
    return tables


def _open_files(name: str, files: list[LocalFile], choices: Choices) -> Table:
    sampled = _files_to_sample(files)
    samples = []
    for file in sampled:
        sample = take_sample(file.path, file.name).first_rows(len(sampled))
        sample.chosen = choices.columns_among(sample.text.columns)
        sample.chosen_control = choices.control
        samples.append(sample)
    return Table([name], samples, other_files=[file for file in files if file not in sampled])


def _files_to_sample(files: list[LocalFile]) -> list[LocalFile]:
    """The first and last file, and one for each value of a `key=value` folder that has few."""
    by_key: dict[str, dict[str, LocalFile]] = defaultdict(dict)
    for file in files:
        for key, value in partitions_of(file.name).items():
            by_key[key].setdefault(value, file)
    wanted = {files[0], files[-1]}
    for by_value in by_key.values():
        if len(by_value) <= _MOST_PARTITIONS_SAMPLED:
            wanted.update(by_value.values())
    return [file for file in files if file in wanted]


def _hold_one_table(files: list[LocalFile]) -> bool:
    """Whether a folder's files have the same columns, but for a few that have no role."""
    if len({is_named_as_refunds(file.name) for file in files}) > 1:
        return False
    headers = [header for file in files if (header := _folded_header(file))]
    if not headers:
        return True
    shared = set.intersection(*headers)
    unshared = set.union(*headers) - shared
    if any(is_named(column, _NAMES_OF_ROLES) for column in unshared):
        return False
    return all(len(shared) > _LEAST_SHARED * len(header) for header in headers)


def is_named_as_refunds(path: str) -> bool:
    """Whether a file's own name says that it holds refunds, which may look just like orders."""
    return bool(_FILE_OF_REFUNDS.search(fold_name(Path(path).name)))


def _folded_header(file: LocalFile) -> set[str]:
    """A file's columns, or none if it is empty or cannot be read without knowing its encoding."""
    request = Request(section="")
    try:
        table = open_table(file.path, file.name, request, partitions_of(file.name))
    except EncodingError:
        return set()
    return set(map(fold_name, table.header)) if table else set()


def combine(tables: list[Table]) -> Table:
    """One table of the files of several."""
    return Table(
        paths=[path for table in tables for path in table.paths],
        samples=[sample for table in tables for sample in table.samples],
        other_files=[file for table in tables for file in table.other_files],
    )


def _stack(samples: list[Sample], is_whole: bool) -> Sample:
    first = samples[0]
    if len(samples) == 1:
        return first
    samples = [_spelled_like(sample, first) for sample in samples]
    text = pd.concat([sample.text for sample in samples], ignore_index=True)
    numbers = {
        column: np.concatenate(
            [sample.numbers.get(column, np.full(len(sample.text), np.nan)) for sample in samples]
        )
        for column in first.numbers
    }
    is_whole = is_whole and all(sample.is_whole for sample in samples)
    return replace(first, text=text[first.text.columns], numbers=numbers, is_whole=is_whole)


def _spelled_like(sample: Sample, model: Sample) -> Sample:
    """A sample whose columns are spelled as the model's are."""
    spellings = {fold_name(column): column for column in model.text.columns}
    names = {
        column: spellings[fold_name(column)]
        for column in sample.text.columns
        if column not in model.text and spellings.get(fold_name(column), column) not in sample.text
    }
    numbers = {names.get(column, column): values for column, values in sample.numbers.items()}
    return replace(sample, text=sample.text.rename(columns=names), numbers=numbers)
