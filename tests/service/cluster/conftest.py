import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from oga_ray.service.cluster import privacy
from tests.support import ROOT, environment, wait_until


class Background:
    """A process whose output goes to a file."""

    def __init__(self, words, env, log):
        self._log = log
        # Tests that a shell has put in the background would pass on its deafness to Ctrl-C.
        words = ["env", "--default-signal=INT", *map(str, words)]
        with log.open("w") as file:
            self.process = subprocess.Popen(words, env=env, cwd=ROOT, stdout=file, stderr=file)

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, condition):
        """`condition` is a text to appear in the output, or a function."""

        def holds():
            ended = self.process.poll() is not None
            value = condition() if callable(condition) else condition in self.output
            assert value or not ended, self.output
            return value

        return wait_until(holds, 240)

    def finish(self, status=0):
        assert self.process.wait(400) == status, self.output
        return self.output


@pytest.fixture
def background(tmp_path):
    started = []

    def start(*words, env=None):
        started.append(Background(words, env or environment(), tmp_path / f"{len(started)}.log"))
        return started[-1]

    yield start
    for each in started:
        each.process.kill()
        each.process.wait()


class Nodes:
    def __init__(self, process, private):
        self._process = process
        joining = ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN_PATH", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
        self.env = environment(
            RAY_ADDRESS=self.order("address"), **{name: private[name] for name in joining}
        )

    def order(self, *words):
        print(json.dumps(words), file=self._process.stdin, flush=True)
        return next(
            json.loads(line[7:]) for line in self._process.stdout if line.startswith("ANSWER ")
        )


@contextlib.contextmanager
def running_nodes():
    with tempfile.TemporaryDirectory(prefix="oga-", dir="/tmp", ignore_cleanup_errors=True) as name:
        private = privacy.private_environment(Path(name), privacy.write_token(Path(name, "token")))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        words = [sys.executable, "-m", "tests.service.cluster.nodes"]
        with subprocess.Popen(words, env=environment(**private), cwd=ROOT, **pipes) as process:
            try:
                yield Nodes(process, private)
            finally:
                process.communicate()


@pytest.fixture(scope="module")
def nodes():
    """A head without cores. Tests add the nodes that they need."""
    with running_nodes() as cluster:
        yield cluster
