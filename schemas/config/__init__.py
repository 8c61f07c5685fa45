"""The config model: one module per section of `liftloop.toml`."""

from liftloop.schemas.config.load import CONFIG_NAME, load_config, parse_config
from liftloop.schemas.config.root import Config, effects_in_percent, sources

__all__ = ["CONFIG_NAME", "Config", "effects_in_percent", "load_config", "parse_config", "sources"]
