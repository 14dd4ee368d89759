"""Systems, ODEs and spelt-out equations for `preset="auto"`, each with a true solution that the
solver never sees.
"""

from functools import cache, partial

import numpy as np
from scipy.integrate import quad

from benchmarks import system_references as known
from benchmarks.auto_cases import SQUARE, Case
from benchmarks.references import Array, Truth

FLOW = ["u", "v", "p"]
AT_REST = {"u": 0, "v": 0}
RING = {"x_min": "periodic"}
NAVIER_STOKES = [
    "u*u_x + v*u_y + p_x - nu*laplace(u)",
    "u*v_x + v*v_y + p_y - nu*laplace(v)",
    "u_x + v_y",
]
_WAKE = {"u": "1 - exp(k*x)*cos(2*pi*y)", "v": "k/(2*pi)*exp(k*x)*sin(2*pi*y)"}
# The stresses.
_XX = "k*(u_x + nu*v_y)"
_YY = "k*(v_y + nu*u_x)"
_XY = "mu*(u_y + v_x)"
_FLUX = "(0.3*x - 0.5*x^3)*u - 0.125*u_x"


def _far_stress(pattern: str) -> str:
    """Return Kirsch's stresses, with q for the squared radius of the hole over that of the point,
    and c2, s4, ... for cos 2θ, sin 4θ, ...
    """
    waves = {f"{f[0]}{n}": f"{f}({n}*atan2(y, x))" for f in ("cos", "sin") for n in (2, 4)}
    return f"1e8*({pattern.format(q='(0.02^2/(x^2 + y^2))', **waves)})"


_SHEAR = f"{_XY} - " + _far_stress("1.5*{q}^2*{s4} - {q}*({s2}/2 + {s4})")
_PULL = f"{_XX} - " + _far_stress("1 - {q}*(1.5*{c2} + {c4}) + 1.5*{q}^2*{c4}")


def _when_needed(make: partial[Truth]) -> Truth:
    made = cache(make)
    return lambda x, t: made()(x, t)


def _density(x: Array, t: float) -> Array:
    def height(x: Array) -> Array:
        return np.exp(1.2 * x**2 - x**4)

    return height(x[:, 0]) / quad(height, -2.2, 2.2, epsabs=1e-13)[0]


def _kinetics(a: float, b: float, c: float) -> list[float]:
    return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


def _epidemic(s: float, i: float, r: float) -> list[float]:
    return [-3e-7 * s * i, 3e-7 * s * i - 0.1 * i, 0.1 * i]


def _hunt(x: float, y: float) -> list[float]:
    return [1.1 * x - 0.4 * x * y, 0.1 * x * y - 0.4 * y]


QUICK = {
    "kovasznay": Case(
        {
            "domain": [[-0.5, 1], [-0.5, 1.5]],
            "unknowns": FLOW,
            "parameters": {"nu": "1/40", "k": "20 - hypot(20, 2*pi)"},
            "residual": NAVIER_STOKES,
            "boundary": {"default": _WAKE, "x_max": _WAKE | {"p": "(1 - exp(2*k))/2"}},
        },
        known.kovasznay,
        tolerance=5e-7,
    ),
    "robertson": Case(
        {
            "time": [0, 40],
            "unknowns": ["A", "B", "C"],
            "initial": {"A": 1, "B": 0, "C": 0},
            "residual": [
                "A_t + 0.04*A - 1e4*B*C",
                "B_t - 0.04*A + 1e4*B*C + 3e7*B^2",
                "C_t - 3e7*B^2",
            ],
        },
        _when_needed(partial(known.integrated, _kinetics, 40, [1, 0, 0])),
        tolerance=1e-6,
    ),
    "epidemic": Case(
        {
            "time": [0, 160],
            "unknowns": ["S", "I", "R"],
            "initial": {"S": 999_999, "I": 1, "R": 0},
            "residual": ["S_t + 0.3*S*I/1e6", "I_t - 0.3*S*I/1e6 + 0.1*I", "R_t - 0.1*I"],
        },
        _when_needed(partial(known.integrated, _epidemic, 160, [999_999, 1, 0])),
        tolerance=1e-6,
    ),
    "predator-prey": Case(
        {
            "time": [0, 56],
            "unknowns": ["x", "y"],
            "initial": {"x": 10, "y": 5},
            "residual": ["x_t - 1.1*x + 0.4*x*y", "y_t + 0.4*y - 0.1*x*y"],
        },
        _when_needed(partial(known.integrated, _hunt, 56, [10, 5])),
        tolerance=1e-6,
    ),
    "density": Case(
        {
            "domain": [[-2.2, 2.2]],
            "residual": f"diff({_FLUX}, x)",
            "integrals": [{"of": "u", "value": 1}],
            "boundary": {"default": {"residual": _FLUX}},
        },
        _density,
        tolerance=1e-6,
    ),
    "pellet": Case(
        {
            "domain": [[0, 1]],
            "axes": ["r"],
            "residual": "diff(r^2*u_r, r)/r^2 - 25*u",
            "boundary": {"r_min": "neumann", "r_max": {"u": 1}},
        },
        lambda x, t: np.sinh(5 * x[:, 0]) / x[:, 0] / np.sinh(5),
        tolerance=1e-6,
    ),
    "call-option": Case(
        {
            "domain": [[0, 400]],
            "axes": ["S"],
            "unknowns": ["V"],
            "time": [0, 1],
            "final": "max(S - 100, 0)",
            "residual": "V_t + 0.02*S^2*V_SS + 0.05*S*V_S - 0.05*V",
            "boundary": {"S_min": {"V": 0}, "S_max": {"V": "400 - 100*exp(-0.05*(1 - t))"}},
        },
        lambda x, t: known.call_price(x, 1 - t, 100, 0.05, 0.2),
        tolerance=1e-4,
    ),
    "kirsch": Case(
        {
            "domain": {
                "box": [[0, 0.1], [0, 0.1]],
                "without": {"hole": {"ball": {"centre": 0, "radius": 0.02}}},
            },
            "unknowns": ["u", "v"],
            "parameters": {"nu": 0.3, "mu": "200e9/(2*(1 + nu))", "k": "2*mu/(1 - nu)"},
            "residual": [f"div([{_XX}, {_XY}])", f"div([{_XY}, {_YY}])"],
            "boundary": {
                "x_min": {"u": 0, "residual": _XY},
                "y_min": {"v": 0, "residual": _XY},
                "hole": {"residual": [f"dot([{_XX}, {_XY}], n)", f"{_XY}*n_x + {_YY}*n_y"]},
                "x_max": {"residual": [_PULL, _SHEAR]},
                "y_max": {
                    "residual": [
                        f"{_YY} - " + _far_stress("{q}*({c4} - {c2}/2) - 1.5*{q}^2*{c4}"),
                        _SHEAR,
                    ]
                },
            },
        },
        lambda x, t: known.kirsch(x, 0.02, 1e8, 200e9 / 2.6, 0.3),
        tolerance=1e-4,
    ),
    "narrow-gap": Case(
        {
            "domain": [[0, 0.02], [0, 1e-4]],
            "unknowns": FLOW,
            "residual": ["p_x - 1e-3*laplace(u)", "p_y - 1e-3*laplace(v)", "div([u, v])"],
            "boundary": {
                "default": AT_REST,
                "x_min": {"p": 101_425, "v": 0},
                "x_max": {"p": 101_325, "v": 0},
            },
        },
        lambda x, t: np.c_[
            2.5e6 * x[:, 1] * (1e-4 - x[:, 1]), 0 * x[:, 0], 101_425 - 5000 * x[:, 0]
        ],
        tolerance=1e-5,
    ),
}
LONG = {
    "cavity": Case(
        {
            "domain": SQUARE,
            "unknowns": FLOW,
            "parameters": {"nu": 0.01},
            "residual": NAVIER_STOKES,
            "integrals": [{"of": "p", "value": 0}],
            "boundary": {"default": AT_REST, "y_max": {"u": "4*x*(1 - x)", "v": 0}},
        },
        _when_needed(partial(known.cavity)),
        tolerance=1e-4,
    ),
    "breather": Case(
        {
            "domain": [[-15, 15]],
            "time": [0, "pi/2"],
            "unknowns": ["a", "b"],
            "initial": {"a": "2*sech(x)", "b": 0},
            "residual": ["a_t + b_xx/2 + (a^2 + b^2)*b", "b_t - a_xx/2 - (a^2 + b^2)*a"],
            "boundary": RING,
        },
        known.breather,
        tolerance=1e-5,
    ),
    "korteweg-de-vries": Case(
        {
            "domain": [[-1, 1]],
            "time": [0, 1],
            "initial": "cos(pi*x)",
            "residual": "u_t + u*u_x + 0.0025*u_xxx",
            "boundary": RING,
        },
        _when_needed(partial(known.korteweg_de_vries, 0.0025)),
        tolerance=1e-5,
    ),
}
