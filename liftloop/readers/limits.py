"""The largest inputs that are read.

Anything larger is refused before it can exhaust memory or disk.
"""

MEGABYTE = 1 << 20
GIGABYTE = 1 << 30

COLUMNS = 20_000
CATEGORIES = 100_000
CAMPAIGNS = 20_000
FIELD_BYTES = MEGABYTE
LINE_BYTES = 16 * MEGABYTE
WORKBOOK_BYTES = GIGABYTE
WORKBOOK_CELLS = 20_000_000  # in OpenDocument, where a few bytes can repeat a cell without end
# A compressed file may always unpack to UNPACKED_BYTES, and beyond that to EXPANSION times its
# own size.
UNPACKED_BYTES = 256 * MEGABYTE
EXPANSION = 500
