"""Galerkin assembly: from a problem and a quadrature rule to its weak form.

No matrix is assembled, as the basis is not known yet. The result is the coefficients of the
integrand at each point. Dirichlet values are imposed by Nitsche's method (Abh. Math. Sem. Univ.
Hamburg 36, 1971).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from oga_ray.kernels.points import Points
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.traits import Traits
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.reaction import FAR_STIFFER, Reaction
from oga_ray.ridges.galerkin.form import BilinearForm, Region, WeakForm, joined
from oga_ray.ridges.greedy.form import FIRST_STEP, FormKey, Role
from oga_ray.ridges.quadrature import measures
from oga_ray.ridges.quadrature.measures import held_samples, interior_points
from oga_ray.ridges.quadrature.rules import auto_rule
from oga_ray.settings import Rule

# Nitsche's penalty, in units of the diffusion over the box's side along the normal. With less,
# steep neurons make the form indefinite. With more, the boundary's error dominates the choice of
# neurons.
NITSCHE_PENALTY = 300.0


def assemble(
    problem: Inspected, rule: Rule, device: torch.device, role: Role = Role.TRAINING
) -> WeakForm:
    """Assemble the weak form on this rule. On a GPU all parts of the boundary share one region."""
    regions, weights = _regions(problem, rule, device, role)
    key = FormKey(assemble, rule, role)
    if len(regions) > 1 and not weights.is_cpu:
        regions = [regions[0], joined(regions[1:])]
    if role == Role.STARTING:
        traits = Traits(symmetric=problem.traits.symmetric, convex=False)
        return WeakForm(
            [_first_step(problem, regions[0], weights), *regions[1:]], weights, traits, key
        )
    if problem.traits.has_null_space:
        excess = sum(float(region.load.sum()) for region in regions)
        regions[0].load.sub_(weights * (excess / weights.sum()))  # What quadrature error has left.
    return WeakForm(regions, weights, problem.traits, key)


def _regions(
    problem: Inspected, rule: Rule, device: torch.device, role: Role
) -> tuple[list[Region], Tensor]:
    """Return the interior and each part of the boundary that contributes, and the interior's
    quadrature weights.
    """
    box = problem.box
    independent = role == Role.INDEPENDENT
    if problem.samples:
        return _fit(*held_samples(problem, device, independent))
    if problem.equation is None:
        assert problem.target is not None
        points, weights = interior_points(problem, rule, device, independent)
        return _fit(points, weights, sample(problem.target, box.from_unit(points.coordinates)))

    points, weights = interior_points(problem, rule, device, independent)
    regions = [interior_region(problem, points, weights)]
    for index, part in enumerate(problem.equation.boundary):
        on_part = measures.on_part(problem, part, rule, device, 2 * index + 2 + independent)
        regions.append(boundary_region(problem, part, *on_part))
    # A flux that is zero up to rounding, like sin(π), would cost a pass over its face at every
    # step.
    size = sum(float(region.load[0].abs().sum()) for region in regions)
    return [r for r in regions if r.operator or r.load.abs().sum() > 1e-15 * size], weights


def imbalance(problem: Inspected) -> float | None:
    """Return ∫ f + ∮ g of a pure Neumann problem, or None if it is 0 within the
    quadrature error.
    """
    if not (problem.traits.has_null_space and problem.elliptic):
        return None
    sums = []
    size = 0.0
    # Three unrelated rules, whose spread shows the quadrature error.
    for neurons, role in ((100, Role.TRAINING), (190, Role.INDEPENDENT), (333, Role.TRAINING)):
        rule = auto_rule(problem.box.dim, neurons, degree=1)
        loads = [r.load for r in _regions(problem, rule, torch.device("cpu"), role)[0]]
        sums.append(sum(float(load.sum()) for load in loads))
        size = sum(float(load.abs().sum()) for load in loads)
    return sums[-1] if abs(sums[-1]) > 1e-6 * size + 10 * (max(sums) - min(sums)) else None


def _fit(points: Points, weights: Tensor, values: Tensor) -> tuple[list[Region], Tensor]:
    mass = BilinearForm(weights)
    return [Region(points, 1, (weights * values)[None], mass, mass)], weights


def interior_region(problem: Inspected, points: Points, weights: Tensor) -> Region:
    """Return the integrand A∇u·∇v + (b·∇u + c(x, u) - f) v on these points, and a definite stand-in
    for it as the metric.
    """
    box = problem.box
    traits = problem.traits
    equation = problem.require_elliptic()
    x = box.from_unit(points.coordinates)
    reaction = equation.reaction
    volume = box.volume if problem.domain.is_box else float(weights.sum())
    zero = torch.zeros_like(weights)
    sides = weights.new_tensor(box.sides)[:, None]
    stiffness = weights * sample(equation.diffusion, x)
    cross = None
    if not equation.diffusion.is_scalar:
        cross = weights * sample(lambda some: equation.diffusion.matrix(some).permute(1, 2, 0), x)
        cross.diagonal().sub_(stiffness[:, None])
        cross /= sides[:, None] * sides
    # Diffusion over the longest side is the size of the lowest mode, and so the scale for a
    # stand-in mass.
    lowest_mode = float(stiffness.sum()) / volume / max(box.sides) ** 2
    is_cube = len(set(box.sides)) == 1
    operator = BilinearForm(
        mass=weights * _reaction_slopes(reaction, x, traits.levels, lowest_mode),
        stiffness=stiffness / box.sides[0] ** 2 if is_cube else stiffness,
        stretch=None if is_cube else sides**-2,
        drift=None if traits.symmetric else weights * sample(equation.convection, x) / sides,
        # The term (∫u)(∫v) picks the solution of mean zero.
        mean=weights * (10 * lowest_mode / volume) ** 0.5 if traits.has_null_space else None,
        cross=cross,
    )
    metric = operator
    if not (traits.linear and traits.convex):
        metric = replace(
            operator, mass=torch.maximum(operator.mass.abs(), weights * lowest_mode), drift=None
        )
    load = weights * sample(equation.source, x)
    if traits.linear:
        offset = weights * sample(reaction, x, zero)
        reaction.field.require((offset + operator.mass).isfinite(), x, "is NaN or infinite")
        return Region(points, box.dim + 1, (load - offset)[None], operator, metric)

    def weighted(function: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda u: sample(function, x, u).mul_(weights)

    transport = replace(operator, mass=zero)
    return Region(
        points,
        box.dim + 1,
        load[None],
        transport,
        metric,
        weighted(reaction),
        weighted(reaction.slope),
    )


def _reaction_slopes(
    reaction: Reaction, x: Tensor, levels: tuple[float, ...], lowest_mode: float
) -> Tensor:
    """Return ∂c/∂u at u = 0, or at the typical u if c means nothing at 0 or is far
    stiffer there.
    """

    def at(level: float) -> Tensor:
        return sample(reaction.slope, x, x.new_full((), level).expand(len(x)))

    slopes = at(reaction.typical * reaction.is_cut)
    if any(levels) and not (stiffness := slopes.abs().max()) < FAR_STIFFER * lowest_mode:
        is_unlike = all(not stiffness < FAR_STIFFER * at(level).abs().max() for level in levels)
        return at(reaction.typical) if is_unlike else slopes
    return slopes


def _first_step(problem: Inspected, interior: Region, weights: Tensor) -> Region:
    """Make the region of one short step in time from the guess, implicit in all but
    the reaction.
    """
    equation = problem.equation
    x = problem.box.from_unit(interior.points.coordinates)
    assert (
        equation
        and interior.operator
        and interior.metric
        and interior.reaction
        and interior.reaction_slope
    )
    if equation.guess:
        guess = sample(equation.guess, x)
    else:
        guess = torch.full_like(weights, equation.typical)
    rate = (
        torch.maximum(interior.reaction_slope(guess).abs(), interior.metric.mass) / weights
    ).max()
    mass = weights * rate / FIRST_STEP
    load = interior.load + mass * guess - interior.reaction(guess)
    operator = replace(interior.operator, mass=mass)
    metric = replace(interior.metric, mass=mass)
    return Region(interior.points, interior.channels, load, operator, metric)


def boundary_region(
    problem: Inspected, part: BoundaryPart, points: Points, weights: Tensor, normal: Tensor
) -> Region:
    """Return the integrand of a Neumann, Robin or Dirichlet condition on these points."""
    box = problem.box
    equation = problem.require_equation()
    terms = problem.require_elliptic()
    condition = part.condition
    x = box.from_unit(points.coordinates)
    value = sample(partial(equation.boundary_value, part), x, normal)
    if condition.type == "neumann":
        return Region(points, 1, (weights * value)[None], None, None)
    if condition.coefficient:
        robin = BilinearForm(weights * sample(condition.coefficient, x))
        metric = BilinearForm(robin.mass.abs()) if (robin.mass < 0).any() else robin
        return Region(points, 1, (weights * value)[None], robin, metric)
    # Nitsche's method: -∫ a ∂ₙu v - ∫ a ∂ₙv (u - g) + penalty ∫ (u - g) v, which the solution
    # satisfies.
    sample(terms.diffusion, x)  # Checks it.
    conormal = sample(lambda *at: terms.diffusion.times(*at).T, x, normal)
    flux = -weights * conormal / weights.new_tensor(box.sides)[:, None]
    penalty = NITSCHE_PENALTY * flux.square().sum(0).sqrt()
    load = torch.cat([penalty[None], flux]) * value
    return Region(
        points,
        box.dim + 1,
        load,
        BilinearForm(penalty, drift=flux, codrift=flux),
        BilinearForm(penalty),
    )
