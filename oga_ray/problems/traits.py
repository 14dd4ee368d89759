"""What kind of equation it is. Linearity is read from the expressions, and the rest from values at fixed points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problems.divergence import Divergence
from oga_ray.problems.domain import fixed_numbers
from oga_ray.problems.equation import Equation
from oga_ray.problems.laws import UNBOUNDED, Operator
from oga_ray.problems.levels import settle
from oga_ray.problems.probes import Probes
from oga_ray.problems.ranges import SEARCHED_POINTS, RangeSearch
from oga_ray.problems.reaction import Reaction, distant_balance, values_and_slopes

BARRIER_REACH = 4  # Stable states farther out than this many times the boundary values are hardly the user's aim.


@dataclass(frozen=True)
class Traits:
    linear: bool = True
    symmetric: bool = True
    convex: bool = True  # The solution minimises an energy.
    has_null_space: bool = False  # Any constant can be added to a solution.
    solvable: bool = False  # Nonlinear, and known to have a solution.
    has_barriers: bool = False  # Nonlinear, and known to have a stable solution of the size of the data.
    trivial: bool = False  # Nonlinear, and solved by u = 0.
    has_guess: bool = False  # Nonlinear, and with a guess.
    degenerate: bool = False  # Nonlinear, and without its highest derivatives at the constant from which it starts.
    levels: tuple[float, ...] = (0.0,)  # Values that u is likely to take, where they matter.


def traits_of(equation: Equation, probes: Probes) -> Traits:
    """Also gives a nonlinear equation the range of its u."""
    coefficients = (
        datum for datum in equation.data() if datum.name.startswith(("reaction", "convection", "coeff", "residual"))
    )
    marked = probes.with_landmarks(coefficients)
    if equation.lacks_weak_form:
        return _of_operators(equation, marked)
    terms = equation.divergence
    assert terms is not None
    terms.diffusion(probes.x)
    linear = all(each.is_affine for each in equation.dependences()) and _is_affine(terms.reaction, marked)
    if not linear:  # Then the other data matter too.
        marked = probes.with_landmarks(datum for datum in equation.data() if datum.name != "diffusion")
    x, zero = marked.x, torch.zeros_like(marked.u)
    source, boundary = terms.source(x), _BoundaryData(equation, marked)
    offset, slope = values_and_slopes(terms.reaction.field, x, zero)
    barriers = UNBOUNDED if linear else _confine(equation, terms, x, source, boundary)

    symmetric = not terms.convection(x).any()
    lowest, highest = min(boundary.levels, default=0.0), max(boundary.levels, default=0.0)
    between = lowest + (highest - lowest) * fixed_numbers(1, len(x))[0]
    slopes = terms.reaction.slope(x.repeat(3, 1), torch.cat([zero, marked.u, between]))
    monotone = not ((slopes < 0).any() or (boundary.coefficients < 0).any())
    traits = Traits(linear, symmetric, symmetric and monotone, linear and not slope.any() and not boundary.anchors_u)
    if traits.has_null_space and not symmetric:
        raise InputError(
            f"{equation.label}: boundary: with convection, no reaction and only Neumann conditions, the solution "
            "is not unique and may not exist; give one face a Dirichlet or Robin condition"
        )
    if linear:
        return traits
    reach = max(map(abs, barriers))
    return replace(
        traits,
        solvable=math.isfinite(reach),
        has_barriers=reach <= BARRIER_REACH * max(map(abs, boundary.levels), default=0),
        levels=(equation.typical, lowest, highest) if boundary.levels else (equation.typical,),
        has_guess=equation.guess is not None,
        trivial=not ((offset - source).any() or any(boundary.levels) or boundary.fluxes.any()),
    )


def _of_operators(equation: Equation, probes: Probes) -> Traits:
    """Of an equation that has no weak form, and so no energy."""
    placed = [(equation.operator, probes.x, probes.x)]
    for part, operators in equation.operators.items():
        placed += [(operator, *probes.on(part)) for operator in operators if part.condition.type != "periodic"]
    dependences, trivial = list(equation.dependences()), not equation.domain.time
    linear = all(each.is_affine for each in dependences)
    if equation.divergence:
        equation.divergence.convection(probes.x)  # Checks it.
    has_null_space = all(each.is_affine or 0 not in each.slots for each in dependences)
    for operator, x, normal in placed:
        jet, right = probes.jet(len(operator.terms), len(x)), operator.right(x, normal)
        linear &= is_linear(operator, x, normal, jet)
        has_null_space &= not operator.tangent(x, normal, jet)[1][0].any()
        trivial &= not (operator.at(x, normal, torch.zeros_like(jet)) - right).any()
    levels = (0.0,) if linear else settle(equation, probes)
    if equation.divergence:
        equation.divergence.diffusion(probes.x, torch.full_like(probes.u, equation.typical))
    level = torch.zeros(len(equation.operator.terms), len(probes.x), dtype=torch.float64, device="cpu")
    if linear and not (is_finite := equation.operator.at(probes.x, probes.x, level).isfinite()).all():
        x = probes.x[~is_finite][0]
        raise InputError(f"{equation.label}: equation: is NaN or infinite at ({', '.join(f'{c:.6g}' for c in x)})")
    has_guess = not linear and equation.guess is not None
    degenerate = not (linear or has_guess or equation.domain.time) and _is_degenerate(equation, probes.x)
    trivial &= not linear
    return Traits(
        linear, False, False, has_null_space, trivial=trivial, has_guess=has_guess, degenerate=degenerate, levels=levels
    )


def _is_degenerate(equation: Equation, x: Tensor) -> bool:
    """Whether the highest derivatives drop out of the equation linearised at its typical constant."""
    operator, jet = equation.operator, x.new_zeros(len(equation.operator.terms), len(x))
    jet[0] = equation.typical
    slopes = operator.tangent(x, x, jet, equation.admissible)[1].nan_to_num(0.0, 0.0, 0.0)
    return not any(own.any() for term, own in zip(operator.terms, slopes) if term.order == equation.order)


def is_linear(operator: Operator, x: Tensor, normal: Tensor, jet: Tensor) -> bool:
    """Its slopes are the same at u = 0 and at the `jet`, and its values follow them."""
    (offset, slopes), (values, there) = (operator.tangent(x, normal, each) for each in (torch.zeros_like(jet), jet))
    is_meaningless = ~(offset.isfinite() | values.isfinite())
    size = offset.abs() + (slopes * jet).abs().sum(0)
    follows = (values - offset - (slopes * jet).sum(0)).abs() <= 1e-11 * size
    agree = follows & ((there - slopes).abs() <= 1e-11 * slopes.abs()).all(0)
    return bool((agree | is_meaningless).all() and not is_meaningless.all())


def _is_affine(reaction: Reaction, probes: Probes) -> bool:
    offset, slope = values_and_slopes(reaction.field, probes.x, torch.zeros_like(probes.u))
    error = (reaction(probes.x, probes.u) - offset - slope * probes.u).abs()
    return bool(((error <= 1e-12 * (offset.abs() + (slope * probes.u).abs())) & error.isfinite()).all())


class _BoundaryData:
    """What the conditions say about u."""

    def __init__(self, equation: Equation, probes: Probes) -> None:
        self.levels: list[float] = []  # The extremes of the values towards which they pull it.
        fluxes, coefficients = [probes.u[:0]], [probes.u[:0]]
        for part in equation.boundary:
            (x, normal), condition = probes.on(part), part.condition
            values = equation.boundary_value(part, x, normal)
            pull = torch.full_like(values, condition.type == "dirichlet")
            if condition.coefficient:
                coefficients.append(pull := condition.coefficient(x))
            fluxes.append(values[pull <= 0])
            if len(levels := (values / pull)[pull > 0]):
                self.levels += [float(levels.min()), float(levels.max())]
        self.fluxes, self.coefficients = torch.cat(fluxes), torch.cat(coefficients)
        self.anchors_u = bool(self.levels) or bool(self.coefficients.any())


def _confine(
    equation: Equation, terms: Divergence, x: Tensor, source: Tensor, boundary: _BoundaryData
) -> tuple[float, float]:
    """Set the reaction's range. Returns two constants between which a solution lies, infinite if none is known."""
    field, bounds, box = terms.reaction.field, equation.bounds, equation.domain.box
    levels = boundary.levels + ([float(end) for end in equation.guess(x).aminmax()] if equation.guess else [])
    some = torch.cat([torch.arange(SEARCHED_POINTS, device="cpu"), source.argmin()[None], source.argmax()[None]])
    levels = levels or list(distant_balance(field, x[some], source[some]))
    lowest, highest = (min(max(pick(levels, default=0.0), bounds[0]), bounds[1]) for pick in (min, max))
    response = (
        float(source.detach().abs().mean() / terms.diffusion(x).detach().mean()) * min(box.sides) ** 2 / 8
    )  # Of diffusion alone.
    search = RangeSearch(
        field, x[some], source[some], (lowest, highest), max(abs(lowest), abs(highest)) or response or 1.0
    )
    if (start := search.start(bounds)) is None:
        raise InputError(
            f"{field.label}: is NaN or infinite for every u" + " within the bounds" * (bounds != UNBOUNDED)
        )
    below, above = (
        search.side(start, sign, bound, not ((sign * boundary.fluxes > 0).any() or (boundary.coefficients < 0).any()))
        for sign, bound in zip((-1, 1), bounds)
    )
    equation.admissible, equation.typical = (below.end(above), above.end(below)), start
    terms.reaction = Reaction(field, *equation.admissible, start)
    field.require(
        terms.reaction(x, torch.full_like(source, start)).isfinite(), x, f"is NaN or infinite for u = {start:g}"
    )
    return below.barrier, above.barrier
