"""Finds who responds to each campaign, and whom to show it."""
