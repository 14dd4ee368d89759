"""What kind of equation it is.

Linearity is read from the expressions, and the rest from values at fixed points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.geometry.domain import fixed_numbers
from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.inspection.ranges import BoundaryData, range_of_operators, range_of_reaction
from oga_ray.problem.inspection.stability import has_falling_reaction
from oga_ray.problem.inspection.systems import typical_values
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import UNBOUNDED, Operator
from oga_ray.problem.statement.probes import Probes
from oga_ray.problem.statement.reaction import values_and_slopes

# Stable states farther out than this many times the boundary values are hardly the user's aim.
BARRIER_REACH = 4
# The kinds of data whose narrow features may make an equation nonlinear, or break its symmetry.
MAY_BE_NONLINEAR = Kind.REACTION, Kind.CONVECTION, Kind.COEFFICIENT, Kind.RESIDUAL


@dataclass(frozen=True)
class Traits:
    """What kind of equation it is. The defaults are those of a fit."""

    linear: bool = True
    symmetric: bool = True
    convex: bool = True  # The solution minimises an energy.
    has_null_space: bool = False  # Any constant can be added to a solution.
    solvable: bool = False  # Nonlinear, and known to have a solution.
    # Nonlinear, and known to have a stable solution of the size of the data.
    has_barriers: bool = False
    # Nonlinear and steady, and perhaps with an unstable solution beside a stable one.
    may_be_unstable: bool = False
    trivial: bool = False  # Nonlinear, and solved by u = 0.
    has_guess: bool = False  # Nonlinear, and with a guess.
    # Nonlinear, and without its highest derivatives at the constant from which it starts.
    degenerate: bool = False
    levels: tuple[float, ...] = (0.0,)  # Values that u is likely to take, where they matter.
    # Of a system: for each unknown, a value of the size of the data.
    typical: tuple[float, ...] = ()


def classify(
    equation: Equation, data: Sequence[SearchedDatum], probes: Probes
) -> tuple[Equation, Traits]:
    """Return the traits of an equation, and the equation itself, which if it is nonlinear is now
    within its range of u.
    """
    marked = MarkedProbes.at_landmarks(
        probes, [datum for datum in data if datum.kind in MAY_BE_NONLINEAR]
    )
    terms = equation.divergence
    if terms is None or equation.lacks_weak_form:
        return _without_weak_form(equation, marked)
    terms.diffusion(probes.x)  # Checks it.
    linear = all(each.is_affine for each in equation.dependences())
    linear = linear and is_linear(
        terms.reaction_operator, marked.x, marked.x, marked.u[None], everywhere=True
    )
    if not linear:  # Then the other data matter too.
        marked = MarkedProbes.at_landmarks(
            probes, [datum for datum in data if datum.kind != Kind.DIFFUSION]
        )
    x = marked.x
    zero = torch.zeros_like(marked.u)
    source = terms.source(x)
    boundary = BoundaryData(equation, marked)
    offset, slope = values_and_slopes(terms.reaction.field, x, zero)
    if linear:
        equation = equation
        barriers = UNBOUNDED
    else:
        equation, barriers = range_of_reaction(equation, terms, x, source, boundary)

    assert equation.divergence is not None
    symmetric = not terms.convection(x).any()
    lowest = min(boundary.levels, default=0.0)
    highest = max(boundary.levels, default=0.0)
    between = lowest + (highest - lowest) * fixed_numbers(1, len(x))[0]
    slopes = equation.divergence.reaction.slope(
        x.repeat(3, 1), torch.cat([zero, marked.u, between])
    )
    monotone = not ((slopes < 0).any() or (boundary.coefficients < 0).any())
    traits = Traits(
        linear=linear,
        symmetric=symmetric,
        convex=symmetric and monotone,
        has_null_space=linear and not slope.any() and not boundary.anchors_u,
    )
    if traits.has_null_space and not symmetric:
        raise InputError(
            f"{equation.label}: boundary: "
            "with convection, no reaction and only Neumann conditions, the solution "
            "is not unique and may not exist; give one face a Dirichlet or Robin condition"
        )
    if linear:
        return equation, traits
    reach = max(map(abs, barriers))
    return equation, replace(
        traits,
        may_be_unstable=not traits.convex,
        solvable=math.isfinite(reach),
        has_barriers=reach <= BARRIER_REACH * max(map(abs, boundary.levels), default=0),
        levels=(equation.typical, lowest, highest) if boundary.levels else (equation.typical,),
        has_guess=equation.guess is not None,
        trivial=not ((offset - source).any() or any(boundary.levels) or boundary.fluxes.any()),
    )


def _without_weak_form(equation: Equation, probes: MarkedProbes) -> tuple[Equation, Traits]:
    """Classify an equation that has no weak form, and so no energy."""
    inside = [*equation.inside, *(each.operator for each in equation.integrals)]
    placed = [
        *((operator, probes.x, probes.x) for operator in inside),
        *equation.on_boundary(probes.on),
    ]
    dependences = list(equation.dependences())
    trivial = not (equation.domain.time or equation.integrals or equation.observations)
    linear = all(each.is_affine for each in dependences)
    if equation.divergence:
        equation.divergence.convection(probes.x)  # Checks it.
    has_null_space = (
        all(each.is_affine or 0 not in each.slots for each in dependences)
        and not equation.observations
    )
    for operator, x, normal in placed:
        jet = probes.jet(len(operator.terms), len(x))
        right = operator.right(x, normal)
        linear &= is_linear(operator, x, normal, jet)
        has_null_space &= not operator.tangent(x, normal, jet)[1][0].any()
        trivial &= not (operator.at(x, normal, torch.zeros_like(jet)) - right).any()
    for operator in equation.inside if linear else ():
        is_finite = operator.at(probes.x, probes.x, operator.constant_jet(probes.x)).isfinite()
        if not is_finite.all():
            x = equation.domain.box.reflected(probes.x[~is_finite])[0]
            raise InputError(
                f"{equation.label}: equation: "
                f"is NaN or infinite at ({', '.join(f'{c:.6g}' for c in x)})"
            )
    has_guess = not linear and bool(equation.guesses)
    trivial = trivial and not linear
    is_steady_nonlinear = not (linear or equation.domain.time)
    if equation.is_system:
        typical = typical_values(equation, probes)
        traits = Traits(linear, False, False, trivial=trivial, has_guess=has_guess, typical=typical)
        may_be_unstable = is_steady_nonlinear and has_falling_reaction(
            equation, probes, [(each,) for each in typical]
        )
        return equation, replace(traits, may_be_unstable=may_be_unstable)
    equation, levels = (equation, (0.0,)) if linear else range_of_operators(equation, probes)
    if equation.divergence:
        equation.divergence.diffusion(probes.x, torch.full_like(probes.u, equation.typical))
    degenerate = not (linear or has_guess or equation.domain.time) and _is_degenerate(
        equation, probes.x
    )
    traits = Traits(
        linear, False, False, has_null_space, trivial=trivial, has_guess=has_guess, levels=levels
    )
    may_be_unstable = is_steady_nonlinear and has_falling_reaction(equation, probes, [levels])
    return equation, replace(traits, degenerate=degenerate, may_be_unstable=may_be_unstable)


def _is_degenerate(equation: Equation, x: Tensor) -> bool:
    """Return whether the highest derivatives drop out of the equation linearised at its typical
    constant.
    """
    operator = equation.operator
    jet = equation.operator.constant_jet(x, equation.typical)
    slopes = operator.tangent(x, x, jet, equation.admissible)[1].nan_to_num(0.0, 0.0, 0.0)
    return not any(
        own.any() for term, own in zip(operator.terms, slopes) if term.order == equation.order
    )


def is_linear(
    operator: Operator, x: Tensor, normal: Tensor, jet: Tensor, everywhere: bool = False
) -> bool:
    """Return whether an operator's slopes are the same at u = 0 and at the `jet`, and its values
    follow them.

    Points at which it has no meaning are left out, unless it must be linear `everywhere`.
    """
    (offset, slopes), (values, there) = (
        operator.tangent(x, normal, each) for each in (torch.zeros_like(jet), jet)
    )
    is_meaningless = ~(offset.isfinite() | values.isfinite()) & (not everywhere)
    size = offset.abs() + (slopes * jet).abs().sum(0)
    follows = (values - offset - (slopes * jet).sum(0)).abs() <= 1e-11 * size
    agree = follows & ((there - slopes).abs() <= 1e-11 * slopes.abs()).all(0)
    return bool((agree | is_meaningless).all() and not is_meaningless.all())
