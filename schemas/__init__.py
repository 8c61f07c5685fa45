"""The shapes of the config, manifests, rounds and published tables, and the rules for rows."""
