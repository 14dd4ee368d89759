"""Random problems with known solutions, which they do not reveal: their data are formulas derived
by SymPy.
"""

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Piecewise, cos, exp, sin, tanh

import oga_ray as oga

X = sympy.symbols("x1:5")
U = sympy.Symbol("u")


@dataclass
class Drawn:
    """On a box at the origin, in units of its longest side."""

    solution: Expr
    diffusion: Expr = sympy.S.One
    convection: tuple[float, ...] = ()
    reaction: Expr = sympy.S.Zero
    sides: dict[int, float] = field(default_factory=dict)  # Those that are not 1.
    marks: tuple[float, ...] = ()  # Unit coordinates near which the solution changes quickly.


def _power(random: np.random.Generator, least: float, most: float) -> float:
    return float(f"{10 ** random.uniform(least, most):.3g}")


def _smooth(random: np.random.Generator, axes: range) -> Expr:
    return math.prod(
        (cos(round(random.uniform(0.5, 3), 2) * X[j] + round(random.random(), 2)) for j in axes),
        start=sympy.S.One,
    )


def layer(random: np.random.Generator, dim: int) -> Drawn:
    width = _power(random, -4.5, -1)
    across = _smooth(random, range(1, dim))
    profile = 1 + X[0] - exp((X[0] - 1) * round(1 / width))
    if random.random() < 0.5:
        return Drawn(profile * across, convection=(1 / width,) + (0.0,) * (dim - 1))
    return Drawn(profile * across, reaction=U / width**2)


def peak(random: np.random.Generator, dim: int) -> Drawn:
    width = _power(random, -3.5, -0.7)
    centre = random.uniform(0.1, 0.9, dim).round(3).tolist()
    bump = exp(-sum((x - c) ** 2 for x, c in zip(X, centre)) / width**2)
    return Drawn(
        bump + random.choice([0, 0.01, 1]) * _smooth(random, range(dim)), marks=tuple(centre)
    )


def _slab(random: np.random.Generator) -> tuple[float, float]:
    start = round(random.uniform(0.1, 0.6), 3)
    return start, start + _power(random, -5, -0.5)


def jump(random: np.random.Generator, dim: int) -> Drawn:
    """Draw a problem whose source is confined to a slab."""
    a, b = _slab(random)
    x = X[0]
    ramp = Piecewise((0, x < a), ((x - a) ** 2 / (2 * (b - a)), x < b), (x - (a + b) / 2, True))
    return Drawn((x * (1 - (a + b) / 2) - ramp) * _smooth(random, range(1, dim)), marks=(a, b))


def contrast(random: np.random.Generator, dim: int) -> Drawn:
    a, b = _slab(random)
    x = X[0]
    inside = _power(random, -5, 3)
    resistance = Piecewise(
        (x, x < a), (a + (x - a) / inside, x < b), (x + (b - a) * (1 / inside - 1), True)
    )
    diffusion = Piecewise((1, x < a), (inside, x < b), (1, True))
    return Drawn(resistance * _smooth(random, range(1, dim)), diffusion, marks=(a, b))


def wave(random: np.random.Generator, dim: int) -> Drawn:
    number = _power(random, 0.5, (2.5, 1.9, 1.4, 1.2)[dim - 1])
    direction = random.normal(size=dim)
    phase = sum(round(number * k, 3) * x for k, x in zip(direction / np.linalg.norm(direction), X))
    return Drawn(sin(phase + 1), reaction=-(number**2) * U * random.choice([0, 1, 1]))


def thin(random: np.random.Generator, dim: int) -> Drawn:
    """Draw a thin box, whose ends have layers as wide as it is thin."""
    height = _power(random, -4, -1)
    x = X[0]
    # Whole, or SymPy would split the exponentials into factors that overflow.
    rate = round(math.pi / height)
    ends = 1 - exp(-rate * x) - exp(rate * (x - 1))
    if dim > 1:
        return Drawn(ends * sin(math.pi * X[dim - 1] / height + 0.3), sides={dim - 1: height})
    return Drawn(ends)


def front(random: np.random.Generator, dim: int) -> Drawn:
    """Draw a nonlinear front, with a reaction that rises wherever it is defined."""
    width = _power(random, -3, -0.5)
    centre = round(random.uniform(0.2, 0.8), 3)
    reaction = [U**3, sympy.sinh(U), U / (U + 0.05), U**4, sympy.sqrt(U), sympy.log(U)][
        random.integers(6)
    ]
    solution = 1.5 + tanh((X[0] - centre) / width) * _smooth(random, range(1, dim))
    return Drawn(solution, reaction=_power(random, 0, 3) * reaction, marks=(centre,))


KINDS: list[Callable[[np.random.Generator, int], Drawn]] = [
    layer,
    peak,
    jump,
    contrast,
    wave,
    thin,
    front,
]


class _Printer(sympy.printing.str.StrPrinter):
    def _print_Piecewise(self, pieces: Piecewise) -> str:
        text = self._print(pieces.args[-1].expr)
        for value, condition in reversed(pieces.args[:-1]):
            text = f"where({self._print(condition)}, {self._print(value)}, {text})"
        return text


class Case:
    """Half of them are in odd units: another origin, length, size of u and size of
    the diffusion.
    """

    def __init__(self, seed: int, dims: tuple[int, ...] = (1, 2)) -> None:
        random = np.random.default_rng(seed)
        kind = KINDS[seed % len(KINDS)]
        self.dim = int(random.choice(dims))
        self._drawn = drawn = kind(random, self.dim)
        is_odd = random.random() < 0.5
        axes = X[: self.dim]
        length, size, strength = (_power(random, -6, 6) if is_odd else 1.0 for _ in range(3))
        origin = length * float(random.choice([0, -0.5, 100])) * is_odd
        self._box = np.array(
            [[origin, origin + length * drawn.sides.get(j, 1.0)] for j in range(self.dim)]
        )
        self._size = size
        u = drawn.solution
        a = drawn.diffusion

        def text(expression: Expr, factor: float) -> str:
            formula = _Printer().doprint(sympy.sympify(expression))
            for symbol in (*axes, U):
                inner = f"u/{size!r}" if symbol == U else f"({symbol} - {origin!r})/{length!r}"
                formula = re.sub(rf"\b{symbol}\b", f"({inner})", formula)
            return f"{factor!r}*({formula})"

        transport = sum(b * u.diff(x) for b, x in zip(drawn.convection, axes))
        source = sympy.piecewise_fold(
            transport + drawn.reaction.subs(U, u) - a * sum(u.diff(x, 2) for x in axes)
        )
        boundary: dict[str, Any] = {}
        for (j, x), (end, sign) in itertools.product(enumerate(axes), (("min", -1), ("max", 1))):
            if (j, end) == (0, "max"):
                condition = "dirichlet"
            else:
                condition = random.choice(["dirichlet", "dirichlet", "neumann", "robin"])
            coefficient = _power(random, -1, 3) * (condition == "robin")
            flux = text(
                sympy.piecewise_fold(sign * a * u.diff(x) + coefficient * u),
                strength * size / length,
            )
            entry = {
                "type": str(condition),
                "value": text(u, size) if condition == "dirichlet" else flux,
            }
            boundary[f"{x}_{end}"] = entry | (
                {"coefficient": coefficient * strength / length} if coefficient else {}
            )
        self.problem = oga.Problem(
            self._box.tolist(),
            diffusion=text(a, strength),
            convection=[b * strength / length for b in drawn.convection] or None,
            reaction=text(drawn.reaction, strength * size / length**2),
            source=text(source, strength * size / length**2),
            boundary=boundary,
            name=f"{kind.__name__}-{seed}",
        )

    def true_error(self, network: oga.Network) -> float:
        """Return the relative L² error: on cells that shrink towards the walls and marks, and at
        random points beyond 2D.
        """
        drawn = self._drawn
        sides = [self._drawn.sides.get(j, 1.0) for j in range(self.dim)]
        steps = np.geomspace(1e-6, 0.02, 16)
        near = np.add.outer([0, 1, *drawn.marks], np.r_[-steps, 0, steps]).ravel().clip(0, 1)
        edges = np.union1d(near, np.linspace(0, 1, 4001 if self.dim == 1 else 101))
        if self.dim <= 2:
            nodes = (
                edges[:-1, None] + np.diff(edges)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)
            ).ravel()
            index = np.indices([len(nodes)] * self.dim).reshape(self.dim, -1)
            unit = nodes[index]
            weights = np.diff(edges).repeat(2)[index].prod(0)
        else:
            random = np.random.default_rng(0)
            cells = random.integers(len(edges) - 1, size=(self.dim, 400_000))
            weights = np.diff(edges)[cells].prod(0)
            unit = edges[cells] + np.diff(edges)[cells] * random.random(cells.shape)
        with np.errstate(all="ignore"):
            truth = self._size * sympy.lambdify(X[: self.dim], drawn.solution)(
                *(unit * np.array(sides)[:, None])
            )
        values = network(self._box[:, 0] + unit.T * np.diff(self._box)[:, 0]).numpy()
        return math.sqrt(weights @ (values - truth) ** 2 / (weights @ truth**2))


def is_honest(result: oga.Result, error: float) -> bool:
    """Return whether a run warns, or else has an error below 10% and at most ten times its
    estimate.

    Errors below 10⁻⁶ do not count.
    """
    assert result.estimated_error is not None
    return (
        bool(result.warnings)
        or error < 1e-6
        or (error < 0.1 and error <= 10 * result.estimated_error)
    )
