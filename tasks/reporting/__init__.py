"""Stores the round's report."""
