"""Estimates effects from logs and outside studies, and fuses them with the experiments."""
