"""Finding the user's cluster, or starting a private one.

Ray is imported only once that is decided.
"""

import contextlib
import logging
import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from oga_ray.errors import InputError, require
from oga_ray.service.cluster import privacy


def _is_connected() -> bool:
    ray = sys.modules.get("ray")
    return ray is not None and ray.is_initialized()


def _cluster_address() -> str | None:
    """Return RAY_ADDRESS, which a job has too, or else the address of the cluster that `ray start`
    left running here.
    """
    if address := os.environ.get("RAY_ADDRESS"):
        return None if address == "local" else address
    base = (
        os.environ.get("RAY_TMPDIR")
        or (sys.platform == "linux" and os.environ.get("TMPDIR"))
        or "/tmp"
    )
    with contextlib.suppress(OSError, ValueError):
        address = Path(base, "ray", "ray_current_cluster").read_text().strip()
        host, _, port = address.rpartition(":")
        socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
        return address
    return None


def has_cluster() -> bool:
    return _is_connected() or _cluster_address() is not None


@contextlib.contextmanager
def connected() -> Iterator[None]:
    """Connect to the user's cluster, or run a private one, for the length of the block."""
    require("ray", "a sweep", "ray[default]")
    if _is_connected():
        yield
    elif address := _cluster_address():
        import ray

        try:
            ray.init(address=address, logging_level=logging.ERROR)
        except (
            Exception
        ) as error:  # Ray reports its timeouts by several types, a plain Exception among them.
            raise InputError(
                f"cannot join the Ray cluster at {address}: {_first_line(error)}"
            ) from None
        try:
            with _stopping_like_ctrl_c():
                yield
        finally:
            ray.shutdown()
    else:
        with _private_ray(), _stopping_like_ctrl_c():
            yield


@contextlib.contextmanager
def _stopping_like_ctrl_c() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C. `ray job stop` and Slurm send it, and Ray's own handler would print
    a crash report.
    """
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous or signal.SIG_DFL)
        yield


def _start_private() -> None:
    import ray

    try:
        ray.init(address="local", include_dashboard=False, logging_level=logging.ERROR)
    except Exception as error:  # Ray reports a timeout at its start as a plain Exception.
        raise InputError(
            f"a local Ray did not start, as can happen on a busy machine: {_first_line(error)}"
        ) from None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


@contextlib.contextmanager
def _private_ray() -> Iterator[None]:
    before = dict(os.environ)
    # Ray's socket paths may have 107 bytes, which a long TMPDIR would exceed.
    base = tempfile.gettempdir() if len(tempfile.gettempdir()) <= 16 else "/tmp"
    with tempfile.TemporaryDirectory(prefix="oga-", dir=base, ignore_cleanup_errors=True) as name:
        directory = Path(name)
        os.environ.pop("RAY_AUTH_TOKEN", None)
        changes = privacy.private_environment(directory, privacy.write_token(directory / "token"))
        os.environ.update(changes)
        import ray
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        # Both are read once per process, so the variables come too late if Ray was imported before.
        ray_constants.ENABLE_RAY_CLUSTER = False
        AuthenticationTokenLoader.instance().reset_cache()
        try:
            _start_private()
            privacy.restore_home()
            yield
        finally:
            ray.shutdown()
            for variable in changes:
                del os.environ[variable]
            os.environ.update(before)
            is_linux = sys.platform == "linux"
            ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
                "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", is_linux
            )
            AuthenticationTokenLoader.instance().reset_cache()
