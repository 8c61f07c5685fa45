"""Finds a round's rows in the sources and stores a typed copy of them."""
