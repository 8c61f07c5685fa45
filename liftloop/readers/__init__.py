"""Reads users' files and queries into typed rows cut by week. Internal: the config is the way in.

A `request.Request` says which columns to read, and how. A file then passes through these steps:

1. `locations` finds a source's inputs, and copies and hashes each.
2. `formats` opens the copy as batches of raw cells.
3. `rows` gives the cells their roles and types, with the readers in `cells`.
4. `slices` cuts the rows into rounds, and `digest` fingerprints each round's rows.

`reports` does the last two for ad platforms' reports, whose rows cover periods.

`guessing` drafts a config from files whose columns have no roles yet, for `liftloop init`.
"""
