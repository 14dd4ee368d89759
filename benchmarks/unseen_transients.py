"""Transients from textbooks that took no part in the development of the steps in time."""

from functools import cache

import numpy as np
from scipy import optimize, special
from scipy.integrate import solve_ivp

from benchmarks.auto_cases import INSULATED, SQUARE, ZERO, Case
from benchmarks.kinds import ball, fixed
from benchmarks.references import Array, Truth

ODD = np.pi * np.arange(1, 2000, 2)


def _slab(x: Array, t: float) -> Array:
    return np.sin(np.outer(x, ODD)) @ (4 / ODD * np.exp(-(ODD**2) * t))


def _brick(x: Array, t: float) -> Array:
    return _slab(x[:, 0] / 2, t / 4) * _slab(x[:, 1], t) * _slab(x[:, 2], t)


def _drum(x: Array, t: float) -> Array:
    roots = special.jn_zeros(0, 200)
    return special.j0(np.outer(np.hypot(*x.T), roots)) @ (
        8 / roots**3 / special.j1(roots) * np.cos(roots * t)
    )


def _vortices(x: Array, t: float) -> Array:
    decay = np.exp(-0.2 * t)
    u = -np.cos(x[:, 0]) * np.sin(x[:, 1]) * decay
    v = np.sin(x[:, 0]) * np.cos(x[:, 1]) * decay
    return np.c_[u, v, -np.cos(2 * x).sum(1) / 4 * decay**2]


def _plume(x: Array, t: float) -> Array:
    return np.exp(-np.square(x - 0.5 - 0.8 * t).sum(1) / 0.01 / (4 * t + 1)) / (4 * t + 1)


def _room(x: Array, t: float) -> Array:
    waves = np.pi * np.array([[1 / 3, 0, 0], [1 / 3, 1 / 2, 1], [1, 1, 0]])
    return np.cos(x[:, None] * waves).prod(2) @ np.cos(np.linalg.norm(waves, axis=1) * t)


def _oblique_front(x: Array, t: float) -> Array:
    front = special.expit((4 * x[:, 0] - 4 * x[:, 1] + t) * 2.5) / 4
    return np.c_[0.75 - front, 0.75 + front]


def _plate(x: Array, t: float) -> Array:
    waves = np.pi * np.array([[1, 1], [2, 1]])
    return np.sin(x[:, None] * waves).prod(2) @ ([1, 0.5] * np.cos(np.square(waves).sum(1) * t))


def _laser(x: Array, t: float) -> Array:
    """Return the heat kernel over the path of the spot. The edges are too far to matter."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    ages = t * (nodes + 1) / 2
    widths = 0.05**2 + 4e-3 * ages
    squares = np.square(x[:, :1] - 0.3 - 0.4 * (t - ages)) + np.square(x[:, 1:] - 0.5)
    return np.exp(-squares / widths) @ (0.05**2 / widths * weights * t / 2)


def _coherent_state(x: Array, t: float) -> Array:
    x = x[:, 0]
    phase = -t / 2 - 2 * x * np.sin(t) + np.sin(2 * t)
    return np.exp(-np.square(x - 2 * np.cos(t)) / 2)[:, None] * np.c_[np.cos(phase), np.sin(phase)]


def _melting(x: Array, t: float) -> Array:
    """Return Neumann's solution, with equal properties in both phases and a Stefan number of 1."""

    def balance(speed: float) -> float:
        return (
            np.exp(-(speed**2)) * (1 / special.erf(speed) - 0.5 / special.erfc(speed))
            - np.sqrt(np.pi) * speed
        )

    speed = optimize.brentq(balance, 0.01, 2)
    z = x[:, 0] / (2 * np.sqrt(t))
    return np.where(
        z < speed,
        1 - special.erf(z) / special.erf(speed),
        (special.erfc(z) / special.erfc(speed) - 1) / 2,
    )


@cache
def _van_der_pol() -> Truth:
    def rates(_: float, y: Array) -> list[float]:
        return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]

    found = solve_ivp(
        rates, (0, 300), [2, 0], "Radau", rtol=1e-11, atol=1e-12, dense_output=True
    ).sol
    return lambda x, t: np.full(len(x), found(t)[0])


_PLUME = "exp(-((x - 0.5 - 0.8*t)^2 + (y - 0.5 - 0.8*t)^2)/0.01/(4*t + 1))/(4*t + 1)"
_FRONT = "0.25/(1 + exp(2.5*(4*y - 4*x - t)))"
UNSEEN_TRANSIENTS = {
    "quenched-brick": Case(
        {
            "domain": [[0, 2], [0, 1], [0, 1]],
            "time": [0, 0.1],
            "initial": 1,
            "diffusion": 1,
            "boundary": ZERO,
        },
        _brick,
    ),
    "drum": Case(
        {"domain": ball(1, 0, 0), "time": [0, 5], "initial": "1 - x^2 - y^2", "initial_rate": 0}
        | {"residual": "u_tt - laplace(u)", "boundary": ZERO},
        _drum,
    ),
    "taylor-green": Case(
        {
            "domain": [[0, "2*pi"], [0, "2*pi"]],
            "time": [0, 5],
            "unknowns": ["u", "v", "p"],
            "initial": {"u": "-cos(x)*sin(y)", "v": "sin(x)*cos(y)"},
            "residual": [
                "u_t + u*u_x + v*u_y + p_x - 0.1*laplace(u)",
                "v_t + u*v_x + v*v_y + p_y - 0.1*laplace(v)",
                "u_x + v_y",
            ],
            "integrals": [{"of": "p"}],
            "boundary": {"default": "periodic"},
        },
        _vortices,
    ),
    "plume": Case(
        {
            "domain": [[0, 2], [0, 2]],
            "time": [0, 1.25],
            "initial": _PLUME,
            "diffusion": 0.01,
            "convection": 0.8,
        }
        | {"boundary": {"default": fixed(_PLUME)}},
        _plume,
    ),
    "room": Case(
        {
            "domain": [[0, 3], [0, 2], [0, 1]],
            "time": [0, 6],
            "initial": "cos(pi*x/3)*(1 + cos(pi*y/2)*cos(pi*z)) + cos(pi*x)*cos(pi*y)",
            "initial_rate": 0,
            "residual": "u_tt - laplace(u)",
            "boundary": INSULATED,
        },
        _room,
    ),
    "oblique-front": Case(
        {
            "domain": SQUARE,
            "time": [0, 2],
            "unknowns": ["u", "v"],
            "initial": {"u": f"0.75 - {_FRONT}", "v": f"0.75 + {_FRONT}"},
            "residual": [
                "u_t + u*u_x + v*u_y - laplace(u)/80",
                "v_t + u*v_x + v*v_y - laplace(v)/80",
            ],
            "boundary": {"default": {"u": f"0.75 - {_FRONT}", "v": f"0.75 + {_FRONT}"}},
        },
        _oblique_front,
    ),
    "vibrating-plate": Case(
        {
            "domain": SQUARE,
            "time": [0, 0.5],
            "initial": "(sin(pi*x) + sin(2*pi*x)/2)*sin(pi*y)",
            "initial_rate": 0,
        }
        | {"residual": "u_tt + laplace(laplace(u))", "boundary": {"default": "simply-supported"}},
        _plate,
    ),
    "laser": Case(
        {"domain": SQUARE, "time": [0, 1], "initial": 0, "diffusion": 1e-3, "boundary": INSULATED}
        | {"source": "exp(-((x - 0.3 - 0.4*t)^2 + (y - 0.5)^2)/0.05^2)"},
        _laser,
    ),
    "coherent-state": Case(
        {
            "domain": [[-8, 8]],
            "time": [0, 12.5],
            "unknowns": ["a", "b"],
            "initial": {"a": "exp(-(x - 2)^2/2)", "b": 0},
            "residual": ["a_t + b_xx/2 - x^2*b/2", "b_t - a_xx/2 + x^2*a/2"],
            "boundary": {"default": {"a": 0, "b": 0}},
        },
        _coherent_state,
    ),
    "van-der-pol": Case(
        {
            "time": [0, 300],
            "residual": "u_tt - 100*(1 - u^2)*u_t + u",
            "initial": 2,
            "initial_rate": 0,
        },
        lambda x, t: _van_der_pol()(x, t),
    ),
    "melting": Case(
        {
            "domain": [[0, 1]],
            "time": [0, 0.04],
            "initial": -0.5,
            "capacity": "1 + where(abs(u) < 0.005, 100, 0)",
        }
        | {"boundary": {"x_min": fixed(1), "x_max": fixed(-0.5)}},
        _melting,
        tolerance=1e-2,
    ),
}
