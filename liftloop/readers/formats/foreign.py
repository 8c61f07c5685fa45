"""Names the formats of data that liftloop does not read, and says how to export each."""

import re

from liftloop.errors import DataError

_EXPORT = "Export the table as CSV or Parquet"
_FROM_R = 'In R, export the table with write.csv(table, "table.csv", row.names = FALSE)'
# How each format's content opens once it is unpacked, what it is, and what to do.
_FORMATS = (
    (rb"RD[XAB][23]\r?\n[XAB]\r?\n", "an R data file (.RData)", _FROM_R),
    (
        rb"X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|A\r?\n[23]\r?\n(\d{6}\r?\n){2}",
        "an R data file (.rds)",
        _FROM_R,
    ),
    (rb"<stata_dta>|[qrs][\x01\x02]\x01\x00", "a Stata file", _EXPORT),
    (rb"\$FL[23]@\(#\)", "an SPSS file", _EXPORT),
    (rb"\x00{12}\xc2\xea\x81\x60", "a SAS file", _EXPORT),
    (rb"ARROW1\x00\x00|FEA1\x00", "an Arrow or Feather file", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"\x80[\x04\x05]\x95", "a Python pickle", _EXPORT),
    (rb"SQLite format 3\x00", "a SQLite database", 'Read it with url = "sqlite:///FILE" and query'),
    (rb"(?s).{8}DUCK.\x00\x00\x00", "a DuckDB database", "Read it with url and query"),
)


def refuse_foreign_format(head: bytes, name: str) -> None:
    """Raises DataError if the first bytes of the file `name` show one of these formats."""
    for opening, description, advice in _FORMATS:
        if re.match(opening, head):
            raise DataError(f"{name} is {description}, which liftloop does not read. {advice}.")
