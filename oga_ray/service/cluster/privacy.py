"""The environment of a Ray that we start: loopback only, no telemetry, nothing in the user's home.

This module must not import Ray, which reads some of these variables on import.
"""

import os
from pathlib import Path

# The variable with the user's home. It is set in every process of a private Ray, and only there.
REAL_HOME = "OGA_REAL_HOME"
# The seconds that a stopped job gets to store its snapshots. By default, Ray kills it after 3 s.
STOP_SECONDS = 120


def private_environment(directory: Path, token: Path) -> dict[str, str]:
    """Return the variables for a private Ray that keeps its files in `directory`."""
    real_home = Path(os.environ.get(REAL_HOME) or Path.home())
    home = directory / "home"
    home.mkdir(exist_ok=True)
    # Without this file, a head asks the cloud metadata addresses where it runs, even with
    # statistics off.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        REAL_HOME: str(real_home),
        "PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE", str(real_home / ".local")),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(real_home / ".cache")),
        "RAY_TMPDIR": str(directory),
        "RAY_USAGE_STATS_ENABLED": "0",
        # `ray start` reports once even when disabled.
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
        # Or 127.0.0.1 is replaced by the routable address.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_JOB_STOP_WAIT_TIME_S": str(STOP_SECONDS),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(token),
    }


def write_token(path: Path) -> Path:
    path.touch(mode=0o600)
    path.write_text(os.urandom(32).hex())
    return path


def is_private() -> bool:
    """Return whether this process belongs to a private Ray, which cannot grow."""
    return REAL_HOME in os.environ


def restore_home() -> None:
    """Give our own code in a private Ray the user's caches and credentials back."""
    if is_private():
        os.environ["HOME"] = os.environ[REAL_HOME]
