"""Opens the paths that the user gave as tables of one or more files."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from liftloop.errors import ConfigError
from liftloop.readers.cells.labels import read_text
from liftloop.readers.formats.opening import open_table
from liftloop.readers.formats.raw import RawTable
from liftloop.readers.guessing.patterns import relative_to_project
from liftloop.readers.guessing.roles import Guess
from liftloop.readers.guessing.sample import Sample, column_batches, take_sample
from liftloop.readers.locations.inputs import LocalFile
from liftloop.readers.locations.locate import find_files
from liftloop.readers.locations.paths import partitions_of
from liftloop.readers.request import Request


@dataclass(eq=False)
class Table:
    """Files that hold the same kind of rows.

    Attributes:
        paths: The files and folders, as the config will spell them.
        samples: One for each file, and for the first and last file of each folder.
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
                for cells in column_batches(file, column):
                    labels.update(read_text(cells).values.drop_null().unique().to_pylist())
        return sorted(labels)

    def _files(self) -> Iterator[tuple[Sample, RawTable]]:
        """Every file that is not empty, with the sample that stands for it."""
        for sample in self.samples:
            yield sample, sample.table
        first = self.samples[0]
        encodings = [
            sample.options["encoding"] for sample in self.samples if "encoding" in sample.options
        ]
        request = Request(section="the source")
        if encodings:
            request = replace(request, encoding=encodings[0])
        for file in self.other_files:
            if opened := open_table(file.path, file.name, request, partitions_of(file.name)):
                yield first, opened


@dataclass
class GuessedSource:
    """A section of the config, and the files that it reads."""

    guess: Guess
    table: Table


def open_path(path: Path, project: Path) -> Table:
    """Samples a file, or a folder's first and last files by name.

    Raises:
        ConfigError: The path does not exist.
        DataError: A file is unreadable or has no rows.
    """
    name = relative_to_project(path, project)
    files = [file for file in find_files(name, project.resolve()) if isinstance(file, LocalFile)]
    if not files:
        raise ConfigError(f"{path} does not exist.")
    sampled = files if len(files) <= 2 else [files[0], files[-1]]
    samples = [take_sample(file.path, file.name) for file in sampled]
    return Table(paths=[name], samples=samples, other_files=files[1:-1])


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
    text = pd.concat([sample.text for sample in samples], ignore_index=True)
    numbers = {
        column: np.concatenate(
            [sample.numbers.get(column, np.full(len(sample.text), np.nan)) for sample in samples]
        )
        for column in first.numbers
    }
    is_whole = is_whole and all(sample.is_whole for sample in samples)
    return replace(first, text=text[first.text.columns], numbers=numbers, is_whole=is_whole)
