"""Problems from textbooks on which no choice in the solver was made.

One that comes to guide a choice must leave.
"""

import numpy as np
from scipy import optimize, special

from benchmarks.auto_cases import INSULATED, SQUARE, ZERO, Case
from benchmarks.kinds import fixed
from benchmarks.references import Array

ODD = np.pi * np.arange(1, 400, 2)
SUPPORTED = {"default": "simply-supported"}


def _constant_flux(x: Array, t: float) -> Array:
    z = x[:, 0] / np.sqrt(4 * t)
    return np.sqrt(4 * t) * (np.exp(-z * z) / np.sqrt(np.pi) - z * special.erfc(z))


def _sphere(r: Array, t: float) -> Array:
    images = np.arange(1, 20, 2) / np.sqrt(4 * t)
    z = r / np.sqrt(4 * t)
    return 1 - (special.erfc(images - z) - special.erfc(images + z)).sum(1) / r[:, 0]


def _telegraph(x: Array, t: float) -> Array:
    frequency = np.sqrt(ODD**2 - 0.25)
    course = np.exp(-t / 2) * (np.cos(frequency * t) + np.sin(frequency * t) / (2 * frequency))
    return np.sin(x * ODD) @ (8 / ODD**3 * course)


def _ornstein_uhlenbeck(x: Array, t: float) -> Array:
    variance = 1 - 0.99 * np.exp(-2 * t)
    return np.exp(-((x[:, 0] - 3 * np.exp(-t)) ** 2) / (2 * variance)) * np.sqrt(0.01 / variance)


def _membrane(x: Array, t: float) -> Array:
    k = ODD[:40]
    amplitudes = (
        0.1
        * 128
        * 32
        / np.outer(k, k) ** 3
        * np.cos(np.sqrt(5) * np.hypot(k[:, None] / 4, k / 2) * t)
    )
    return (np.sin(x[:, :1] * k / 4) @ amplitudes * np.sin(x[:, 1:] * k / 2)).sum(1)


def _bratu(x: Array, t: float) -> Array:
    theta = optimize.brentq(lambda each: each - np.sqrt(7) * np.cosh(each / 4), 0, 4.8)
    return -2 * np.log(np.cosh((x[:, 0] - 0.5) * theta / 2) / np.cosh(theta / 4))


def _eriksson_johnson(x: Array, t: float) -> Array:
    fast, slow = 50 * (1 + np.array([1, -1]) * np.sqrt(1 + (0.02 * np.pi) ** 2))
    along = (np.exp(slow * (x[:, 0] - 1)) - np.exp(fast * (x[:, 0] - 1))) / (
        np.exp(-slow) - np.exp(-fast)
    )
    return along * np.sin(np.pi * x[:, 1])


def _navier(x: Array, t: float) -> Array:
    amplitudes = 16 / np.outer(ODD, ODD) / np.add.outer((ODD / 2) ** 2, ODD**2) ** 2
    return (np.sin(x[:, :1] * ODD / 2) @ amplitudes * np.sin(x[:, 1:] * ODD)).sum(1)


UNSEEN = {
    "constant-flux": Case(
        {"domain": [[0, 10]], "time": [0, 1], "initial": 0, "diffusion": 1}
        | {"boundary": ZERO | {"x_min": {"type": "neumann", "value": 1}}},
        _constant_flux,
    ),
    "drying-sphere": Case(
        {
            "domain": [[0, 1]],
            "time": [0, 0.4],
            "initial": 1,
            "residual": "x^2*u_t - diff(x^2*u_x, x)",
        }
        | {"boundary": INSULATED | {"x_max": fixed(0)}},
        _sphere,
    ),
    "telegraph": Case(
        {"domain": [[0, 1]], "time": [0, 4], "initial": "x*(1 - x)", "initial_rate": 0}
        | {"residual": "u_tt + u_t - u_xx", "boundary": ZERO},
        _telegraph,
    ),
    "ornstein-uhlenbeck": Case(
        {"domain": [[-7, 7]], "time": [0, 3], "initial": "exp(-50*(x - 3)^2)"}
        | {"residual": "u_t - diff(x*u + u_x, x)", "boundary": ZERO},
        _ornstein_uhlenbeck,
    ),
    "membrane": Case(
        {
            "domain": [[0, 4], [0, 2]],
            "time": [0, 2],
            "initial": "0.1*(4*x - x^2)*(2*y - y^2)",
            "initial_rate": 0,
        }
        | {"residual": "u_tt - 5*laplace(u)", "boundary": ZERO},
        _membrane,
    ),
    "beam": Case(
        {"domain": [[0, 1]], "time": [0, 1], "initial": "x*(1 - 2*x^2 + x^3)", "initial_rate": 0}
        | {"residual": "u_tt + u_xxxx", "boundary": SUPPORTED},
        lambda x, t: np.sin(x * ODD) @ (96 / ODD**5 * np.cos(ODD**2 * t)),
    ),
    "bratu": Case({"domain": [[0, 1]], "reaction": "-3.5*exp(u)", "boundary": ZERO}, _bratu),
    "scherk": Case(
        {"domain": [[-1.4, 1.4], [-1.4, 1.4]], "residual": "div(grad(u)/sqrt(1 + u_x^2 + u_y^2))"}
        | {"boundary": {"default": fixed("log(cos(y)/cos(x))")}},
        lambda x, _: np.log(np.cos(x[:, 1]) / np.cos(x[:, 0])),
    ),
    "eriksson-johnson": Case(
        {
            "domain": SQUARE,
            "diffusion": 0.01,
            "convection": [1, 0],
            "boundary": ZERO | {"x_min": fixed("sin(pi*y)")},
        },
        _eriksson_johnson,
    ),
    "navier-plate": Case(
        {"domain": [[0, 2], [0, 1]], "residual": "laplace(laplace(u)) - 1", "boundary": SUPPORTED},
        _navier,
    ),
}
