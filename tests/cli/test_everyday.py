"""Progress, Ctrl-C, a run's seconds, waiting threads, and how a result shows itself."""

import pickle
import re
import signal
import sys
import threading
import time
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import oga_ray as oga
from oga_ray.cli import main, watching
from oga_ray.numerics import clock, threads
from oga_ray.ridges.greedy.search import scan
from oga_ray.solution.runs.run import Run
from tests.support import command, environment, flags, quiet_solve


@pytest.mark.parametrize(
    ("settings", "is_due"),
    [
        ("--neurons 64", lambda run: run.method.size == 21),
        (
            "--neurons 21 --polish 30 --quadrature gauss:20x3",
            lambda run: run.polish and run.method.size < 21,
        ),
    ],
)
def test_ctrl_c_keeps_the_network_apart_from_the_finished_runs(
    tmp_path, monkeypatch, capsys, settings, is_due
):
    def step(run, *search, plain=Run.step):
        plain(run, *search)
        if not run.stop and is_due(run):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "step", step)
    monkeypatch.setattr(watching, "LOG_SECONDS", 0)
    words = flags(f"--problem sines --dim 2 {settings} --out", str(tmp_path))
    handler = signal.getsignal(signal.SIGINT)
    assert main(["solve", *words]) == 130
    assert signal.getsignal(signal.SIGINT) is handler
    assert re.search(
        r"^n = 20 of \d+, estimated error .*; .* left", capsys.readouterr().err, re.MULTILINE
    )
    (run,) = pd.read_parquet(tmp_path / "interrupted/runs").itertuples()
    assert (run.stop_reason, run.n) == ("interrupted", 21)
    assert oga.load_network(tmp_path / "interrupted", run.run_id)(
        [[0.5, 0.5]]
    ).item() == pytest.approx(1, abs=0.02)
    for out in (tmp_path, tmp_path / "interrupted"):
        assert main(["sweep", *words, "--out", str(out), "--dry-run"]) == 0
        assert "0 already done" in capsys.readouterr().out


def test_set_up_in_the_middle_of_a_run_is_not_in_its_seconds(tmp_path, monkeypatch):
    def step(run, *search, plain=Run.step):
        def slow_search(*arguments):
            with clock.setting_up():
                skipped[0] += 1000
            return scan(*arguments)

        plain(run, slow_search)

    skipped = [0]
    real = time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + skipped[0])
    monkeypatch.setattr(Run, "step", step)
    assert main(flags("solve --problem sines --dim 2 --neurons 4 --out", str(tmp_path))) == 0
    (run,) = pd.read_parquet(tmp_path / "runs").itertuples()
    assert (
        0
        < pd.read_parquet(tmp_path / "steps").seconds.max()
        <= run.seconds
        < 1000
        < skipped[0]
        < run.setup_seconds
    )


@pytest.mark.slow
def test_without_a_writable_cache_kernels_compile_as_set_up_and_the_user_is_told():
    program = """
import numba.core.caching as caching, numpy as np, time
caching.CacheImpl._locator_classes = []
from oga_ray.numerics import clock
from oga_ray.cli.watching import ProgressWatch
from oga_ray.kernels.simd.jit import kernel
start = time.perf_counter()
with ProgressWatch().active():
    value = kernel(lambda values: values[0] + 1)(np.ones(1))
    print(value, clock.set_up_so_far() > (time.perf_counter() - start) / 2)
"""
    output = command(sys.executable, "-c", program, env=environment()).stdout.splitlines()
    assert output[0].startswith("compiling kernels")
    assert output[1:] == ["2.0 True"]


def sleepers():
    return sum(thread.name == "oga-sleeper" for thread in threading.enumerate())


@pytest.fixture
def two_threads_on_two_cores(monkeypatch):
    threads = torch.get_num_threads()
    monkeypatch.delenv("OMP_WAIT_POLICY")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1})
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("policy", [None, "active"])
def test_threads_sleep_only_during_a_run_and_not_against_the_users_policy(
    monkeypatch, two_threads_on_two_cores, policy
):
    seen = []
    if policy:
        monkeypatch.setenv("OMP_WAIT_POLICY", policy)
    # A system that does not say whether its cores are free.
    monkeypatch.setattr(threads, "delays", dict)
    quiet_solve(oga.Problem([[0, 1]], target=lambda x: seen.append(sleepers()) or x[:, 0]), 1)
    assert (bool(seen[-1]), sleepers()) == (policy is None, 0)


def test_threads_spin_while_the_cores_are_free(monkeypatch, two_threads_on_two_cores):
    now = 0.0
    waited = 0.0
    seen = []
    monkeypatch.setattr(threads, "time", SimpleNamespace(monotonic=lambda: now))
    monkeypatch.setattr(threads, "delays", lambda: {"1": waited})
    monkeypatch.setattr(threads, "others_are_running", lambda: False)
    with threads.sharing_cores() as adapt:
        for delay in (0.01, 0.01, 0.5, 0.5, 0.01, 0.01):
            now = now + 1
            waited = waited + delay
            adapt()
            seen.append(sleepers() > 0)
    assert seen == [False, False, True, True, False, False]


def test_a_result_shows_itself_plots_and_pickles(tmp_path):
    result = quiet_solve(
        oga.Problem([[0, 2]], target=lambda x: x[:, 0].exp(), name="<b>"), 8, tolerance=1e-15
    )
    assert repr(result).splitlines()[0].split() == "network: 8 relu3 neurons in 1D".split()
    assert all(
        f"{result.estimated_error:.2e}" in text and "not reached" in text
        for text in (repr(result), result._repr_html_())
    )
    figure = result.plot(tmp_path / "u.svg")
    x, u = figure.axes[0].lines[0].get_data()
    assert u == pytest.approx(torch.tensor(x).exp().numpy(), rel=1e-2)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "u.svg").read_text()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
