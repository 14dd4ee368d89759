"""Studies whose answers are known."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import oga_ray as oga
from benchmarks.mode_cases import plane_stress

FIN = Path(__file__).parent.parent / "examples/fin.toml"
# Sobol's indices of Ishigami's function with the factors 7 and 0.1: first order, and total.
ISHIGAMI = np.array([[0.3139, 0.4424, 0.0], [0.5576, 0.4424, 0.2437]])
COOKIES = 0.06420  # The mean that UM-Bridge publishes. It is good to about 5e-4.
CENTRES = [each for each in itertools.product((0.2, 0.5, 0.8), repeat=2) if each != (0.5, 0.5)]


def rod(level: str, **parameters: float) -> oga.Problem:
    """Return a cheap problem whose quantity `q` equals a formula of the parameters."""
    return oga.Problem(
        [[0, 1]],
        parameters=parameters,
        source=8,
        boundary={"default": {"u": f"{level} - 1"}},
        quantities={"q": {"value": "u", "at": 0.5}},
        name="rod",
    )


def ishigami() -> oga.Study:
    problem = rod("sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)", a=1, b=1, c=1)
    return oga.Study(problem, {name: [-np.pi, np.pi] for name in "abc"})


def cookies(tolerance: float) -> oga.Study:
    """Return an oven that is heated in its middle, with eight discs of uncertain conductivity."""
    names = [f"y_{number}" for number in range(1, 9)]
    regions: dict[str, Any] = {"middle": {"box": [[0.4, 0.6]] * 2, "parameters": {"f": 100}}}
    for name, centre in zip(names, CENTRES):
        regions[f"cookie_{name}"] = {
            "ball": {"centre": centre, "radius": 0.13},
            "parameters": {"a": f"1 + {name}"},
        }
    problem = oga.Problem(
        [[0, 1], [0, 1]],
        parameters={"a": 1, "f": 0} | dict.fromkeys(names, -0.6),
        regions=regions,
        diffusion="a",
        source="f",
        boundary={"default": "dirichlet"},
        quantities={"q": {"integral": "u", "over": "middle"}},
        name="cookies",
    )
    return oga.Study(problem, {name: [-0.99, -0.2] for name in names}, tolerance=tolerance)


def fin() -> oga.Study:
    return oga.Study(FIN, {"th": [3e-4, 1.5e-3], "L": [0.03, 0.15]}, tolerance=1e-3)


def best_fin(mass: float) -> float:
    """Return the greatest flow of a thin fin of this mass, from the textbooks' tanh(mL)."""

    def flow(thickness: float) -> float:
        length = mass / 2700 / thickness
        number = np.sqrt(2 * 25 / (200 * thickness))
        return 80 * 200 * thickness * number * np.tanh(number * length)

    found = optimize.minimize_scalar(
        lambda each: -flow(each), bounds=(3e-4, 1.5e-3), options={"xatol": 1e-9}
    )
    return float(-found.fun)


def shoulder() -> oga.Study:
    """Return half of a stepped strip in tension. A hole behind its fillet can relieve that."""
    corners = [[0, 0], [7, 0], [7, 1], {"to": [3, 1], "fillet": "r"}, [3, 2], [0, 2]]
    hole = {"ball": {"centre": ["hole_x", "hole_y"], "radius": 0.25}}
    boundary = {
        "x_min": {"u": 0, "residual": "sxy"},
        "y_min": {"v": 0, "residual": "sxy"},
        "x_max": {"residual": ["sxx - 1", "sxy"]},
    }
    keywords = plane_stress(
        {"polygon": corners, "without": {"hole": hole}},
        boundary,
        E=1,
        nu=0.3,
        r=0.4,
        hole_x=2,
        hole_y=1.3,
    )
    keywords["residual"] = ["div([sxx, sxy])", "div([sxy, syy])"]
    keywords["quantities"] = {"peak": {"max": "sqrt(sxx^2 - sxx*syy + syy^2 + 3*sxy^2)"}}
    vary = {"r": [0.2, 0.8], "hole_x": [1.2, 2.6], "hole_y": [0.8, 1.6]}
    return oga.Study(oga.Problem(**keywords, name="shoulder"), vary, tolerance=5e-2)
