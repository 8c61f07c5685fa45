"""Reads ad platforms' reports as they are downloaded.

`reading` types one file, with the help of `periods`, `totals`, `breakdowns` and `currencies`.
`revisions` decides between downloads that hold the same days. `headers` has the platforms' names
for their columns.
"""
