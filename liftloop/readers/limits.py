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
# A compressed file may always unpack to UNPACKED_BYTES, and beyond that to EXPANSION times its
# own size.
UNPACKED_BYTES = 256 * MEGABYTE
EXPANSION = 500
