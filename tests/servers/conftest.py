import os
import socket
import subprocess

import pytest

from tests.service.cluster.conftest import background, nodes  # noqa: F401 (they are fixtures)
from tests.support import ROOT, environment, wait_until


def other_processes():
    import ray  # noqa: F401 (it provides psutil)
    import psutil  # isort: skip

    found = psutil.process_iter(["cmdline", "status"])
    return [
        p
        for p in found
        if p.pid not in (1, os.getpid()) and p.info["status"] != psutil.STATUS_ZOMBIE
    ]


@pytest.fixture(scope="session", autouse=True)
def isolation():
    """These servers listen on every interface, and their clients may ask for a cloud's metadata."""
    if [name for _, name in socket.if_nameindex()] != ["lo"] or os.getppid() != 1:
        pytest.exit("these tests run only in the namespaces of `make test-cluster`", 2)


@pytest.fixture(scope="module", autouse=True)
def no_process_is_left(isolation):
    yield
    try:
        wait_until(lambda: not other_processes(), 60)
    except AssertionError:
        pytest.fail(f"left behind: {[each.info['cmdline'][:3] for each in other_processes()]}")


@pytest.fixture(scope="module")
def serve(no_process_is_left, tmp_path_factory):
    """Starts a server, and ends it by its process id after the module's tests."""
    started = []
    logs = tmp_path_factory.mktemp("logs")

    def start(*words, env=None):
        with (log := logs / f"{len(started)}.log").open("w") as file:
            process = subprocess.Popen(
                [*map(str, words)], env=env or environment(), cwd=ROOT, stdout=file, stderr=file
            )
        process.log = log
        started.append(process)
        return process

    yield start
    for process in reversed(started):
        process.terminate()
        process.wait(120)
