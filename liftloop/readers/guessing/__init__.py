"""Guesses a config from the user's files, for `liftloop init`."""
