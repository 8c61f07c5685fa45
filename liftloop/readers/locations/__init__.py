"""Finds and copies inputs: local files, S3 objects and the results of SQL queries."""
