"""What a sweep says of its time and of its runs."""

import sys
import time
from types import SimpleNamespace

import pytest

import oga_ray as oga
from oga_ray.cli import main
from oga_ray.service.cluster import connection
from oga_ray.service.sweep.grid import plan
from oga_ray.service.sweep.progress import Progress, Running
from oga_ray.store.folder import Folder
from oga_ray.store.status import read_statuses
from tests.support import store_without_ray


def test_the_time_left_of_auto_goes_by_its_finished_runs_and_not_by_its_cap(tmp_path, monkeypatch):
    now = time.monotonic()
    monkeypatch.setattr(
        "oga_ray.service.sweep.progress.time",
        SimpleNamespace(monotonic=lambda: now, time=time.time),
    )
    first, second, third, *_ = tasks = plan([oga.Sweep("sines", dim=2, seeds=range(10))]).tasks
    progress = Progress(Folder(tmp_path), tasks, [])
    progress.update({first: Running("a", 0, 0), second: Running("b", 0, 0)}, 2)
    now += 30
    progress.update({first: Running("a", 200, 30), second: Running("b", 200, 30)}, 2)
    assert progress._seconds_left() is None
    now += 6
    row = dict.fromkeys(["estimated_error", "l2_error", "warnings"]) | {"n": 200, "seconds": 36}
    progress.finish(first, row | {"status": "done", "stop_reason": "tolerance"})
    progress.update({second: Running("b", 200, 34), third: Running("a", 0, 0)}, 2)
    # Eight more runs on two actors.
    assert progress._seconds_left() == pytest.approx(4 * 36, rel=0.05)


def test_the_summary_counts_the_runs_that_missed_their_tolerance(tmp_path, capsys):
    store_without_ray(oga.Sweep("sines", dim=1, tolerance=[1e-3, 1e-19]), tmp_path)
    assert (
        main(f"sweep --problem sines --dim 1 --tolerance 1e-3 1e-19 --out {tmp_path}".split()) == 0
    )
    assert "2 done; 1 of those done missed their tolerance" in capsys.readouterr().out
    (status,) = read_statuses(Folder(tmp_path)).values()
    assert str(status).startswith("2 done (1 missed their tolerance), 0 running, 0 failed")
    assert main(["status", str(tmp_path)]) == 0
    assert "1 finished run(s) missed their tolerance" in capsys.readouterr().out


def test_a_ray_that_times_out_at_its_start_is_one_line(monkeypatch):
    def init(**_):
        raise Exception("The current node timed out during startup.\nThis could happen because ...")

    monkeypatch.setitem(sys.modules, "ray", SimpleNamespace(init=init))
    with pytest.raises(
        oga.InputError, match=r"did not start.*: The current node timed out during startup\.$"
    ):
        connection._start_private()
