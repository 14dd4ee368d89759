"""Equations that no setting can solve. They are refused when they are stated, with the cause."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.geometry.components import Components
from oga_ray.problem.geometry.domain import PROBES, scattered_over
from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.materials import MAX_CELL_SPACE, Materials
from oga_ray.problem.inspection.data.tracing import Trace, plain_points
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.inspection.systems import check_levels
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator
from oga_ray.problem.statement.probes import Probes

# Wave numbers across the box, at which the highest derivatives outweigh all others.
SHORT_WAVES = (
    1e5,
    1e6,
)
MOST_DIRECTIONS = 8  # The most axes along which waves are tried, besides two diagonals.
BACKWARDS = (
    "it runs backwards in time, or is elliptic in it, "
    "so short waves grow without bound and it is ill posed"
)
BACKWARDS_REMEDY = "check the sign of the highest derivatives"


def check_posed(
    equation: Equation, data: Sequence[SearchedDatum], probes: Probes, is_linear: bool
) -> None:
    """Raise an InputError if the equation runs backwards in time, lacks a derivative, or leaves a
    level of u free.
    """
    domain = equation.domain
    if equation.beyond_ridges and domain.space > MAX_CELL_SPACE:
        limit = f"{equation.beyond_ridges} may have {MAX_CELL_SPACE} axes of space at most"
        raise CombinationError(f"{equation.label}: domain: {limit}, and there are {domain.space}")
    if equation.lacks_weak_form:
        _check_diffusion(equation, data, probes)
    if equation.is_system:
        check_levels(equation, MarkedProbes.at_landmarks(probes, data))
    if domain.time and domain.space and is_linear and not equation.orders.fields:
        x = probes.x[:BOUNDARY_PROBES]
        slopes = [
            each.tangent(x, x, each.constant_jet(x))[1].nan_to_num(0.0, 0.0, 0.0)
            for each in equation.inside
        ]
        if equation.is_system:
            is_backward = _system_runs_backwards(equation, slopes)
        else:
            is_backward = runs_backwards(equation, *slopes)
        if is_backward.any():
            place = domain.box.place(tuple(domain.box.to_unit(x[is_backward])[:, 0].tolist()))
            if domain.box.is_backward:
                start = "give `initial` in place of `final`"
            else:
                start = "give `final` for `initial`"
            raise CombinationError(
                f"{equation.label}: equation: at {place} {BACKWARDS}: "
                f"{BACKWARDS_REMEDY}, or {start}"
            )
    if domain.holes and not (domain.time or equation.beyond_ridges):
        _check_components(equation, data, probes)


def runs_backwards(equation: Equation, slopes: Tensor) -> Tensor:
    """Apply Hadamard's test at each point: return whether short waves grow without bound in |k|."""
    return _is_unbounded(equation, partial(growth_rates, equation.operator, slopes.numpy()), 1e-9)


def _system_runs_backwards(equation: Equation, slopes: list[Tensor]) -> Tensor:
    """Apply Hadamard's test to a system of first order in time, where it can be solved for the
    rates.
    """
    count = len(equation.names)
    space = equation.domain.space

    def rates(k: np.ndarray) -> np.ndarray:
        a = np.zeros((3, slopes[0].shape[1], count, count), complex)
        for row, operator in enumerate(equation.inside):
            for term, own in zip(operator.terms, slopes[row].numpy()):
                a[min(2, term.axes.count(space)), :, row, term.unknown] += _symbol(term, k) * own
        found = np.zeros(a.shape[1], complex)
        is_regular = (np.linalg.det(a[1]) != 0) & ~a[2].any((1, 2))
        roots = np.linalg.eigvals(-np.linalg.solve(a[1, is_regular], a[0, is_regular]))
        found[is_regular] = roots.real.max(1, initial=0.0) + 1j * np.abs(roots).max(1, initial=0.0)
        return found

    return _is_unbounded(equation, rates, 1e-4)  # Multiple eigenvalues have few digits.


def _is_unbounded(
    equation: Equation, rates: Callable[[np.ndarray], np.ndarray], rounding: float
) -> Tensor:
    """Return where the growth `rates` of waves keep rising with their wave number."""
    space = equation.domain.space
    sides = np.array(equation.domain.box.sides[:-1])
    found = []
    directions = [*np.eye(space)[:MOST_DIRECTIONS], np.ones(space), (-1.0) ** np.arange(space)]
    for direction in np.unique(directions, axis=0):
        short, shorter = (rates(number * direction / sides) for number in SHORT_WAVES)
        found.append(
            (shorter.real > 2 * np.abs(short.real)) & (shorter.real > rounding * np.abs(shorter))
        )
    return torch.from_numpy(np.any(found, axis=0))


def _symbol(term: Derivative, k: np.ndarray) -> complex:
    """Return what a term's derivatives in space make of exp(ik·x), over that function."""
    return complex(
        math.prod(1j * k[axis] for axis in term.axes if axis < len(k)) * (-k @ k) ** term.laplacians
    )


def growth_rates(operator: Operator, slopes: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return at each point the s of largest real part for which exp(st + ik·x) solves the operator,
    or else 0.
    """
    # The dispersion relation is a₀ + a₁ s + a₂ s² = 0.
    a = np.zeros((3, slopes.shape[1]), complex)
    for term, own in zip(operator.terms, slopes):
        a[min(2, term.axes.count(operator.space))] += _symbol(term, k) * own
    with np.errstate(all="ignore"):
        if not a[2].any():
            return np.nan_to_num(-a[0] / a[1], posinf=0, neginf=0)
        root = np.sqrt(a[1] ** 2 - 4 * a[2] * a[0])
        q = -(a[1] + np.where((a[1].conj() * root).real < 0, -root, root)) / 2
        one = a[0] / q
        other = q / a[2]
        return np.nan_to_num(
            np.where(np.isfinite(other) & (other.real > one.real), other, one), posinf=0, neginf=0
        )


def _check_diffusion(equation: Equation, data: Sequence[SearchedDatum], probes: Probes) -> None:
    """Refuse a diffusion without a gradient in an equation that has no weak form."""
    only = (
        "only the weak form does without its gradient, "
        f"and there is none for {equation.lacks_weak_form}"
    )
    if equation.divergence and not equation.divergence.diffusion.is_differentiable(probes.x):
        raise CombinationError(
            f"{equation.label}: equation.diffusion: must be written in torch operations: {only}"
        )
    is_layered = equation.domain.space <= MAX_CELL_SPACE and Materials.of(data, equation.domain)
    for datum in data:
        if datum.kind == Kind.DIFFUSION and (point := _jump_in_space(datum)) and not is_layered:
            raise CombinationError(
                f"{equation.label}: equation.diffusion: jumps at {datum.box.place(point)}: {only}; "
                "state its materials as `regions`, give it a smooth transition, "
                f"or jumps on fixed planes along the axes, in up to {MAX_CELL_SPACE}D"
            )


def _jump_in_space(datum: SearchedDatum) -> tuple[float, ...] | None:
    """Return a point of the unit box at which the datum jumps along an axis of space, if there is
    one.
    """
    for axis in (axis for axis in datum.axes if axis < datum.domain.space):
        trace = Trace(datum, axis, np.concatenate([plain_points(datum), datum.landmarks]))
        for point, crossings in zip(trace.through, trace.crossings):
            if len(crossings):
                return tuple(np.where(np.arange(len(point)) == axis, crossings[0], point))
    return None


def _check_components(equation: Equation, data: Sequence[SearchedDatum], probes: Probes) -> None:
    """Refuse a domain with a connected component in which no term and no condition fixes the level
    of u.
    """
    domain = equation.domain
    parts = equation.boundary
    pieces = Components(
        domain,
        [part.face.axis for part in parts if part.face and part.condition.type == "periodic"],
    )
    inside = MarkedProbes.at_landmarks(probes, data).x
    borders = []
    for part in (part for part in parts if part.condition.type != "periodic"):
        own = scattered_over(part.surface.window, PROBES)
        own = own[:, part.holds(own)]
        unit, normal = part.surface.at(
            own if part.found is None else torch.cat([own, part.found], dim=1)
        )
        x, within = (domain.box.from_unit(each) for each in (unit, unit - 1e-9 * normal.T))
        borders.append((equation.operators[part], x, normal, within))
    places = torch.cat([inside, *(within for *_, within in borders)])
    numbers = pieces.of(places)
    free = set(numbers.tolist()) - {0}
    if len(free) < 2:
        return
    for operators, x, normal, within in [([equation.operator], inside, inside, inside), *borders]:
        for operator in operators:
            # An operator fixes the level where it has a slope by u. It is tried at a value that is
            # nothing special.
            jet = x.new_full((len(operator.terms), len(x)), 1.37 * equation.typical or 0.37)
            free -= set(pieces.of(within[operator.tangent(x, normal, jet)[1][0] != 0]).tolist())
    if free:
        place = domain.box.place(
            tuple(domain.box.to_unit(places[numbers == min(free)])[:, 0].tolist())
        )
        raise CombinationError(
            f"{equation.label}: boundary: "
            f"the cut-outs separate the piece around {place} from the rest, and nothing "
            "fixes the level of u in it, so there is no solution or no unique one: "
            "give it a Dirichlet or Robin "
            "condition, or cut it out too"
        )
