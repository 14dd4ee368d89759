"""Drawn problems with a closed form and one quantity, whose true value SymPy and SciPy give."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.optimize import minimize

import oga_ray as oga

X, Y, Z, T = sympy.symbols("x y z t")
KINDS = ("integral", "mean", "max", "min", "value", "flux", "part", "energy", "slope", "top")


class Drawn(NamedTuple):
    problem: oga.Problem
    tolerance: float
    truth: float
    words: str


class Patch(NamedTuple):
    """A domain or a part, as a map from the unit cube: a formula for each of its coordinates."""

    own: tuple[sympy.Symbol, ...]
    place: dict[sympy.Symbol, Any]
    density: Any = 1
    normal: tuple[Any, ...] = ()

    def function(self, formula: Any) -> Callable[[np.ndarray], np.ndarray]:
        compiled = sympy.lambdify(self.own, sympy.sympify(formula).subs(self.place), cse=True)
        return lambda own: compiled(*own.T) + np.zeros(len(own))

    def grid(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        points = np.array([*itertools.product((nodes + 1) / 2, repeat=len(self.own))])
        products = np.prod([*itertools.product(weights / 2, repeat=len(self.own))], axis=1)
        return points, products

    def integral(self, formula: Any) -> float:
        points, weights = self.grid((1, 400, 120, 36)[len(self.own)])
        return float(weights @ self.function(formula * self.density)(points))

    def highest(self, formula: Any) -> float:
        function = self.function(formula)
        points, _ = self.grid((1, 400, 80, 20)[len(self.own)])
        values = function(points)
        if not self.own:
            return float(values[0])
        peaks = [
            minimize(
                lambda own: -function(own[None])[0],
                start,
                method="SLSQP",
                jac="3-point",
                bounds=[(0, 1)] * len(start),
                tol=1e-16,
            ).fun
            for start in points[np.argsort(-values)[:60:6]]
        ]
        return -float(min(peaks))


class Family(NamedTuple):
    statement: dict[str, Any]
    axes: tuple[sympy.Symbol, ...]
    inside: Patch
    part: str | None
    on_part: Patch | None


def _box(random: np.random.Generator, dim: int) -> Family:
    axes = (X, Y, Z)[:dim]
    own = sympy.symbols(f"s:{dim}")
    sides = random.uniform(0.6, 1.6, dim).round(2).tolist()
    place = {axis: side * each for axis, side, each in zip(axes, sides, own)}
    inside = Patch(own, place, np.prod(sides))
    face = Patch(own[1:], place | {X: sides[0]}, np.prod(sides[1:]), (1, 0, 0)[:dim])
    boundary: dict[str, Any] = {"default": "dirichlet", "x_min": "neumann"}
    if random.random() < 0.5:
        boundary["x_max"] = {"type": "robin", "coefficient": 3}
    statement = {"domain": [[0, side] for side in sides], "boundary": boundary}
    return Family(statement, axes, inside, "x_max", face)


def _ring(random: np.random.Generator) -> Family:
    inner = round(random.uniform(0.15, 0.5), 2)
    depth, turn = sympy.symbols("s:2")
    angle = 2 * sympy.pi * turn
    radius = inner + (1 - inner) * depth
    place = {X: radius * sympy.cos(angle), Y: radius * sympy.sin(angle)}
    inside = Patch((depth, turn), place, 2 * sympy.pi * (1 - inner) * radius)
    rim = {axis: each.subs(depth, 0) for axis, each in place.items()}
    hole = Patch((turn,), rim, 2 * sympy.pi * inner, (-X / inner, -Y / inner))
    domain = {
        "ball": {"centre": [0, 0], "radius": 1},
        "without": {"hole": {"ball": {"centre": [0, 0], "radius": inner}}},
    }
    boundary = {"sphere": "dirichlet", "hole": str(random.choice(["dirichlet", "neumann"]))}
    return Family({"domain": domain, "boundary": boundary}, (X, Y), inside, "hole", hole)


def _over_time(patch: Patch, time: float | None) -> Patch:
    """Return a patch at one time, or over the span from 0 to 1."""
    if time is not None:
        return patch._replace(place=patch.place | {T: time})
    return patch._replace(own=(*patch.own, T))


def _solution(random: np.random.Generator, axes: tuple[sympy.Symbol, ...]) -> Any:
    """Draw a wave with a drift, and a bump or a layer."""

    def number(lowest: float, highest: float) -> float:
        return round(random.uniform(lowest, highest), 2)

    def ridge(size: float) -> Any:
        return sum(number(-size, size) * axis for axis in axes)

    sharpness = (0, 30, 12, 3)[len(axes)]
    square = sum((axis - number(0.1, 0.6)) ** 2 for axis in axes)
    features = [
        sympy.exp(-number(1, sharpness) * square),
        1 / (1 + number(1, sharpness) * square),
        sympy.atan(ridge(sharpness**0.7) + number(-1, 1)),
    ]
    wave = sympy.sin(ridge(4) + number(0, 6)) * sympy.exp(ridge(1))
    return number(-1, 2) + wave + number(0.5, 2) * features[random.integers(3)]


def _family(random: np.random.Generator, number: int) -> tuple[Family, bool]:
    """Return one of seven families, and whether it has time."""
    if number == 6:
        return Family({"residual": "u_t + u + u^3/5"}, (), Patch((), {}), None, None), True
    family = _ring(random) if number == 5 else _box(random, (1, 2, 3, 1, 2)[number])
    equations: list[dict[str, Any]] = [
        {},
        {"diffusion": "1 + x^2/2", "reaction": "2*u"},
        {"convection": 3},
        {"reaction": "u^3"},
    ]
    family.statement.update(equations[random.integers(4)])
    return family, number in (3, 4)


def _quantity(
    random: np.random.Generator, kind: str, family: Family, u: Any, is_timed: bool
) -> tuple[dict[str, Any], float]:
    """Return a quantity of one kind as a problem states it, and its true value."""
    axes = family.axes
    if not axes and kind in ("flux", "part", "energy", "top"):
        kind = "integral"
    entry: dict[str, Any] = {}
    patch = family.inside
    if kind in ("flux", "part", "top"):
        assert family.on_part is not None
        entry["over"] = family.part
        patch = family.on_part
    if kind in ("value", "slope"):
        own = dict(zip(patch.own, random.uniform(0.05, 0.95, 3)))
        patch = Patch((), {axis: float(each.subs(own)) for axis, each in patch.place.items()})
        if axes:
            entry["at"] = list(patch.place.values())
    if is_timed:
        if kind in ("value", "slope") or (axes and random.random() < 0.5):
            entry["time"] = round(random.uniform(0.1, 1), 2)
        patch = _over_time(patch, entry.get("time"))
    if kind == "top" and not patch.own and not is_timed:
        kind = "part"

    first = (*axes, T)[0]
    flux = sum(component * u.diff(axis) for component, axis in zip(patch.normal, axes))
    reduction, text, formula = {
        "integral": ("integral", "u", u),
        "mean": ("mean", "u^2", u**2),
        "max": ("max", "u", u),
        "min": ("min", "u", u),
        "value": ("value", "u", u),
        "flux": ("integral", "u_n", flux),
        "part": ("mean", "u*u_x", u * u.diff(X)),
        "energy": ("integral", "dot(grad(u), grad(u))", sum(u.diff(axis) ** 2 for axis in axes)),
        "slope": ("value", f"u_{first}", u.diff(first)),
        "top": ("max", "u_x", u.diff(X)),
    }[kind]
    if reduction == "max":
        truth = patch.highest(formula)
    elif reduction == "min":
        truth = -patch.highest(-formula)
    else:
        truth = patch.integral(formula) / (patch.integral(1) if reduction == "mean" else 1)
    return entry | {reduction: text}, truth


def draw(seed: int) -> Drawn:
    """Draw a problem. Seventy seeds in a row give each family with each kind of quantity."""
    random = np.random.default_rng(seed)
    family, is_timed = _family(random, seed % 7)
    inputs = (*family.axes, T) if is_timed else family.axes
    u = _solution(random, inputs)
    entry, truth = _quantity(random, KINDS[seed % len(KINDS)], family, u, is_timed)
    problem = oga.Problem(
        **family.statement,
        time=[0, 1] if is_timed else None,
        exact=str(u),
        quantities={"q": entry},
    )
    tolerance = 10.0 ** -random.integers(2, (0, 8, 6, 4)[len(inputs)])
    return Drawn(problem, tolerance, truth, f"{problem}: {entry} at {tolerance:g}")
