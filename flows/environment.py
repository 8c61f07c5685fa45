"""Prefect's settings for liftloop. They must be in place before Prefect is imported."""

import os

_NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}


def prepare_environment() -> None:
    """Turns telemetry off, and gives Prefect's own temporary server time to start. The user's variables win."""
    for name, value in (
        _NO_TELEMETRY | {"PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180"}
    ).items():
        os.environ.setdefault(name, value)
