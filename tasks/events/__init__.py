"""Builds rows of tests, logs and the audience from validated events, units and assignments."""
