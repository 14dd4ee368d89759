"""What is particular to `auto` on a GPU: its traffic, its limits, and the end of its memory."""

import itertools
import math

import pytest
import torch

import oga_ray as oga
from benchmarks import first_gpu
from benchmarks.mode_cases import rectangle
from benchmarks.system_cases import QUICK
from oga_ray.api.problem import definition_of
from oga_ray.kernels import local
from tests.support import CPU, quiet_solve

ZERO = {"default": "dirichlet"}
PEAK = {"domain": [[0, 1], [0, 1]], "source": "exp(-30*((x - 0.3)^2 + y^2))", "boundary": ZERO}
KINDS = {
    "3D": {"domain": [0, 1], "dim": 3, "exact": "exp(x*y)*cos(z)", "boundary": ZERO},
    "system": QUICK["kovasznay"].statement,
    "transient": PEAK | {"time": [0, 0.1], "initial": 0},
}


@pytest.mark.parametrize("name", KINDS)
def test_it_agrees_with_the_cpu_within_the_tolerance(device, name):
    problem = oga.Problem(**KINDS[name])
    there, here = (oga.solve(problem, tolerance=1e-2, device=each) for each in (device, CPU))
    x = definition_of(problem).domain.probes()
    differences = there.network(x) - here.network(x)
    assert (differences.square().mean(0).sqrt() <= 1e-2 * here.network(x).std(0)).all()


@pytest.mark.skipif(torch.cuda.is_available(), reason="only the stand-in counts")
def test_the_transfers_and_waits_of_a_stage_do_not_grow_with_the_neurons():
    steps, _ = first_gpu.traffic_by_step(oga.Problem(**QUICK["kovasznay"].statement), 1e-5)
    sizes, transfers, waits = zip(*steps)
    assert sizes[-1] > 3 * sizes[0]
    assert max(transfers[2:]) <= max(transfers[:2])
    assert 0 < max(waits[2:]) <= max(waits[:2])


def test_its_limits_follow_the_memory(device, monkeypatch):
    monkeypatch.setattr("oga_ray.adaptive.steady.growth.MOST_NEURONS", 20)
    monkeypatch.setattr("oga_ray.adaptive.energy.growth.MOST_NEURONS", 20)
    there, here = (
        quiet_solve(oga.Problem(**PEAK), tolerance=3e-3, device=each) for each in (device, CPU)
    )
    assert here.history.n.max() <= 20 < there.history.n.max()


@pytest.mark.parametrize(
    "problem",
    [
        oga.Problem(**PEAK),
        oga.Problem([[0, 1]], time=[0, 1], initial=0, source="sin(30*t*x)", boundary=ZERO),
        rectangle(1.3, 2).problem(),
    ],
    ids=["steady", "transient", "modes"],
)
def test_without_memory_it_returns_its_best_network_and_names_the_cause(
    device, monkeypatch, problem
):
    def zeros(rows, columns, usual=local.zeros):
        matrix = usual(rows, columns)
        if not matrix.is_cpu and next(matrices) > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return matrix

    monkeypatch.setattr(local, "zeros", zeros)
    matrices = itertools.count()
    most = math.inf
    oga.solve(problem, tolerance=0.05, device=device)

    # The memory lasts for as many matrices as that rough solution has taken.
    most = 2 * next(matrices)
    with pytest.warns(oga.AccuracyWarning, match="the GPU's memory has run out"):
        result = oga.solve(problem, tolerance=1e-6, device=device)
    assert result.stop_reason == "memory_limit"
    assert result.history.n.iloc[-1] > 10


def test_the_table_for_a_first_gpu_has_a_row_for_each_run(device, monkeypatch):
    monkeypatch.setattr(first_gpu, "PAPERS", {})
    monkeypatch.setattr(
        first_gpu, "AUTOS", {"peak": (lambda: oga.Problem(**PEAK), {"tolerance": 0.1})}
    )
    head, _, row = (line.split("|") for line in first_gpu.table(device))
    cells = {name.strip(): cell.strip() for name, cell in zip(head, row, strict=True)}
    assert cells["Run"] == "peak"
    assert 0 < float(cells["QR"][:-1]) + float(cells["neurons"][:-1]) < 100
