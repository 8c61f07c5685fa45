"""Hands every row on clean, or quarantines it with its reason.

The stages are `validate` and `audience`. Each source has a module `*_rows` that works out facts
about its rows, such as how many arms a unit is in. A `judge.Judge` then holds rows and facts to
the rules of `schemas/suites.py`, and `account` records where every row went. Large sources pass
through `shuffle`, so that only one partition at a time is in memory.
"""
