"""Prefect's settings for liftloop. They must be in place before Prefect is imported."""

import os

_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}


def prepare_environment() -> None:
    """Turns telemetry off, and gives Prefect's own temporary server time to start.

    The user's own variables win.
    """
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
