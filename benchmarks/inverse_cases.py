"""Inverse problems, with observations from true solutions that the solver never sees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.integrate import solve_ivp

from benchmarks.auto_cases import SQUARE, ZERO
from benchmarks.references import Array, cole_hopf
from benchmarks.system_references import integrated

POSITIVE = [0, np.inf]


@dataclass(frozen=True)
class Inverse:
    statement: dict[str, Any]
    truth: dict[str, float]
    tolerance: float = 1e-4


def lorenz() -> Inverse:
    course = integrated(
        lambda x, y, z: [10 * (y - x), x * (15 - z) - y, x * y - 8 / 3 * z], 3, [-8, 7, 27]
    )
    times = np.linspace(0, 3, 25)
    names = ["X", "Y", "Z"]
    statement = {
        "time": [0, 3],
        "unknowns": names,
        "initial": {"X": -8, "Y": 7, "Z": 27},
        "observations": pd.DataFrame(
            [course(np.zeros(1), t)[0] for t in times], columns=names
        ).assign(t=times),
        "parameters": {name: {"guess": 1} for name in ("s", "rho", "beta")},
        "residual": ["X_t - s*(Y - X)", "Y_t - X*(rho - Z) + Y", "Z_t - X*Y + beta*Z"],
    }
    return Inverse(statement, {"s": 10, "rho": 15, "beta": 8 / 3}, 1e-6)


def burgers(noise: float = 0.0) -> Inverse:
    """State Burgers's equation with 2000 random values. The noise is a share of their deviation."""
    random = np.random.default_rng(0)
    viscosity = 0.01 / np.pi
    x = random.uniform(-1, 1, 2000)
    t = random.uniform(0, 1, 2000)
    u = np.array([cole_hopf(np.array([[place]]), time)[0] for place, time in zip(x, t)])
    statement = {
        "domain": [[-1, 1]],
        "time": [0, 1],
        "initial": "-sin(pi*x)",
        "observations": pd.DataFrame(
            {"x": x, "t": t, "u": u + noise * u.std() * random.standard_normal(2000)}
        ),
        "parameters": {
            "speed": {"guess": 0.1},
            "nu": {"guess": 10 * viscosity, "bounds": POSITIVE},
        },
        "residual": "u_t + speed*u*u_x - nu*u_xx",
        "boundary": ZERO,
    }
    return Inverse(statement, {"speed": 1, "nu": viscosity})


def _reacting(cells: int, times: Array) -> Array:
    """Return the species (species, 101 places, times), by central differences."""
    x = np.linspace(0, 1, cells + 1)
    ends = np.ones((2, 1))

    def slope(t: float, state: Array) -> Array:
        a, b = both = state.reshape(2, -1)
        return (
            2e-3 * cells**2 * np.diff(np.c_[ends, both, 0 * ends], 2)
            - np.outer([0.1, 0.2], a * b * b)
        ).ravel()

    pattern = sparse.kron(
        np.ones((2, 2)), sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (cells - 1,) * 2)
    )
    start = np.tile(np.exp(-20 * x[1:-1]), 2)
    inner = solve_ivp(
        slope, (0, 10), start, "Radau", times, rtol=1e-9, atol=1e-11, jac_sparsity=pattern
    ).y
    return np.pad(
        inner.reshape(2, cells - 1, -1), ((0, 0), (1, 1), (0, 0)), constant_values=(1, 0)
    )[:, :: cells // 100]


def reaction_and_diffusion() -> Inverse:
    """State a system of reaction and diffusion, with 40,000 values on a grid."""
    times = np.linspace(0.05, 10, 200)
    a, b = (4 * _reacting(1000, times) - _reacting(500, times))[:, 1:] / 3
    x, t = np.meshgrid(np.linspace(0.01, 1, 100), times, indexing="ij")
    statement = {
        "domain": [[0, 1]],
        "time": [0, 10],
        "unknowns": ["A", "B"],
        "initial": {"A": "exp(-20*x)", "B": "exp(-20*x)"},
        "observations": pd.DataFrame(
            {"x": x.ravel(), "t": t.ravel(), "A": a.ravel(), "B": b.ravel()}
        ),
        "parameters": {"D": {"guess": 2e-2, "bounds": POSITIVE}, "k": {"guess": 1}},
        "residual": ["A_t - D*A_xx + k*A*B^2", "B_t - D*B_xx + 2*k*A*B^2"],
        "boundary": {"x_min": {"A": 1, "B": 1}, "x_max": {"A": 0, "B": 0}},
    }
    return Inverse(statement, {"D": 2e-3, "k": 0.1})


def cooling(x: Array, t: Array, diffusivity: float = 1e-5, excess: float = 60) -> Array:
    """Return the temperature of a rod of 0.1 m whose ends are held at 293 K."""
    return 293 + excess * np.sin(10 * np.pi * x) * np.exp(-100 * np.pi**2 * diffusivity * t)


def rod(seed: int, count: int = 120, noise: float = 0.5) -> Inverse:
    """State a cooling rod with three sensors.

    The diffusivity and the amplitude of the start are unknown.
    """
    x = np.tile([0.02, 0.05, 0.07], count // 3)
    t = np.linspace(5, 200, count // 3).repeat(3)
    u = cooling(x, t) + noise * np.random.default_rng(seed).standard_normal(len(x))
    statement = {
        "domain": [[0, 0.1]],
        "time": [0, 200],
        "initial": "293 + excess*sin(10*pi*x)",
        "observations": pd.DataFrame({"x": x, "t": t, "u": u}),
        "parameters": {"kappa": {"guess": 1e-6, "bounds": POSITIVE}, "excess": {"guess": 600}},
        "diffusion": "kappa",
        "boundary": {"default": {"u": 293}},
    }
    return Inverse(statement, {"kappa": 1e-5, "excess": 60})


def cramer_rao(case: Inverse, noise: float = 0.5) -> Array:
    """Return the least standard errors that the observations of `rod` allow."""
    x, t = (case.statement["observations"][name].to_numpy() for name in "xt")
    excess = cooling(x, t) - 293
    slopes = np.c_[-100 * np.pi**2 * t * excess, excess / 60] / noise
    return np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))


def conductivity(x: Array) -> Array:
    """Return the true u and the true conductivity a."""
    return np.c_[np.sin(np.pi * x).prod(1), 1 / (1 + np.square(x).sum(1) + np.square(x - 1).sum(1))]


def field(seed: int = 0) -> Inverse:
    """State u on a grid of 50 × 50, with a noise of 0.1.

    The conductivity a is known on the boundary.
    """
    x = np.indices((50, 50)).reshape(2, -1).T / 49
    a = "1/(1 + x^2 + y^2 + (x - 1)^2 + (y - 1)^2)"
    u = conductivity(x)[:, 0] + 0.1 * np.random.default_rng(seed).standard_normal(len(x))
    statement = {
        "domain": SQUARE,
        "unknowns": ["u", "a"],
        "observations": pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "u": u}),
        "residual": f"div(a*grad(u)) - div({a}*grad(sin(pi*x)*sin(pi*y)))",
        "boundary": {"default": {"u": 0, "a": a}},
    }
    return Inverse(statement, {})


CONSTANTS: dict[str, Callable[[], Inverse]] = {
    "lorenz": lorenz,
    "reaction-diffusion": reaction_and_diffusion,
    "burgers": burgers,
    "burgers, 5% noise": lambda: burgers(0.05),
}
