"""Random problems beyond a steady equation on a box.

Their data are derived from a solution that no run sees.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import oga_ray as oga
from oga_ray.api.problem import definition_of

Random = np.random.Generator
Statement = dict[str, Any]
SQUARE = [[0, 1], [0, 1]]
FIXED = {"default": "dirichlet"}


def _power(random: Random, least: float, most: float) -> float:
    return float(f"{10 ** random.uniform(least, most):.3g}")


def _smooth(random: Random, names: str = "x y") -> str:
    factors = (
        f"cos({random.uniform(0.5, 4):.2f}*{name} + {random.random():.2f})"
        for name in names.split()
    )
    return f"({'*'.join(factors)} + {random.uniform(-1, 1):.2f})"


def _condition(random: Random) -> Any:
    return ["dirichlet", "neumann", {"type": "robin", "coefficient": _power(random, -1, 2)}][
        random.integers(3)
    ]


def hole(random: Random) -> Statement:
    """Draw a domain with a hole, and a source at the hole's centre."""
    a, b = random.uniform(0.1, 0.9, 2).round(2)
    radius = _power(random, -2.5, -0.6)
    return {
        "domain": {
            "box": SQUARE,
            "without": {"hole": {"ball": {"centre": [a, b], "radius": radius}}},
        },
        "exact": f"log((x - {a})^2 + (y - {b})^2) + {_smooth(random)}",
        "boundary": {
            "default": _condition(random),
            "x_min": "dirichlet",
            "hole": _condition(random),
        },
    }


def notch(random: Random) -> Statement:
    """Draw a domain with a notch, whose solution is singular at the re-entrant corner."""
    a, b = random.uniform(0.2, 0.8, 2).round(2)
    angle = f"(atan2({b} - y, {a} - x) + pi)"
    kind = random.choice(["dirichlet", "neumann"])
    corner = (
        f"((x - {a})^2 + (y - {b})^2)^(1/3)*{'sin' if kind == 'dirichlet' else 'cos'}(2/3*{angle})"
    )
    return {
        "domain": {"box": SQUARE, "without": {"notch": {"box": [[a, 1], [0, b]]}}},
        "exact": f"{corner} + {random.choice([0, 0.3])}*{_smooth(random)}",
        "boundary": FIXED | {"notch": str(kind)},
    }


def ball(random: Random) -> Statement:
    radius = _power(random, -3, 3)
    dim = int(random.choice([2, 3, 5]))
    split = [{"type": "dirichlet", "where": "x > 0"}, _condition(random)]
    return {
        "domain": {"ball": {"centre": [0] * dim, "radius": radius}},
        "exact": f"exp(-{_power(random, -0.5, 1)}*sum((xi/{radius} - 0.2)^2))",
        "boundary": {"sphere": split},
    }


def anisotropic(random: Random) -> Statement:
    angle = random.uniform(0, math.pi)
    ratio = _power(random, -3, 0)
    along = np.array([math.cos(angle), math.sin(angle)])
    matrix = ratio * np.eye(2) + (1 - ratio) * np.outer(along, along)
    boundary = FIXED | {"y_max": _condition(random)}
    return {
        "domain": SQUARE,
        "diffusion": matrix,
        "exact": f"exp({_smooth(random)})",
        "boundary": boundary,
    }


def heat(random: Random) -> Statement:
    rate = _power(random, -3, 3)
    start = _power(random, -3.5, -0.5)
    span = _power(random, -2, 0.5)
    age = f"({rate}*t + {start})"
    return {
        "domain": [0, 1],
        "dim": int(random.choice([1, 1, 2, 4])),
        "time": [0, span / rate],
        "diffusion": rate,
        "exact": f"{age}^(-d/2)*exp(-sum((xi - 0.4)^2)/(4*{age}))",
        "boundary": {"default": _condition(random)},
    }


def wave(random: Random) -> Statement:
    speed = _power(random, -0.5, 0.8)
    steepness = _power(random, 0, 1.5)
    return {
        "domain": [[0, 1]],
        "time": [0, 1],
        "residual": f"u_tt - {speed}^2*u_xx",
        "exact": f"sech({steepness}*(x - {speed}*t - 0.3)) + cos(3*(x + {speed}*t))",
        "boundary": {"default": _condition(random)},
    }


def shock(random: Random) -> Statement:
    """Draw a travelling front of Burgers's equation."""
    viscosity = _power(random, -3, -0.5)
    speed = round(random.uniform(-0.5, 0.5), 2)
    return {
        "domain": [[-1, 1]],
        "time": [0, 1],
        "residual": f"u_t + u*u_x - {viscosity}*u_xx",
        "exact": f"{speed} - tanh((x - {speed}*t)/(2*{viscosity}))",
        "boundary": FIXED,
    }


def transport(random: Random) -> Statement:
    speed = _power(random, -0.5, 1)
    height = _power(random, -0.5, 1)
    return {
        "domain": [[0, 1]],
        "time": [0, 1],
        "residual": f"u_t + {speed}*u_x",
        "exact": f"exp({height}*cos(2*pi*(x - {speed}*t)))",
        "boundary": {"x_min": "periodic"},
    }


def conduction(random: Random) -> Statement:
    """Draw a body whose conductivity depends on the temperature, with a wall that radiates."""
    level = _power(random, 0, 3)
    radiation = {"residual": f"u_n + {_power(random, -1, 1)}*u^4/{level}^3"}
    return {
        "domain": SQUARE,
        "diffusion": str(
            random.choice(
                [f"1 + (u/{level})^2", f"exp(u/{level})", f"sqrt(u/{level})", f"{level}/u"]
            )
        ),
        "exact": f"{level}*(2.2 + {_smooth(random)})",
        "boundary": FIXED | {"x_max": radiation},
    }


def plate(random: Random) -> Statement:
    return {
        "domain": [SQUARE, {"ball": {"centre": [0.5, 0.5], "radius": 0.5}}][random.integers(2)],
        "residual": "laplace(laplace(u))",
        "exact": f"exp(-{_power(random, 0, 1.7)}*((x - 0.4)^2 + (y - 0.6)^2))",
        "boundary": {"default": str(random.choice(["clamped", "simply-supported"]))},
    }


def layer(random: Random) -> Statement:
    """Draw a problem of convection or of waves, stated as a residual."""
    rate = _power(random, 0.5, 3)
    if random.random() < 0.5:
        terms = {
            "residual": f"{rate}*u_x - laplace(u)",
            "exact": f"(x - exp({rate}*(x - 1)))*{_smooth(random, 'y')}",
        }
    else:
        terms = {
            "residual": f"laplace(u) + {rate}*u",
            "exact": f"sin({rate**0.5}*hypot(x + 0.3, y))",
        }
    return {"domain": SQUARE, "boundary": FIXED, **terms}


KINDS: list[Callable[[Random], Statement]] = [
    *(hole, notch, ball, anisotropic, heat, wave, shock, transport, conduction, plate, layer)
]


def solved(seed: int, neurons: int, **settings: Any) -> tuple[oga.Result, float]:
    """Return a drawn problem's result, and its true relative error."""
    kind = KINDS[seed % len(KINDS)]
    problem = oga.Problem(**kind(np.random.default_rng(seed)), name=f"{kind.__name__}-{seed}")
    with warnings.catch_warnings(action="ignore"):
        result = oga.solve(problem, neurons, seed=seed % 5, **settings)
    return result, true_error(problem, result)


def true_error(problem: oga.Problem, result: oga.Result) -> float:
    """Return the error relative to `exact`, on random points."""
    domain = definition_of(problem).domain
    exact = definition_of(problem).exact
    generator = torch.Generator()
    assert exact is not None
    uniform = torch.rand(
        problem.dim + 1, 200_000, dtype=torch.float64, generator=generator.manual_seed(0)
    )
    unit = domain.spread(uniform)
    x = domain.box.from_unit(unit[:, domain.contains(unit)])
    truth = exact(x)
    return float((result.network(x) - truth).norm() / truth.norm())
