"""Against moto's S3 server, behind a relay that can fail.

Requests are counted in the server's log.
"""

import contextlib
import re
import socket
import socketserver
import threading
import time
import urllib.request
from collections import Counter

import pandas as pd
import pytest

from oga_ray.service.cluster.head import is_listening
from oga_ray.store.folder import Folder
from tests.support import BIN, command, flags, wait_until

SERVER = 5055
RELAY = 5056
KEYS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "made-up",
    "AWS_SECRET_ACCESS_KEY": "made-up",
}
SLOW_DOWN = (
    b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"
)
SWEEP = [BIN / "oga", *flags("sweep --problem gabor --neurons 8 --workers 1 --threads 1")]


def uri(prefix):
    return f"s3://bucket/{prefix}?endpoint_override=127.0.0.1:{RELAY}&scheme=http&region=us-east-1"


class Relay(socketserver.BaseRequestHandler):
    """moto keeps its objects in memory, so it cannot itself go down and come back."""

    mode = "up"

    def handle(self):
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", SERVER)) as server,
        ):
            threading.Thread(target=self.answer, args=(server,), daemon=True).start()
            while (data := self.request.recv(1 << 16)) and Relay.mode == "up":
                server.sendall(data)
            if data and Relay.mode == "503":
                head = (
                    b"HTTP/1.1 503 Slow Down\r\nConnection: close\r\nContent-Length: %d\r\n\r\n"
                    % len(SLOW_DOWN)
                )
                self.request.sendall(head + SLOW_DOWN)
            server.shutdown(socket.SHUT_RDWR)

    def answer(self, server):
        with contextlib.suppress(OSError):
            while data := server.recv(1 << 16):
                self.request.sendall(data)
            self.request.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def requests(serve):
    """Gives those since it was last called, by kind."""
    moto = serve(BIN / "moto_server", "-H", "127.0.0.1", "-p", SERVER)
    seen = 0
    wait_until(lambda: is_listening(SERVER))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(urllib.request.Request(f"http://127.0.0.1:{SERVER}/bucket", method="PUT")).close()

    def since():
        nonlocal seen
        found = re.findall(r"(GET|PUT|HEAD|POST|DELETE) /bucket(\S*) HTTP", moto.log.read_text())
        new = found[seen:]
        seen = len(found)
        # Notes go by time.
        new = [(verb, path) for verb, path in new if not (verb == "PUT" and path.endswith(".json"))]
        is_of_run = re.compile(r"/[0-9a-f]{16}\.parquet").search
        return Counter(
            "LIST" if "list-type" in path else verb if is_of_run(path) else "other"
            for verb, path in new
        )

    with (
        socketserver.ThreadingTCPServer(("127.0.0.1", RELAY), Relay) as relay,
        pytest.MonkeyPatch.context() as patch,
    ):
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        for name, value in KEYS.items():
            patch.setenv(name, value)
        yield since
        relay.shutdown()


@pytest.fixture(scope="module")
def env(requests, nodes):
    nodes.order("add", 2)
    return nodes.env | KEYS


def succeeds(*words, env):
    done = command(*words, env=env)
    assert done.returncode == 0, done.stdout
    return done.stdout


def intact(prefix):
    folder = Folder(uri(prefix))
    return folder.finished(folder.run_ids("runs"), lambda damage: pytest.fail(str(damage)))


def test_store_resume_report_and_evaluate(requests, env, tmp_path):
    requests()
    assert "8 done" in succeeds(*SWEEP, "--seeds", "0..7", "--out", uri("plain"), env=env)
    counted = requests()
    assert counted.pop("other") < 12 and counted == {"LIST": 1, "HEAD": 8, "PUT": 3 * 8}
    assert "8 already done, 1 to compute" in succeeds(
        *SWEEP, "--seeds", "0..8", "--out", uri("plain"), env=env
    )
    counted = requests()
    assert counted.pop("other") < 18 and counted == {
        "LIST": 1,
        "HEAD": 3 * 8 + 1,
        "GET": 3 * 8,
        "PUT": 3,
    }
    succeeds(BIN / "oga", "report", uri("plain"), env=env)
    assert b"gabor" in Folder(uri("plain")).read("report/index.html")
    run_id = min(intact("plain"))
    succeeds(
        BIN / "oga",
        "evaluate",
        uri("plain"),
        "--run",
        run_id,
        "--grid",
        3,
        "--out",
        tmp_path / "u.csv",
        env=env,
    )
    assert len(pd.read_csv(tmp_path / "u.csv")) == 9
    assert pd.read_parquet(uri("plain/steps")).run_id.nunique() == 9


def test_two_drivers_on_one_prefix(env, background):
    drivers = [
        background(*SWEEP, "--seeds", "0..59", "--out", uri("shared"), env=env) for _ in range(2)
    ]
    assert all("60 done" in driver.finish() for driver in drivers)
    assert len(intact("shared")) == 60


def test_a_store_that_is_down_for_a_minute_and_then_throttles_loses_no_run(env, background):
    sweep = background(*SWEEP, "--seeds", "0..299", "--out", uri("outage"), env=env)
    sweep.wait_for("[1/300]")
    try:
        for Relay.mode, seconds in (("down", 60), ("503", 15)):
            time.sleep(seconds)
        assert sweep.process.poll() is None and "[300/300]" not in sweep.output
    finally:
        Relay.mode = "up"
    assert "300 done" in sweep.finish()
    assert [row["attempts"] for row in intact("outage").values()] == [1] * 300
