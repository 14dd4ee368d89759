"""One table for a machine with a GPU: large runs on that card, and on all of the host's cores.

It needs no Ray, and no package beyond those of the GPU's tests.
"""

import contextlib
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any
from unittest import mock

import torch

import oga_ray as oga
from benchmarks import mode_cases, part_cases, quantities, stand_in
from benchmarks.system_cases import LONG
from benchmarks.timing import on_threads, timed
from benchmarks.unseen_transients import UNSEEN_TRANSIENTS
from oga_ray import kernels
from oga_ray.adaptive.energy.projection import EnergyProjection
from oga_ray.adaptive.modes.by_energy import RitzSpace
from oga_ray.adaptive.modes.pencil import Pencil
from oga_ray.adaptive.transient.steps.system import System
from oga_ray.api.gpu_model import peak_of
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solving import complete_run
from oga_ray.kernels.local import Sites
from oga_ray.numerics.device import CPU
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.solution.runs.run import Run

Statement = tuple[Callable[[], oga.Problem], dict[str, Any]]


def _papers(name: str, dim: int, activation: str, size: int, rule: str) -> Statement:
    settings = {"neurons": 256, "activation": activation, "dict_size": size, "quadrature": rule}
    return partial(oga.load_problem, name, dim), settings


def _stated(statement: dict[str, Any], tolerance: float) -> Statement:
    return partial(oga.Problem, **statement), {"tolerance": tolerance}


PAPERS = {
    "3D fit": _papers("sines", 3, "relu1", 1024, "gauss:25x3"),
    "10D fit": _papers("gaussian", 10, "relu4", 2048, "sobol:262144"),
    "4D Neumann": _papers("neumann-gaussian", 4, "relu4", 1024, "sobol:262144"),
    "2D fit, 2^18 candidates": _papers("sines", 2, "relu1", 1 << 18, "gauss:50x3"),
}
AUTOS: dict[str, Statement] = {
    "thermal bridge in 3D": (partial(part_cases.iron_bar, with_flow=False), {"tolerance": 1e-2}),
    "cavity, Re = 100": _stated(LONG["cavity"].statement, 1e-4),
    "convection, Ra = 1e5": (quantities.example("convection", Ra=1e5), {"tolerance": 1e-3}),
    "plume in time": _stated(UNSEEN_TRANSIENTS["plume"].statement, 1e-3),
    "diffusion in 3D and time": _stated(UNSEEN_TRANSIENTS["room"].statement, 3e-4),
    "fifty modes": (mode_cases.rectangle(1.3, 50).problem, {"tolerance": 1e-7}),
}
# The functions whose own time counts for each phase. The rest is the host's.
PHASES: dict[str, list[tuple[Any, str]]] = {
    "neurons": [(kernels, "pair"), (kernels, "evaluate"), (Sites, "add_features"), (Sites, "jet")],
    "QR": [(Factor, "of")],
    "other algebra": [
        (EnergyProjection, "__init__"),
        (RitzSpace, "pencil"),
        (Pencil, "eigenpairs"),
        (System, "linearise"),
        (System, "correction"),
    ],
    "selection": [(Factor, "best_additions"), (Factor, "cheapest_removals")],
}


class _Profile(contextlib.ExitStack):
    """Times the phases within its block, each without the others that it calls."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds = Counter[str]()
        self.qr_operations = 0.0
        for phase, functions in PHASES.items():
            for owner, name in functions:
                self.enter_context(mock.patch.object(owner, name, self._timed(phase, owner, name)))

    def _timed(self, phase: str, owner: Any, name: str) -> Callable[..., Any]:
        function = getattr(owner, name)

        def call(*arguments: Any, **keywords: Any) -> Any:
            if phase == "QR":
                columns, rows = arguments[0].shape
                self.qr_operations += 2 * columns**2 * (rows - columns / 3)
            before = self.seconds.total()
            seconds, result = timed(partial(function, *arguments, **keywords))
            self.seconds[phase] += seconds - (self.seconds.total() - before)  # type: ignore[assignment]
            return result

        return call


def _run(statement: Statement, device: torch.device) -> tuple[float, _Profile]:
    build, settings = statement
    problem = build()
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        # This loads the kernels.
        brief = (
            {"neurons": 2}
            if "neurons" in settings
            else {"neurons": 60, "preset": "auto", "tolerance": 0.5}
        )
        oga.solve(problem, **settings | brief, device=device)
        with _Profile() as profile:
            seconds, _ = timed(partial(oga.solve, problem, **settings, device=device))
    return seconds, profile


def table(device: torch.device) -> Iterator[str]:
    """Yield a table in Markdown. The shares of the phases and of the peak are the device's."""
    is_gpu = device.type == "cuda"
    yield f"| Run | {device.type}, s | Host, s | Gain | {' | '.join(PHASES)} | QR, of the peak |"
    yield "|---" * (5 + len(PHASES)) + "|"
    for name, statement in (PAPERS | AUTOS).items():
        seconds, profile = _run(statement, device)
        on_host = _run(statement, CPU)[0] if is_gpu else seconds
        shares = " | ".join(f"{profile.seconds[phase] / seconds:.0%}" for phase in PHASES)
        of_peak = ""
        if is_gpu and profile.qr_operations:
            peak = 1e12 * peak_of(torch.cuda.get_device_name(device))
            of_peak = f"{profile.qr_operations / profile.seconds['QR'] / peak:.0%}"
        times = f"{seconds:.1f} | {on_host:.1f} | {on_host / seconds:.1f}"
        yield f"| {name} | {times} | {shares} | {of_peak} |"


def traffic_by_step(
    problem: oga.Problem, tolerance: float
) -> tuple[list[tuple[int, int, int]], float]:
    """Run on the stand-in, and return each step's neurons, transfers and waits, and the seconds of
    the host's own work.
    """
    definition = definition_of(problem)
    settings = settings_for(definition, {"tolerance": tolerance})
    totals = [(0, 0, 0)]

    def note(run: Run) -> None:
        totals.append((run.status().size, device.operations[stand_in.TRANSFERS], device.waits))

    with stand_in.with_plain_kernels() as device:
        start = time.perf_counter()
        complete_run(definition, settings, stand_in.DEVICE, note)
        seconds = time.perf_counter() - start - device.seconds
    steps = [(now[0], now[1] - old[1], now[2] - old[2]) for old, now in pairwise(totals)]
    return steps, seconds


def host_share(device: torch.device) -> Iterator[str]:
    """Say what a GPU would leave to the host, with one core on both sides. It needs no GPU."""
    for name in ("convection, Ra = 1e5", "thermal bridge in 3D"):
        build, settings = AUTOS[name]
        with on_threads(1):
            seconds, _ = _run(AUTOS[name], CPU)
            steps, on_host = traffic_by_step(build(), settings["tolerance"])
        yield f"{name}: {on_host:.1f} s stay on the host, {on_host / seconds:.0%} of the CPU's run"
        yield "  neurons, transfers and waits by stage: " + ", ".join(map(str, steps[1::3]))
