"""Keeps flows running: the Prefect server, the weekly schedule and its notices."""
