"""From a problem and a quadrature rule to its weak form."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.forms import quadrature
from oga_ray.forms.rules import auto_rule
from oga_ray.forms.weak import Operator, Region, WeakForm
from oga_ray.kernels.points import Points, Scattered
from oga_ray.problems.box import Box, Face
from oga_ray.problems.equation import Equation
from oga_ray.problems.fields import sample
from oga_ray.problems.problem import Definition
from oga_ray.settings import Rule

# In units of diffusion / the box's side along the normal. With less, steep neurons make the form indefinite;
# with more, the boundary's error dominates the choice of neurons.
NITSCHE_PENALTY = 300.0


def assemble(problem: Definition, rule: Rule, device: torch.device, independent: bool = False) -> WeakForm:
    """The weak form on the training points, or on points `independent` of them."""
    regions, weights = _regions(problem, rule, device, independent)
    if problem.traits.floating:
        imbalance = sum(float(region.load.sum()) for region in regions)
        regions[0].load.sub_(weights * (imbalance / problem.box.volume))  # What quadrature error has left.
    return WeakForm(regions, weights, problem.traits, rule, independent)


def _regions(problem: Definition, rule: Rule, device: torch.device, independent: bool) -> tuple[list[Region], Tensor]:
    """With the interior's weights."""
    box = problem.box
    if problem.samples:
        part = problem.samples.held_out == independent
        x, values, weights = (
            torch.as_tensor(array[part], device=device)
            for array in (problem.samples.x, problem.samples.values, problem.samples.weights)
        )
        order = torch.as_tensor(quadrature.spatial_order(box.to_unit(x).cpu().numpy()), device=device)
        weights = weights[order] / weights.sum()
        return _fit(Scattered(box.to_unit(x[order])), weights, values[order])

    points, weights = quadrature.build(rule, box.dim, device, stream=independent)
    weights = weights * box.volume
    x = box.from_unit(points.coordinates)
    equation = problem.equation
    if equation is None:
        assert problem.exact is not None
        return _fit(points, weights, sample(problem.exact, x))

    regions = [_interior(problem, equation, points, weights, x)]
    for index, face in enumerate(box.faces):
        face_points, face_weights = quadrature.build(rule, box.dim, device, face, 2 * index + 2 + independent)
        area = box.volume / box.sides[face.axis]
        regions.append(_face(box, equation, face, face_points, face_weights * area))
    # A flux that is zero up to rounding, like sin(π), would cost a pass over its face at every step.
    size = sum(float(region.load[0].abs().sum()) for region in regions)
    return [r for r in regions if r.operator or r.load.abs().sum() > 1e-15 * size], weights


def check_compatible(problem: Definition) -> None:
    """Refuse pure Neumann data that have no solution."""
    if not problem.traits.floating:
        return
    imbalances, size = [], 0.0
    for neurons in (100, 190, 333):  # Three unrelated rules, whose spread shows the quadrature error.
        rule = auto_rule(problem.box.dim, neurons, degree=1)
        loads = [r.load for r in _regions(problem, rule, torch.device("cpu"), neurons == 190)[0]]
        imbalances.append(sum(float(load.sum()) for load in loads))
        size = sum(float(load.abs().sum()) for load in loads)
    if abs(imbalances[-1]) > 1e-6 * size + 10 * (max(imbalances) - min(imbalances)):
        raise InputError(
            f"{problem.label}: equation.source: with only Neumann conditions and no reaction, the source and "
            f"the boundary flux must integrate to 0 together, but the imbalance is {imbalances[-1]:.4g}"
        )


def _fit(points: Points, weights: Tensor, values: Tensor) -> tuple[list[Region], Tensor]:
    mass = Operator(weights)
    return [Region(points, 1, (weights * values)[None], mass, mass)], weights


def _interior(problem: Definition, equation: Equation, points: Points, weights: Tensor, x: Tensor) -> Region:
    box, traits, zero = problem.box, problem.traits, torch.zeros_like(weights)
    sides = weights.new_tensor(box.sides)[:, None]
    stiffness = weights * sample(equation.diffusion, x)
    # Diffusion over the longest side is the size of the lowest mode, and so the scale for a stand-in mass.
    lowest_mode = float(stiffness.sum()) / box.volume / max(box.sides) ** 2
    is_cube = len(set(box.sides)) == 1
    operator = Operator(
        mass=weights * sample(equation.reaction_slope, x, zero),
        stiffness=stiffness / box.sides[0] ** 2 if is_cube else stiffness,
        stretch=None if is_cube else sides**-2,
        drift=None if traits.symmetric else weights * sample(equation.convection, x) / sides,
        # The term (∫u)(∫v) picks the solution of mean zero.
        mean=weights * (10 * lowest_mode / box.volume) ** 0.5 if traits.floating else None,
    )
    metric = operator
    if not (traits.linear and traits.convex):
        metric = replace(operator, mass=torch.maximum(operator.mass.abs(), weights * lowest_mode), drift=None)
    load = weights * sample(equation.source, x)
    offset = weights * sample(equation.reaction, x, zero)
    if traits.linear:
        return Region(points, box.dim + 1, (load - offset)[None], operator, metric)
    return Region(
        points,
        box.dim + 1,
        load[None],
        replace(operator, mass=zero),
        metric,
        reaction=lambda u: sample(equation.reaction.unchecked, x, u).mul_(weights),
        reaction_slope=lambda u: sample(equation.reaction_slope, x, u).mul_(weights),
    )


def _face(box: Box, equation: Equation, face: Face, points: Points, weights: Tensor) -> Region:
    condition, x = equation.conditions[face], box.from_unit(points.coordinates)
    value = sample(partial(equation.boundary_value, face), x)
    if condition.type == "neumann":
        return Region(points, 1, (weights * value)[None], None, None)
    if condition.coefficient:
        robin = Operator(weights * sample(condition.coefficient, x))
        metric = Operator(robin.mass.abs()) if (robin.mass < 0).any() else robin
        return Region(points, 1, (weights * value)[None], robin, metric)
    # Nitsche's method: -∫ a ∂ₙu v - ∫ a ∂ₙv (u - g) + penalty ∫ (u - g) v, which the solution satisfies.
    conductance = weights * sample(equation.diffusion, x) / box.sides[face.axis]
    penalty = NITSCHE_PENALTY * conductance
    flux = weights.new_zeros(box.dim, points.count)
    flux[face.axis] = -face.normal * conductance
    load = torch.cat([penalty[None], flux]) * value
    return Region(points, box.dim + 1, load, Operator(penalty, drift=flux, codrift=flux), Operator(penalty))
