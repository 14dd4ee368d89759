"""What a user might pick instead, timed to equal accuracy."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import skfem
import torch
from scipy.sparse.linalg import cg
from skfem.helpers import dot, grad
from torch import Tensor

import oga_ray as oga
from benchmarks.timing import timed, timed_solve
from oga_ray.ridges.quadrature import unit_box
from oga_ray.settings import Rule

BUDGET_SECONDS = 20
ADAM_STEPS = 300
TARGET_ERROR = 1e-4


def against_gradient_descent(device: torch.device) -> Iterator[str]:
    for degree in (1, 3):
        ours, result = timed_solve("sines", 2, 64, 3, activation=f"relu{degree}", device=device)
        goal = float(result.history.l2_error.iloc[-1])
        seconds, error = _train(degree, 64, goal, device)
        verdict = "reach it" if error <= goal else f"are still at {error:.1e}"
        yield (
            f"2D sines ReLU^{degree}, n = 64: ours {goal:.1e} in {ours:.3f} s; "
            f"Adam then L-BFGS {verdict} after {seconds:.1f} s: "
            f"{'over ' * (error > goal)}{seconds / ours:.0f} times"
        )


def _train(degree: int, size: int, goal: float, device: torch.device) -> tuple[float, float]:
    """Train all weights of the same network, from kinks spread over the box, on a coarse
    quadrature.
    """
    points, weights = unit_box.build(Rule(3, 20), 2, device)
    x = points.coordinates
    generator = torch.Generator().manual_seed(0)
    target = torch.sin(math.pi * x).prod(0)
    inner = torch.nn.functional.normalize(torch.randn(size, 2, generator=generator).to(x), dim=1)
    biases = -(inner * torch.rand(size, 2, generator=generator).to(x)).sum(1, keepdim=True)
    parameters = [tensor.requires_grad_() for tensor in (inner, biases, x.new_zeros(size))]

    def loss() -> Tensor:
        for parameter in parameters:
            parameter.grad = None
        # The logarithm keeps L-BFGS's fixed thresholds from ending it early.
        value = (
            weights @ (parameters[2] @ torch.relu(inner @ x + biases) ** degree - target) ** 2
        ).log()
        value.backward()
        return value.detach()

    adam = torch.optim.Adam(parameters, lr=1e-2)
    bfgs = torch.optim.LBFGS(
        parameters, max_iter=25, history_size=50, line_search_fn="strong_wolfe"
    )
    start = time.perf_counter()
    error = math.inf
    for _ in range(ADAM_STEPS):
        loss()
        adam.step()
    while error > goal and time.perf_counter() - start < BUDGET_SECONDS:
        bfgs.step(loss)
        error = math.exp(float(loss()) / 2)
    return time.perf_counter() - start, error


def _cosines(x: np.ndarray) -> np.ndarray:
    return np.cos(np.pi * x).prod(0)


def _finite_elements(dim: int, cells: int) -> tuple[Any, np.ndarray]:
    """Solve -Δu + u = f with no flux, in quadratic elements, by conjugate gradients with a diagonal
    preconditioner.
    """
    if dim == 2:
        mesh = skfem.MeshTri
        element = skfem.ElementTriP2
    else:
        mesh = skfem.MeshTet
        element = skfem.ElementTetP2
    basis = skfem.Basis(mesh.init_tensor(*[np.linspace(0, 1, cells + 1)] * dim), element())
    matrix = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) + u * v).assemble(basis)
    load = skfem.LinearForm(lambda v, w: (1 + dim * np.pi**2) * _cosines(w.x) * v).assemble(basis)
    return basis, cg(matrix, load, rtol=1e-7, M=skfem.build_pc_diag(matrix))[0]


def _element_error(basis: Any, solution: np.ndarray) -> float:
    fine = skfem.Basis(basis.mesh, basis.elem, intorder=6)
    squared = skfem.Functional(lambda w: (w.u - _cosines(w.x)) ** 2)
    return math.sqrt(squared.assemble(fine, u=fine.interpolate(solution)))


def against_finite_elements(device: torch.device) -> Iterator[str]:
    choices: list[dict[str, Any]] = [
        {"activation": "relu3"},
        {"activation": "relu6"},
        {"activation": "tanh"},
    ]
    for dim in (2, 3):
        cells = next(
            c for c in range(10, 99) if _element_error(*_finite_elements(dim, c)) <= TARGET_ERROR
        )
        theirs, (basis, solution) = timed(partial(_finite_elements, dim, cells), 3)
        error = _element_error(basis, solution)
        yield f"{dim}D Neumann, scikit-fem P2: {error:.1e} in {theirs:.3f} s, {basis.N} unknowns"
        tolerance = TARGET_ERROR * 2 ** (dim / 2)  # As a share of the norm of u.
        for settings in choices:
            ours, result = timed_solve(
                "neumann-cosines", dim, 1024, 3, tolerance=tolerance, device=device, **settings
            )
            last = result.history.iloc[-1]
            yield (
                f"  {settings}: {last.l2_error:.1e} in {ours:.2f} s, n = {last.n:.0f}: "
                f"{ours / theirs:.1f} times that"
            )
        yield from _to_an_error(
            oga.load_problem("neumann-cosines", dim), _cosines, TARGET_ERROR, 1.0, device
        )


def _runge(x: Any) -> Any:
    return 1 / (1 + 4 * ((x - 0.4) ** 2).sum(0))


def _runge_in_elements(mesh: Any, element: Any, cells: int) -> tuple[Any, np.ndarray]:
    basis = skfem.Basis(
        mesh.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3), element(), intorder=4
    )
    matrix = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, w: 8 * _runge(w.x) ** 2 * (4 * _runge(w.x) - 1) * v).assemble(
        basis
    )
    inner, right, solution, free = skfem.condense(
        matrix, load, x=_runge(basis.doflocs), D=basis.get_dofs()
    )
    solution[free] = cg(inner, right, rtol=1e-8, M=skfem.build_pc_diag(inner))[0]
    return basis, solution


def _relative_error(basis: Any, solution: np.ndarray) -> float:
    """Return the error on every 17th element, as a rule of this order on all of them would take
    gigabytes.
    """
    fine = skfem.Basis(
        basis.mesh, basis.elem, intorder=6, elements=np.arange(0, basis.mesh.nelements, 17)
    )
    error, norm = (skfem.Functional(lambda w, c=c: (c * w.u - _runge(w.x)) ** 2) for c in (1, 0))
    u = fine.interpolate(solution)
    return math.sqrt(error.assemble(fine, u=u) / norm.assemble(fine, u=u))


def on_the_runge_function(device: torch.device) -> Iterator[str]:
    """Solve Poisson's equation in 3D to a relative error of 10⁻⁵.

    The mesh follows from a coarse one and the order 3.
    """
    for mesh, element in ((skfem.MeshHex, skfem.ElementHex2), (skfem.MeshTet, skfem.ElementTetP2)):
        cells = math.ceil(
            14 * (_relative_error(*_runge_in_elements(mesh, element, 14)) / 1e-5) ** (1 / 3)
        )
        seconds, (basis, solution) = timed(partial(_runge_in_elements, mesh, element, cells))
        yield (
            f"{element.__name__}: "
            f"{_relative_error(basis, solution):.1e} in {seconds:.1f} s, {basis.N} unknowns"
        )
    problem = oga.Problem(
        [0, 1], dim=3, exact=lambda x: _runge(x.T), boundary={"default": "dirichlet"}
    )
    norm = float(
        _runge(unit_box.build(Rule(1 << 16), 3, device)[0].coordinates).square().mean().sqrt()
    )
    yield from _to_an_error(problem, _runge, 1e-5 * norm, norm, device)


def _to_an_error(
    problem: oga.Problem, exact: Callable, goal: float, unit: float, device: torch.device
) -> Iterator[str]:
    """Solve with only a tolerance, for an L² error of `goal` on the unit box.

    Errors are given as multiples of `unit`.
    """
    x = np.random.default_rng(0).random((problem.dim, 1 << 18))
    truth = exact(x)
    # The preset's tolerance is relative to a norm of u below 1, and that of `auto` to its standard
    # deviation.
    ways: dict[str, dict[str, Any]] = {
        "the preset": {
            "preset": "accurate",
            "neurons": 512,
            "tolerance": goal / math.sqrt(np.mean(truth**2)),
        },
        "auto": {"tolerance": goal / truth.std()},
    }
    for name, settings in ways.items():
        solve: Callable[..., oga.Result] = partial(oga.solve, problem, **settings, device=device)
        # It only loads the kernels.
        with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
            solve(tolerance=1e-2)
        for seed in range(3):
            seconds, result = timed(partial(solve, seed=seed))
            error = math.sqrt(np.mean((result.network(x.T).cpu().numpy() - truth) ** 2)) / unit
            yield (
                f"  {name}, seed {seed}: "
                f"{error:.1e} in {seconds:.1f} s, n = {result.history.n.iloc[-1]}"
            )
