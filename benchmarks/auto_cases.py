"""The problems on which `preset="auto"` was developed, each with a true solution that the solver
never sees.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special
from scipy.integrate import solve_bvp

from benchmarks.kinds import L_SHAPE, ball, fixed
from benchmarks.references import (
    Array,
    Lines,
    Truth,
    allen_cahn,
    cole_hopf,
    quenched_disc,
    quenched_slab,
)

SQUARE = [[0, 1], [0, 1]]
ZERO = {"default": fixed(0)}
INSULATED = {"default": {"type": "neumann", "value": 0}}
FINE = 4000  # Cells of a reference by the method of lines.


@dataclass(frozen=True)
class Case:
    statement: dict[str, Any]
    closed_form: Truth | None = None  # A steady one ignores the time.
    lines: Lines | None = None
    tolerance: float = 1e-3

    def truth(self) -> Truth:
        if self.closed_form:
            return self.closed_form
        assert self.lines is not None
        return self.lines.solve(FINE)


def held(value: float, transfer: float = np.inf) -> tuple[float, Callable[[float], float]]:
    return transfer, lambda _: value


def _plucked(x: Array, t: float) -> Array:
    return np.interp((x + np.array([t, -t]) + 1) % 2, [0, 0.2, 1.8, 2], [0, -1, 1, 0]).mean(1)


def _ogata_banks(x: Array, t: float) -> Array:
    ahead, behind = ((x[:, 0] + sign * t) / np.sqrt(0.008 * t) for sign in (-1, 1))
    return (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(behind)) / 2


def _corner(x: Array, t: float) -> Array:
    return np.hypot(*x.T) ** (2 / 3) * np.sin(2 / 3 * (np.pi - np.arctan2(x[:, 1], -x[:, 0])))


def _rotating_hill(x: Array, t: float) -> Array:
    width = 0.02 + 0.004 * t
    return (
        0.02 / width * np.exp(-np.square(x - 0.4 * np.array([np.cos(t), np.sin(t)])).sum(1) / width)
    )


def _torsion(x: Array, t: float) -> Array:
    k = np.pi * np.arange(1, 400, 2)
    ends = (np.exp(-np.outer(x[:, 0], k)) + np.exp(np.outer(x[:, 0] - 2, k))) / (1 + np.exp(-2 * k))
    return x[:, 1] * (1 - x[:, 1]) - (ends * np.sin(np.outer(x[:, 1], k))) @ (8 / k**3)


def _hot_lid(x: Array, t: float) -> Array:
    def strip(depth: Array) -> Array:
        return 2 / np.pi * np.arctan2(np.sin(np.pi * x[:, 0]), np.sinh(np.pi * depth))

    return sum(
        (strip(2 * k + 1 - x[:, 1]) - strip(2 * k + 1 + x[:, 1]) for k in range(8)),
        np.zeros(len(x)),
    )


@cache
def _troesch() -> Callable[[Array], Array]:
    x = np.linspace(0, 1, 200)

    def slopes(_: Array, u: Array) -> Array:
        return np.array([u[1], 5 * np.sinh(5 * u[0])])

    def ends(a: Array, b: Array) -> Array:
        return np.array([a[0], b[0] - 1])

    return solve_bvp(slopes, ends, x, np.array([x**8, 8 * x**7]), tol=1e-9, max_nodes=10**5).sol


BURGERS = {"domain": [[-1, 1]], "time": [0, 1], "initial": "-sin(pi*x)", "boundary": ZERO}
BURGERS |= {"residual": "u_t + u*u_x - 0.01/pi*u_xx"}
SHOCK = Lines(
    (-1, 1),
    (0, 1),
    lambda x: -np.sin(np.pi * x),
    (held(0), held(0)),
    lambda x: 0 * x + 0.01 / np.pi,
    flux=lambda u: u * u / 2,
)
KNOWN = {
    "burgers": Case(BURGERS, cole_hopf, SHOCK),
    "tracer": Case(
        {"domain": [[0, 1]], "time": [0, 0.6], "initial": 0, "diffusion": 0.002, "convection": [1]}
        | {"boundary": INSULATED | {"x_min": fixed(1)}},
        _ogata_banks,
        Lines(
            (0, 1),
            (0, 0.6),
            np.zeros_like,
            (held(1), held(0, 0)),
            lambda x: 0 * x + 0.002,
            flux=lambda u: u,
        ),
    ),
    "two-layers": Case(
        {"domain": [[0, 1]], "time": [0, 2], "initial": 0, "diffusion": "where(x < 0.4, 1, 0.05)"}
        | {"boundary": ZERO | {"x_min": fixed(1)}},
        lines=Lines(
            (0, 1), (0, 2), np.zeros_like, (held(1), held(0)), lambda x: np.where(x < 0.4, 1, 0.05)
        ),
    ),
    "plucked-string": Case(
        {
            "domain": [[0, 1]],
            "time": [0, 2],
            "initial": "min(x/0.8, (1 - x)/0.2)",
            "initial_rate": 0,
        }
        | {"residual": "u_tt - u_xx", "boundary": ZERO},
        _plucked,
    ),
    "quenched-bar": Case(
        {
            "domain": [[0, 2], [0, 1]],
            "time": [0, 1],
            "initial": 1,
            "diffusion": 1,
            "boundary": ZERO,
        },
        lambda x, t: quenched_slab(x[:, 0] / 2, t / 4) * quenched_slab(x[:, 1], t),
    ),
    "peak": Case(
        {"domain": SQUARE, "boundary": ZERO}
        | {"source": "4000*(1 - 1000*sum((xi - 0.5)^2))*exp(-1000*sum((xi - 0.5)^2))"},
        lambda x, _: np.exp(-1000 * np.square(x - 0.5).sum(1)),
        tolerance=1e-8,
    ),
    "corner": Case(
        {"domain": L_SHAPE, "source": 0}
        | {
            "boundary": {
                "notch": fixed(0),
                "default": fixed("(x^2 + y^2)^(1/3)*sin(2/3*(pi - atan2(y, -x)))"),
            }
        },
        _corner,
        tolerance=1e-6,
    ),
    "small-hole": Case(
        {"domain": {"box": [[-1, 1], [-1, 1]], "without": {"hole": ball(0.02, 0, 0)}}, "source": 0}
        | {"boundary": {"hole": fixed("log(0.02)"), "default": fixed("log(x^2 + y^2)/2")}},
        lambda x, _: np.log(np.hypot(*x.T)),
        tolerance=1e-6,
    ),
}
RECORDS = {
    "burgers": Case(BURGERS, cole_hopf, tolerance=1e-8),
    "allen-cahn": Case(
        {"domain": [[-1, 1]], "time": [0, 1], "initial": "x^2*cos(pi*x)", "diffusion": 1e-4}
        | {"reaction": "5*(u^3 - u)", "boundary": {"x_min": "periodic"}},
        allen_cahn,
        tolerance=1e-7,
    ),
}
NAGUMO = "1/(1 + exp((x - t/sqrt(8))/sqrt(2)))"
BREATHER = "4*atan(4/3*sin(0.6*t)/cosh(0.8*x))"
TEXTBOOK = {
    "stokes-wall": Case(
        {
            "domain": [[0, 10]],
            "time": [0, 15],
            "initial": 0,
            "diffusion": 1,
            "boundary": ZERO | {"x_min": fixed("cos(t)")},
        },
        lines=Lines((0, 10), (0, 15), np.zeros_like, ((np.inf, np.cos), held(0))),
    ),
    "graetz": Case(
        {"domain": [[0, 1]], "time": [0, 1], "initial": 1, "residual": "(1 - x^2)*u_t - u_xx"}
        | {"boundary": INSULATED | {"x_max": fixed(0)}},
        lines=Lines(
            (0, 1), (0, 1), np.ones_like, (held(0, 0), held(0)), capacity=lambda x: 1 - x * x
        ),
    ),
    "cooled-slab": Case(
        {"domain": [[0, 1]], "time": [0, 2], "initial": 1, "diffusion": 1}
        | {"boundary": INSULATED | {"x_max": {"type": "robin", "coefficient": 20, "value": 0}}},
        lines=Lines((0, 1), (0, 2), np.ones_like, (held(0, 0), held(0, 20))),
    ),
    "nagumo": Case(
        {
            "domain": [[-20, 30]],
            "time": [0, 40],
            "initial": "1/(1 + exp(x/sqrt(2)))",
            "diffusion": 1,
        }
        | {"reaction": "u*(u - 1)*(u - 0.25)", "boundary": {"default": fixed(NAGUMO)}},
        lambda x, t: special.expit((t / np.sqrt(8) - x[:, 0]) / np.sqrt(2)),
    ),
    "sine-gordon": Case(
        {"domain": [[-10, 10]], "time": [0, 10], "initial": 0, "initial_rate": "3.2/cosh(0.8*x)"}
        | {"residual": "u_tt - u_xx + sin(u)", "boundary": {"default": fixed(BREATHER)}},
        lambda x, t: 4 * np.arctan(4 / 3 * np.sin(0.6 * t) / np.cosh(0.8 * x[:, 0])),
    ),
    "quenched-disc": Case(
        {"domain": ball(1, 0, 0), "time": [0, 0.5], "initial": 1, "diffusion": 1, "boundary": ZERO},
        quenched_disc,
    ),
    "torsion": Case({"domain": [[0, 2], [0, 1]], "source": 2, "boundary": ZERO}, _torsion),
    "hot-lid": Case(
        {"domain": SQUARE, "source": 0, "boundary": ZERO | {"y_max": fixed(1)}}, _hot_lid
    ),
    "crack": Case(
        {"domain": [[-1, 1], [0, 1]], "source": 0}
        | {
            "boundary": {
                "default": fixed("(x^2 + y^2)^(1/4)*sin(atan2(y, x)/2)"),
                "y_min": [{"type": "neumann", "value": 0, "where": "x < 0"}, fixed(0)],
            }
        },
        lambda x, _: np.sqrt(np.hypot(*x.T)) * np.sin(np.arctan2(x[:, 1], x[:, 0]) / 2),
    ),
    "rotating-hill": Case(
        {"domain": [[-1, 1], [-1, 1]], "time": [0, 3.14], "initial": "exp(-50*((x - 0.4)^2 + y^2))"}
        | {"diffusion": 0.001, "convection": ["-y", "x"], "boundary": ZERO},
        _rotating_hill,
    ),
    "troesch": Case(
        {"domain": [[0, 1]], "reaction": "5*sinh(5*u)", "boundary": ZERO | {"x_max": fixed(1)}},
        lambda x, _: _troesch()(x[:, 0])[0],
    ),
}
