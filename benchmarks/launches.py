"""Device operations and waits for the host in one step on the CUDA path.

They are counted, and so need no GPU.
"""

from collections.abc import Iterator
from typing import Any

import torch

import oga_ray as oga
from benchmarks.stand_in import DEVICE, counting
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.solution.runs.phases import is_checkpoint
from oga_ray.solution.runs.ridges import RidgeRun

MIXED = {"default": "neumann", "x_min": "dirichlet", "y_min": {"type": "robin", "coefficient": 1}}
BALL = {"ball": {"radius": 1}}


def _equation(
    dim: int, boundary: dict[str, Any], domain: Any = (0, 1), **terms: Any
) -> oga.Problem:
    return oga.Problem(domain, dim=dim, source="exp(x*y)", boundary=boundary, **terms)


# The counts do not depend on the number of points, so the rules are small.
CASES: dict[str, tuple[oga.Problem, dict[str, Any]]] = {
    "fit, 2D": (oga.load_problem("sines", 2), {}),
    "fit, 3D, tanh": (oga.load_problem("sines", 3), {"activation": "tanh"}),
    "fit, 10D": (oga.load_problem("gaussian"), {"quadrature": "sobol:4096"}),
    "Neumann, 2D": (oga.load_problem("neumann-cosines", 2), {}),
    "Neumann without a reaction, 2D": (
        oga.Problem([0, 1], dim=2, exact="x^5*y", boundary={"default": "neumann"}),
        {},
    ),
    "Dirichlet, 2D": (_equation(2, {"default": "dirichlet"}), {}),
    "all three conditions and convection, 3D": (
        _equation(3, MIXED, convection=[1, 2, 0], reaction="-3*u"),
        {},
    ),
    "Dirichlet and convection in a ball, 3D": (
        _equation(3, {"default": "dirichlet"}, BALL, convection=[1, 2, 0], reaction="-3*u"),
        {},
    ),
    "Neumann and convection in a ball, 3D": (
        _equation(3, {"default": "neumann"}, BALL, convection=[1, 2, 0], reaction="u"),
        {},
    ),
    "the residual form, 2D": (_equation(2, MIXED), {"form": "residual", "quadrature": "auto"}),
    "periodic, 3D": (
        oga.Problem([0, 1], dim=3, exact="sin(2*pi*(x + y + z))", boundary={"default": "periodic"}),
        {"quadrature": "auto"},
    ),
    "heat, 2D and time": (_equation(2, MIXED, time=[0, 1], initial="0"), {"quadrature": "auto"}),
    "nonlinear, 2D": (_equation(2, MIXED, reaction="u^3"), {}),
    "gain in the weak form, 2D": (_equation(2, MIXED), {"selection": "gain"}),
    "adaptive in the residual form, 2D": (
        _equation(2, MIXED),
        {"form": "residual", "quadrature": "auto", "dictionary": "adaptive"},
    ),
}


def counted(name: str) -> tuple[int, int]:
    """Return the most operations, and the most waits, in a step between two checkpoints, from 17 to
    31 neurons.
    """
    problem, given = CASES[name]
    most = (0, 0)
    definition = definition_of(problem)
    settings = settings_for(definition, {"neurons": 32, "quadrature": "gauss:6x3"} | given)
    with counting() as device:
        run = Solver(definition, DEVICE).start(settings)
        assert isinstance(run, RidgeRun)
        while not run.stop and run.method.size < 31:
            # It is slow.
            device.is_counting = run.method.size >= 16 and not is_checkpoint(run.method.size + 1)
            before = device.operations.total(), device.waits
            run.step()
            if run.method.size > 16 and not is_checkpoint(run.method.size):
                most = (
                    max(most[0], device.operations.total() - before[0]),
                    max(most[1], device.waits - before[1]),
                )
    return most


def per_step(device: torch.device) -> Iterator[str]:
    for name in CASES:
        yield "{}: {} operations, {} waits".format(name, *counted(name))
