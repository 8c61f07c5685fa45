"""The short account that a round ends with."""

from pathlib import Path

from liftloop.cli.output import print_paragraph, print_table, say
from liftloop.warehouse.store import Store
from liftloop.warehouse.summary import summarise
from liftloop.warehouse.summary_sections import Section


def print_summary(project: Path, round_id: str | None = None) -> None:
    """Prints what a round found, what to test next and what is wrong."""
    for position, section in enumerate(summarise(Store(project), round_id)):
        if position > 0:
            say()
        print_section(section)


def print_section(section: Section) -> None:
    """Prints a title, and any table and notes under it."""
    print_paragraph(section.title, bold=True)
    if section.rows:
        print_table(section.columns, section.rows)
    for note in section.notes:
        print_paragraph(note)
