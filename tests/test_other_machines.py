"""Forks, threads, missing packages and other systems, each in a process of its own."""

import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from oga_ray.numerics import memory
from tests.support import ROOT, command, environment

SOLVE = """
import oga_ray as oga, torch
torch.set_num_threads(2)
def solve(neurons):
    problem = oga.Problem([0, 1], dim=2, source="exp(x)", boundary={"default": "dirichlet"})
    result = oga.solve(problem, neurons, tolerance=1e-4 if neurons is None else None)
    return result.network(torch.full((50_000, 2), 0.3))[0].item()
sizes = [None, 64] * 2
alone = [solve(each) for each in sizes[:2]] * 2
"""
AT_ONCE = """
import concurrent.futures, multiprocessing
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(solve, sizes).get(120) == alone
with concurrent.futures.ThreadPoolExecutor(2) as pool:
    assert list(pool.map(solve, sizes)) == alone
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer", ["omp", pytest.param("workqueue", marks=pytest.mark.exhaustive), "tbb"]
)
def test_solves_in_forks_and_in_two_threads_have_the_same_bits(layer):
    env = environment(NUMBA_THREADING_LAYER=layer)
    if command(
        sys.executable, "-c", "import torch, numba; numba.set_num_threads(1)", env=env
    ).returncode:
        pytest.skip(f"Numba's layer {layer} is not installed")
    done = command(sys.executable, "-c", SOLVE + AT_ONCE, env=env)
    assert done.returncode == 0, done.stdout


def run_without(modules, program, tmp_path):
    hide = f"import sys; sys.modules.update(dict.fromkeys({modules!r}))\n"
    done = command(
        sys.executable,
        "-c",
        hide + program,
        tmp_path,
        env=environment(XDG_CACHE_HOME=str(tmp_path)),
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.mark.slow
def test_a_machine_with_only_the_scientific_stack(tmp_path):
    program = """
import runpy, pytest
from oga_ray.cli import main
from oga_ray.kernels import selfcheck
selfcheck.SIZES["cpu"] = 300, 2
out = sys.argv[1]
assert main(f"solve --problem sines --dim 1 --out {out}".split()) == main(["doctor"]) == 0
open(f"{out}/a.xlsx", "wb").write(b"PK\\x03\\x04")
assert main(f"solve --problem {out}/a.xlsx --target y".split()) == 2
assert main(f"evaluate {out} --grid 3 --out {out}/u.vtu".split()) == 2
assert main(f"sweep --problem sines --neurons 2 --out {out}".split()) == 2
assert pytest.main("-m gpu -n0 --collect-only -q -p no:cacheprovider".split()) == 0
import benchmarks.kernels
benchmarks.kernels.against_dgemm = lambda device: ["the section was reached"]
sys.argv[1:] = ["kernels"]
runpy.run_module("benchmarks", run_name="__main__")
"""
    output = run_without(["ray", "meshio", "python_calamine", "skfem", "xlrd"], program, tmp_path)
    for text in (
        "'python-calamine'",
        "'meshio'",
        "'ray[default]'",
        "All kernels agree",
        "the section was reached",
    ):
        assert text in output
    assert output.count("tests/gpu/") >= 30


@pytest.mark.slow
def test_a_solve_needs_nothing_that_windows_lacks(tmp_path):
    program = """
import os, filelock, psutil, torch, oga_ray as oga  # These libraries know their way on Windows.
del os.sysconf, os.sched_getaffinity
sys.modules["fcntl"] = None
oga.solve(oga.load_problem("sines", 1)).save(sys.argv[1])
"""
    run_without([], program, tmp_path)


@pytest.mark.parametrize(
    ("memberships", "limits"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": 3e8, "slurm/job_7/step_0/memory.max": "max"},
        ),
        ("0::/", {"memory.max": 3e8}),
        (
            "5:cpu,cpuacct:/a\n4:memory:/slurm/job_7",
            {"memory/slurm/job_7/memory.limit_in_bytes": 3e8},
        ),
    ],
    ids=["Slurm", "a container", "Slurm with the first cgroups"],
)
def test_the_lowest_limit_on_memory_counts(monkeypatch, tmp_path, memberships, limits):
    for name, limit in {"cgroup": memberships, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit if isinstance(limit, str) else int(limit)}\n")
    monkeypatch.setattr(memory, "MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    assert memory.local_memory() == 3e8


def test_the_bounds_on_libraries():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = {each.name: each.specifier for each in map(Requirement, listed)}
    assert "2.0.0" not in allowed["numpy"]  # The inverse of its `unique` has another shape.
    assert "20.0.0" not in allowed["pyarrow"]  # Its URIs lack `allow_delayed_open`.
    assert "2.11.0" in allowed["torch"]
