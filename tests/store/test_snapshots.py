import os
import pickle

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver, UnusableSnapshot
from oga_ray.cli import main, watching
from oga_ray.store import snapshots
from oga_ray.store.folder import Folder
from tests.support import CPU, ROOT, flags, same_networks, snapshot_sizes

RUNS = {
    "weak": "sines --dim 2 --neurons 24",
    "weak, nonlinear, polished": (
        "poisson-boltzmann --dim 2 --neurons 12 --polish 4 --selection gain"
    ),
    "fixed-size": "gabor --neurons 8 --method fixed-size",
    "relaxed": "gabor --neurons 8 --method relaxed --radius 50",
    "accurate": "poisson-boltzmann --dim 2 --neurons 12 --preset accurate",
    "table": f"{ROOT}/examples/reactor.csv --target yield --neurons 12",
    "auto, steady": f"{ROOT}/examples/helmholtz.toml --preset auto --tolerance 1e-3",
    "auto, in time": f"{ROOT}/examples/string.toml --preset auto --tolerance 1e-2",
    "auto, a system": f"{ROOT}/examples/reacting_species.toml --preset auto --tolerance 1e-2",
    "auto, regions": f"{ROOT}/examples/wall_bridge.toml --tolerance 0.1",
    "auto, a polygon": f"{ROOT}/examples/bracket.toml --tolerance 0.1",
    "auto, inverse": f"{ROOT}/examples/logged_rod.toml --preset auto --tolerance 1e-2",
}


class Killed(BaseException):
    pass


def solve_for(steps, words, monkeypatch):
    """`oga solve`, which stores each step, and is killed after so many.

    True if it has ended before.
    """
    calls = iter(range(steps))

    def watch(self, run):
        if next(calls, None) is None:
            raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(watching.ProgressWatch, "__call__", watch)
        patch.setattr(snapshots, "EVERY_SECONDS", 0)
        try:
            return main(words) == 0
        except Killed:
            return False


@pytest.mark.parametrize("name", RUNS)
def test_every_kind_of_run_goes_on_to_the_same_bits(tmp_path, monkeypatch, capsys, name):
    words = flags(f"solve --problem {RUNS[name]} --out")
    steps = 1
    assert main([*words, str(tmp_path / "calm")]) == 0
    assert not (tmp_path / "calm/_snapshots").exists()
    while not solve_for(steps, [*words, str(tmp_path / "out")], monkeypatch):
        assert "ignoring" not in (output := capsys.readouterr().out), output
        steps *= 2
    assert "continuing from its snapshot" in capsys.readouterr().out
    assert pd.read_parquet(tmp_path / "out/runs").attempts[0] > 1
    assert same_networks(tmp_path / "out", tmp_path / "calm") and not snapshot_sizes(
        tmp_path / "out"
    )


def test_a_stale_snapshot_is_ignored_with_a_notice(tmp_path, monkeypatch, capsys):
    words = flags(f"solve --problem {RUNS['weak']} --out {tmp_path}")
    assert not solve_for(3, words, monkeypatch)
    monkeypatch.setattr(snapshots, "_code", lambda: "a later release")
    assert main(words) == 0
    assert "starting again: it is stale" in capsys.readouterr().out


@pytest.mark.parametrize("function", [os.mkdir, Folder, getattr])
def test_a_stored_snapshot_calls_nothing_but_the_solver(tmp_path, function):
    class Call:
        def __reduce__(self):
            return function, (str(tmp_path / "made"), *["upper"] * (function is getattr))

    with pytest.raises(UnusableSnapshot, match="of the solver"):
        Solver(definition_of(oga.load_problem("gabor")), CPU).restore(
            pickle.dumps(Call()), is_trusted=False
        )
    assert not list(tmp_path.iterdir())
