"""Hands every row on clean, or quarantines it with its reason."""
