"""Declares stages, runs them, and reuses those whose inputs have not changed."""
