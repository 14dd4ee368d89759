"""What kind of equation it is, found by probing its data at fixed points."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problems.box import Box, Face
from oga_ray.problems.datum import Datum
from oga_ray.problems.equation import UNBOUNDED, Equation
from oga_ray.problems.landmarks import landmarks
from oga_ray.problems.ranges import Walk
from oga_ray.problems.reaction import Reaction, values_and_slopes

PROBES = 4096  # Stored run ids depend on it.
WALKED_POINTS = 16  # Of the probes. A reaction's poles seldom move with x.
CONFINEMENT = 4  # Stable states farther out than this many times the boundary values are hardly the user's aim.


@dataclass(frozen=True)
class Probes:
    """Points inside and on each face, and values of u of both signs over 18 decades."""

    x: Tensor
    u: Tensor
    on_faces: dict[Face, Tensor]

    @classmethod
    def of(cls, box: Box) -> "Probes":
        # Run ids of problems with callables depend on these points. RandomState's stream is frozen.
        unit = torch.from_numpy(np.random.RandomState(0).random_sample((box.dim + 1, PROBES)))
        u = torch.pow(10.0, 18 * unit[-1] - 9)
        u[::2] *= -1
        on_faces = {}
        for face in box.faces:
            coordinates = unit[:-1, : PROBES // 16].clone()
            coordinates[face.axis] = float(face.upper)
            on_faces[face] = box.from_unit(coordinates)
        return cls(box.from_unit(unit[:-1]), u, on_faces)

    def with_landmarks(self, data: Iterable[Datum]) -> "Probes":
        """These and more, where a datum stands out: a thin reactive layer makes the whole equation nonlinear."""
        x, u, on_faces = self.x, self.u, dict(self.on_faces)
        for datum in data:
            found = datum.box.from_unit(torch.tensor(landmarks(datum).T, device="cpu"))
            if datum.face:
                on_faces[datum.face] = torch.cat([on_faces[datum.face], found])
            else:  # In front, where the walk takes its points, and each with several values of u.
                x = torch.cat([found[:2], found.repeat_interleave(8, 0), x])
                u = torch.cat([self.u[: len(x) - len(u)], u])
        return Probes(x, u, on_faces)


@dataclass(frozen=True)
class Traits:
    linear: bool = True
    symmetric: bool = True
    convex: bool = True  # The solution minimises an energy.
    floating: bool = False  # Any constant can be added to a solution.
    solvable: bool = False  # Nonlinear, and known to have a solution.
    confined: bool = False  # Nonlinear, and known to have a stable solution of the size of the data.
    trivial: bool = False  # Nonlinear, and solved by u = 0.
    guided: bool = False  # Nonlinear, and with a guess.
    levels: tuple[float, ...] = (0.0,)  # Values that u is likely to take, where they matter.

    @classmethod
    def of(cls, equation: Equation, box: Box, probes: Probes) -> "Traits":
        """Also gives a nonlinear equation's reaction its range."""
        equation.diffusion(probes.x)
        operator = (datum for datum in equation.data(box) if datum.name.startswith(("reaction", "convection", "coeff")))
        marked = probes.with_landmarks(operator)
        if not (linear := _is_affine(equation.reaction, marked)):  # Then the other data matter too.
            marked = probes.with_landmarks(datum for datum in equation.data(box) if datum.name != "diffusion")
        x, zero = marked.x, torch.zeros_like(marked.u)
        source, boundary = equation.source(x), _Boundary(equation, marked)
        offset, slope = values_and_slopes(equation.reaction.field, x, zero)
        barriers = UNBOUNDED if linear else _confine(equation, box, x, source, boundary)

        symmetric = not equation.convection(x).any()
        slopes = equation.reaction.slope(x.repeat(2, 1), torch.cat([zero, marked.u]))
        monotone = not ((slopes < 0).any() or (boundary.coefficients < 0).any())
        traits = cls(linear, symmetric, symmetric and monotone, linear and not slope.any() and not boundary.anchors_u)
        if linear:
            return traits
        reach = max(map(abs, barriers))
        return replace(
            traits,
            solvable=math.isfinite(reach),
            confined=reach <= CONFINEMENT * max(map(abs, boundary.levels), default=0),
            levels=(equation.reaction.typical, min(boundary.levels, default=0.0), max(boundary.levels, default=0.0)),
            guided=equation.guess is not None,
            trivial=not ((offset - source).any() or any(boundary.levels) or boundary.fluxes.any()),
        )


def _is_affine(reaction: Reaction, probes: Probes) -> bool:
    offset, slope = values_and_slopes(reaction.field, probes.x, torch.zeros_like(probes.u))
    error = (reaction(probes.x, probes.u) - offset - slope * probes.u).abs()
    return bool(((error <= 1e-12 * (offset.abs() + (slope * probes.u).abs())) & error.isfinite()).all())


class _Boundary:
    """What the conditions say about u."""

    def __init__(self, equation: Equation, probes: Probes) -> None:
        self.levels: list[float] = []  # The extremes of the values towards which they pull it.
        fluxes, coefficients = [probes.u[:0]], [probes.u[:0]]
        for face, condition in equation.conditions.items():
            values = equation.boundary_value(face, probes.on_faces[face])
            pull = torch.full_like(values, condition.type == "dirichlet")
            if condition.coefficient:
                coefficients.append(pull := condition.coefficient(probes.on_faces[face]))
            fluxes.append(values[pull <= 0])
            if len(levels := (values / pull)[pull > 0]):
                self.levels += [float(levels.min()), float(levels.max())]
        self.fluxes, self.coefficients = torch.cat(fluxes), torch.cat(coefficients)
        self.anchors_u = bool(self.levels) or bool(self.coefficients.any())


def _confine(equation: Equation, box: Box, x: Tensor, source: Tensor, boundary: _Boundary) -> tuple[float, float]:
    """Set the reaction's range. Returns two constants between which a solution lies, infinite if none is known."""
    field, bounds = equation.reaction.field, equation.bounds
    levels = boundary.levels + ([float(end) for end in equation.guess(x).aminmax()] if equation.guess else [])
    lowest, highest = (min(max(pick(levels, default=0.0), bounds[0]), bounds[1]) for pick in (min, max))
    some = torch.cat([torch.arange(WALKED_POINTS, device="cpu"), source.argmin()[None], source.argmax()[None]])
    response = (
        float(source.detach().abs().mean() / equation.diffusion(x).detach().mean()) * min(box.sides) ** 2 / 8
    )  # Of diffusion alone.
    walk = Walk(field, x[some], source[some], (lowest, highest), max(abs(lowest), abs(highest)) or response or 1.0)
    if (start := walk.start(bounds)) is None:
        raise InputError(
            f"{field.label}: is NaN or infinite for every u" + " within the bounds" * (bounds != UNBOUNDED)
        )
    below, above = (
        walk.side(start, sign, bound, not ((sign * boundary.fluxes > 0).any() or (boundary.coefficients < 0).any()))
        for sign, bound in zip((-1, 1), bounds)
    )
    equation.reaction = Reaction(field, below.end(above), above.end(below), start)
    field.require(
        equation.reaction(x, torch.full_like(source, start)).isfinite(), x, f"is NaN or infinite for u = {start:g}"
    )
    return below.barrier, above.barrier
