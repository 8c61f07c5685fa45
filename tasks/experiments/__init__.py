"""Joins test results to their assignments, checks the arms and reads out the effects."""
