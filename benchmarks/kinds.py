"""The preset on each kind of problem beyond a steady equation on a box.

`exact` supplies the source and the boundary data that are left out, and measures the error. No run
sees more of it.
"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch

import oga_ray as oga
from benchmarks.drawn_further import FIXED, SQUARE, true_error

L_SHAPE = {"box": [[-1, 1], [-1, 1]], "without": {"notch": {"box": [[0, 1], [-1, 0]]}}}
SMOOTH = "exp(x*y)*sin(2*x + y) + 1/(1 + x^2 + y^2)"
KERNEL = {
    "time": [0, 1],
    "exact": "(1 + t)^(-d/2)*exp(-sum((xi - 0.3)^2)/(4*(1 + t)))",
    "boundary": FIXED,
}
FIBRES = [
    ["cos(0.5)^2 + sin(0.5)^2/100", "0.99*sin(1)/2"],
    ["0.99*sin(1)/2", "sin(0.5)^2 + cos(0.5)^2/100"],
]


def ball(radius: float, *centre: float) -> dict[str, Any]:
    return {"ball": {"centre": centre, "radius": radius}}


def fixed(value: float | str) -> dict[str, Any]:
    return {"type": "dirichlet", "value": value}


# Each with its number of neurons.
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "l-shape": (
        128,
        {
            "domain": L_SHAPE,
            "exact": SMOOTH,
            "boundary": {"default": fixed(f"{SMOOTH} + x*y*(1 - x^2)*(1 - y^2)")},
        },
    ),
    "l-shape-corner": (
        256,
        {
            "domain": L_SHAPE,
            "exact": "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-y, -x) + pi))",
            "boundary": FIXED,
        },
    ),
    "nonlinear-disc": (
        64,
        {
            "domain": ball(2, 0, 0),
            "exact": "cos(pi*hypot(x, y)/2)",
            "reaction": "sinh(u)",
            "boundary": {"sphere": {"type": "neumann", "value": 0}},
        },
    ),
    "ball-10d": (
        768,
        {
            "domain": ball(1, *[0] * 10),
            "exact": "exp(-sum(xi^2)/2) + sin(sum(xi)/2)",
            "boundary": FIXED,
        },
    ),
    "biharmonic": (
        256,
        {
            "domain": [[-1, 1], [-1, 1]],
            "exact": "(x^2 - 1)^4*(y^2 - 1)^4",
            "residual": "laplace(laplace(u)) + u",
            "boundary": {"default": "clamped"},
        },
    ),
    "heat-1d": (64, {"domain": [[0, 1]], **KERNEL}),
    "heat-10d": (1280, {"domain": [[0, 1]] * 10, **KERNEL}),
    "wave": (
        96,
        {
            "domain": [[-1, 1]],
            "time": [0, 1],
            "residual": "u_tt - u_xx",
            "exact": "exp(-20*(x - t + 0.3)^2) + 1/(1 + 4*(x + t)^2)",
            "boundary": FIXED,
        },
    ),
    "periodic": (
        64,
        {
            "domain": SQUARE,
            "exact": "exp(sin(2*pi*x))*cos(2*pi*y + cos(2*pi*x))",
            "reaction": "u",
            "boundary": {"default": "periodic"},
        },
    ),
    "conductivity": (
        48,
        {"domain": SQUARE, "exact": SMOOTH, "diffusion": "1 + u^2", "boundary": FIXED},
    ),
    "radiation": (
        48,
        {
            "domain": SQUARE,
            "exact": f"500 + 200*({SMOOTH})",
            "boundary": FIXED | {"x_max": {"residual": "u_n + 5.7e-8*(u^4 - 300^4)"}},
        },
    ),
    "anisotropic": (
        64,
        {
            "domain": SQUARE,
            "exact": SMOOTH,
            "diffusion": FIBRES,
            "boundary": {
                "x_min": fixed("sin(y) + 1/(1 + y^2)"),
                "y_min": fixed("sin(2*x) + 1/(1 + x^2)"),
                "y_max": fixed("exp(x)*sin(2*x + 1) + 1/(2 + x^2)"),
                "x_max": "neumann",
            },
        },
    ),
    "four-holes": (
        256,
        {
            "domain": {
                "box": [[-0.5, 0.5], [-0.5, 0.5]],
                "without": {
                    f"h{k}": ball(0.1, 0.3 * (-1) ** k, 0.3 * (-1) ** (k // 2)) for k in range(4)
                },
            },
            "boundary": {"default": fixed(1)} | {f"h{k}": fixed(0) for k in range(4)},
        },
    ),
    "screened-holes": (
        448,
        {
            "domain": {
                "box": [[-1, 1], [-1, 1]],
                "without": dict(
                    zip(
                        "abcd",
                        (
                            ball(0.2, 0.5, 0.5),
                            ball(0.4, 0.4, -0.4),
                            ball(0.1, -0.2, -0.7),
                            ball(0.3, -0.6, 0.5),
                        ),
                    )
                ),
            },
            "reaction": "64*u",
            "source": "10*(17 + x^2 + y^2)*sin(pi*x)*sin(4*pi*y)",
            "boundary": {"default": fixed(0.2)} | dict.fromkeys("abcd", fixed(1)),
        },
    ),
    "shock": (
        256,
        {
            "domain": [[-1, 1]],
            "time": [0, 1],
            "initial": "-sin(pi*x)",
            "residual": "u_t + u*u_x - 0.01/pi*u_xx",
            "boundary": FIXED,
        },
    ),
}


def with_the_preset(device: torch.device) -> Iterator[str]:
    for name, (neurons, statement) in CASES.items():
        start = time.perf_counter()
        problem = oga.Problem(**statement, name=name)
        with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
            result = oga.solve(problem, neurons, preset="accurate", device=device)
        seconds = time.perf_counter() - start
        size = len(result.network.biases)
        absolute = result.history.set_index("n").l2_error[size]
        if "exact" in statement:
            known = f"{true_error(problem, result):.1e} ({absolute:.1e} absolute)"
        else:
            known = "unknown"
        yield (
            f"{name}: {size} {result.network.activation} neurons, {seconds:.1f} s, error {known}, "
            f"estimated {result.estimated_error:.1e}{', and it warns' * bool(result.warnings)}"
        )
