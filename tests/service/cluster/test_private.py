import os
import re
import shutil
import sys

import pandas as pd
import pytest

from tests.support import command, environment


def test_a_private_ray_starts_by_itself_and_talks_to_nobody(tmp_path):
    isolate = [
        "unshare",
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "sh",
    ]
    if (
        not all(map(shutil.which, ("strace", "ip", "unshare")))
        or command(*isolate, "true").returncode
    ):
        assert not os.environ.get("CI"), "CI must be able to trace the start-up"
        pytest.skip("needs strace, ip and a network namespace")
    home = tmp_path / "home"
    trace = tmp_path / "trace"
    home.mkdir()
    # The namespace has loopback only, so a regression shows in the trace and reaches no one.
    traced = [
        *isolate,
        "strace",
        "--follow-forks",
        "--seccomp-bpf",
        "-e",
        "trace=connect,bind",
        "-o",
        trace,
    ]
    script = [sys.executable, "examples/callables_on_ray.py", "--out", tmp_path / "out"]
    done = command(*traced, *script, env=environment(HOME=str(home)))
    assert done.returncode == 0, done.stdout
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace.read_text()))
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "htons(53)" not in trace.read_text()
    assert not list(home.iterdir())
    assert (pd.read_parquet(tmp_path / "out/runs").l2_error < 1e-3).tolist() == [True, True]


def test_widening_repairing_and_a_second_private_ray_in_one_process(tmp_path):
    program = f"""
import os, pathlib, ray, oga_ray as oga
out, before = pathlib.Path({str(tmp_path)!r}), dict(os.environ)
first = oga.run_sweep(oga.Sweep("gabor", 8, seeds=[0, 1]), out).set_index("seed")
(out / "steps" / (first.run_id[1] + ".parquet")).write_text("junk")
second = oga.run_sweep(oga.Sweep("gabor", 8, seeds=[0, 1, 2]), out).set_index("seed")
assert second.seconds[0] == first.seconds[0] and second.seconds[1] != first.seconds[1]
assert os.environ["HOME"] == before["HOME"] and "RAY_AUTH_TOKEN_PATH" not in os.environ
"""
    done = command(sys.executable, "-c", program)
    assert done.returncode == 0, done.stdout
    assert "1 already done, 2 to compute" in done.stdout
    assert pd.read_parquet(tmp_path / "steps").run_id.nunique() == 3
    assert [path.read_text() for path in tmp_path.glob("_damaged/steps/*")] == ["junk"]
