"""What kind of equation it is, found by probing its data at fixed points."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.problems.box import Box, Face
from oga_ray.problems.equation import Equation
from oga_ray.problems.fields import derivative

PROBES = 4096  # Stored run ids depend on it.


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


@dataclass(frozen=True)
class Traits:
    linear: bool = True
    symmetric: bool = True
    convex: bool = True  # The solution minimises an energy.
    floating: bool = False  # Any constant can be added to a solution.

    @classmethod
    def of(cls, equation: Equation, probes: Probes) -> "Traits":
        x, zero = probes.x, torch.zeros_like(probes.u)
        equation.diffusion(x)
        equation.source(x)
        offset, slope = equation.reaction(x, zero), equation.reaction_slope(x, zero)
        equation.reaction.require(slope.isfinite(), x, "has no finite derivative by u for u = 0")
        with torch.enable_grad():
            u = probes.u.clone().requires_grad_()
            values = equation.reaction.unchecked(x, u)
            slopes = derivative(values, u)
        affine = (values - offset - slope * u).abs() <= 1e-12 * (offset.abs() + (slope * u).abs())
        linear = bool(affine.all())

        robin = [zero]
        for face, condition in equation.conditions.items():
            equation.boundary_value(face, probes.on_faces[face])
            if condition.coefficient:
                robin.append(condition.coefficient(probes.on_faces[face]))
        coefficients = torch.cat(robin)
        symmetric = not equation.convection(x).any()
        monotone = not ((slopes < 0).any() or (slope < 0).any() or (coefficients < 0).any())
        anchored = any(c.type == "dirichlet" for c in equation.conditions.values()) or coefficients.any()
        return cls(linear, symmetric, symmetric and monotone, linear and not slope.any() and not anchored)
