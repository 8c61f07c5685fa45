"""Reads raw cells as numbers, dates, flags, labels and covariates."""
