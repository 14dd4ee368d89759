"""The values that the u of a nonlinear equation is likely to take, and the range in which it has a
meaning.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.inspection.range_search import SEARCHED_POINTS, RangeSearch
from oga_ray.problem.statement.conditions import FIXING
from oga_ray.problem.statement.divergence import Divergence
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import UNBOUNDED, Operator
from oga_ray.problem.statement.reaction import Reaction, distant_balance

# The sizes of the constants that are tried.
SIZES = torch.logspace(-9, 9, 601, dtype=torch.float64, device="cpu")
# Values of u, among which roots are sought.
CONSTANTS = torch.cat([-SIZES.flip(0), SIZES.new_zeros(1), SIZES])
POINTS = 16  # The number of points at which each constant is tried.


class BoundaryData:
    """What Dirichlet, Neumann and Robin conditions say about u."""

    def __init__(self, equation: Equation, probes: MarkedProbes) -> None:
        self.levels: list[float] = []  # The extremes of the values towards which they pull it.
        fluxes = [probes.u[:0]]
        coefficients = [probes.u[:0]]
        for part in equation.boundary:
            x, normal = probes.on(part)
            condition = part.condition
            values = equation.boundary_value(part, x, normal)
            pull = torch.full_like(values, condition.type == "dirichlet")
            if condition.coefficient:
                pull = condition.coefficient(x)
                coefficients.append(pull)
            fluxes.append(values[pull <= 0])
            levels = (values / pull)[pull > 0]
            if len(levels):
                self.levels += [float(levels.min()), float(levels.max())]
        self.fluxes = torch.cat(fluxes)
        self.coefficients = torch.cat(coefficients)
        # Whether they fix its level.
        self.anchors_u = bool(self.levels) or bool(self.coefficients.any())


def range_of_reaction(
    equation: Equation, terms: Divergence, x: Tensor, source: Tensor, boundary: BoundaryData
) -> tuple[Equation, tuple[float, float]]:
    """Return an elliptic equation within its range, and two constants between which a solution
    lies.

    Those are infinite if they are not known.
    """
    field = terms.reaction.field
    bounds = equation.bounds
    box = equation.domain.box
    levels = boundary.levels + (
        [float(end) for end in equation.guess(x).aminmax()] if equation.guess else []
    )
    some = torch.cat(
        [torch.arange(SEARCHED_POINTS, device="cpu"), source.argmin()[None], source.argmax()[None]]
    )
    levels = levels or list(distant_balance(field, x[some], source[some]))
    lowest, highest = _extremes(levels, bounds)
    mean_source = source.detach().abs().mean()
    mean_diffusion = terms.diffusion(x).detach().mean()
    response = float(mean_source / mean_diffusion) * min(box.sides) ** 2 / 8  # Of diffusion alone.
    scale = max(abs(lowest), abs(highest)) or response or 1.0
    search = RangeSearch(field, x[some], source[some], (lowest, highest), scale)
    start = search.start(bounds)
    if start is None:
        within = " within the bounds" if bounds != UNBOUNDED else ""
        raise InputError(f"{field.label}: is NaN or infinite for every u{within}")
    # A constant is a sub- or supersolution only if no flux and no negative Robin coefficient drives
    # u past it.
    below, above = (
        search.side(
            start,
            sign,
            bound,
            not ((sign * boundary.fluxes > 0).any() or (boundary.coefficients < 0).any()),
        )
        for sign, bound in zip((-1, 1), bounds)
    )
    admissible = below.end(above), above.end(below)
    values = Reaction(field, *admissible, start)(x, torch.full_like(source, start))
    field.require(values.isfinite(), x, f"is NaN or infinite for u = {start:g}")
    return equation.within(admissible, start), (below.barrier, above.barrier)


def range_of_operators(
    equation: Equation, probes: MarkedProbes
) -> tuple[Equation, tuple[float, ...]]:
    """Return an equation without a weak form within its range, and three levels of u.

    Those are a typical value, and the least and the greatest of the data.
    """
    bounds = equation.bounds
    inside = (equation.operator, probes.x, probes.x)
    levels = (
        list(_balance(equation, probes)) or list(_levels(equation, probes)) or list(_root(*inside))
    )
    lowest, highest = _extremes(levels, bounds)
    scale = max(abs(lowest), abs(highest)) or 1.0
    on_boundary = equation.on_boundary(probes.on, only_residuals=True)
    below, above = bounds
    typical = None
    for operator, x, normal in (inside, *on_boundary):
        x = x[:SEARCHED_POINTS]
        normal = normal[:SEARCHED_POINTS]
        # With some slope and curvature, so that a coefficient's poles show too.
        longest = max(equation.domain.box.sides)
        rest = [
            scale * (-0.7) ** index / longest**term.order
            for index, term in enumerate(operator.terms)
        ]
        scope = Scope(x.shape[1], unknowns=Unknowns.VALUE)
        along_u = Field(partial(_along_u, operator, normal, rest[1:]), operator.name, scope)
        search = RangeSearch(along_u, x, torch.zeros_like(x[:, 0]), (lowest, highest), scale)
        start = search.start((below, above))
        if start is None:
            raise InputError(
                f"{equation.label}: "
                f"the {operator.name} is NaN or infinite for every u within the bounds"
            )
        if typical is None or start != (lowest + highest) / 2:
            typical = start
        below = max(below, search.side(start, -1, below, False).cut)
        above = min(above, search.side(start, 1, above, False).cut)
    assert typical is not None
    if not bounds[0] > -torch.inf:
        below = max(
            [below, *(turn for placed in on_boundary for turn in _turn(*placed) if turn <= lowest)]
        )
    if typical - below < 1e-3 * scale:
        typical = min(below + scale, (below + above) / 2)
    return equation.within((below, above), typical), (
        typical,
        max(lowest, below),
        min(highest, above),
    )


def _extremes(levels: list[float], bounds: tuple[float, float]) -> list[float]:
    """Return the least and the greatest level, each moved into the bounds. 0 stands in if there is
    none.
    """
    return [min(max(pick(levels, default=0.0), bounds[0]), bounds[1]) for pick in (min, max)]


def _along_u(operator: Operator, normal: Tensor, rest: list[float], x: Tensor, u: Tensor) -> Tensor:
    """Evaluate an operator as a function of u alone, with the derivatives held at the values
    `rest`.
    """
    jet = torch.cat([u[None], u.new_tensor(rest)[:, None].expand(-1, len(u))])
    return operator.at(x, normal.repeat(len(x) // len(normal), 1), jet)


def _levels(equation: Equation, probes: MarkedProbes) -> Iterator[float]:
    """Yield the values towards which the guess and the conditions pull u."""
    if equation.guess:
        yield from map(float, equation.guess(probes.x).aminmax())
        return
    for values in equation.observed_unknowns.values():
        yield from np.quantile(values, [0.02, 0.98]).tolist()
    for part, operators in equation.operators.items():
        x, normal = probes.on(part)
        if part.condition.type in FIXING:
            yield from map(float, operators[0].right(x, normal).aminmax())
        elif part.condition.type in ("robin", "residual"):
            yield from (root for operator in operators for root in _root(operator, x, normal))


def _balance(equation: Equation, probes: MarkedProbes) -> Iterator[float]:
    """Yield the constant at which as much leaves through the boundary as the inside gives.

    There is none if a condition fixes u.
    """
    domain = equation.domain
    parts = [part for part in equation.boundary if part.condition.type != "periodic"]
    if (
        equation.guess
        or equation.order != 2
        or equation.beyond_ridges
        or any(part.condition.type in FIXING for part in parts)
    ):
        return
    values, slopes = _on_constants(equation.operator, probes.x, probes.x)
    squares = [
        slopes[term] / domain.space
        for term in slopes
        if term.axes and term.axes == term.axes[:1] * 2
    ]
    diffusion = -sum(squares, slopes.get(LAPLACIAN, torch.zeros_like(values)))
    total = domain.volume * (values / diffusion).mean(1)
    for part in parts:
        for operator in equation.operators[part]:
            placed = probes.on(part)
            values, slopes = _on_constants(operator, *placed)
            total += part.area * (values / _across(slopes, placed[1])).mean(1)
    yield from _crossing(total)


def _on_constants(
    operator: Operator, x: Tensor, normal: Tensor
) -> tuple[Tensor, dict[Derivative, Tensor]]:
    """Return the residual and its slopes, each with a row for each of CONSTANTS."""
    x = x[:POINTS]
    normal = normal[:POINTS]
    repeated = x.repeat(len(CONSTANTS), 1)
    jet = operator.constant_jet(repeated, CONSTANTS.repeat_interleave(len(x)))
    values, slopes = operator.tangent(repeated, normal.repeat(len(CONSTANTS), 1), jet)
    by_term = dict(zip(operator.terms, slopes.view(len(jet), -1, len(x))))
    return values.view(-1, len(x)) - operator.right(x, normal), by_term


def _across(slopes: dict[Derivative, Tensor], normal: Tensor) -> Tensor:
    """Return an operator's slope by u_n, from its slopes by the first derivatives."""
    parts = (own * normal[:POINTS, term.axes[0]] for term, own in slopes.items() if term.order == 1)
    return sum(parts, torch.zeros_like(slopes[VALUE]))


def _root(operator: Operator, x: Tensor, normal: Tensor) -> Iterator[float]:
    """Return a constant that meets an operator's equation on average, if there is one."""
    return _crossing(_on_constants(operator, x, normal)[0].mean(1))


def _crossing(values: Tensor) -> Iterator[float]:
    """Yield the least positive zero of this function of CONSTANTS, or else the nearest to 0, if it
    has one.
    """
    rises = values.diff()
    # At a pole the sign changes too, but against the trend.
    crosses = (values[:-1] * values[1:] <= 0) & (rises * rises.roll(-1) > 0)
    roots = (CONSTANTS[:-1] - values[:-1] * CONSTANTS.diff() / rises)[crosses]
    if len(roots):
        yield float(roots[roots >= 0].min() if (roots >= 0).any() else roots.max())


def _turn(operator: Operator, x: Tensor, normal: Tensor) -> Iterator[float]:
    """Yield the u at which a condition like radiation turns round.

    Below, it would allow a second, meaningless solution.
    """
    slopes = _on_constants(operator, x, normal)[1]
    signs = (slopes[VALUE] * _across(slopes, normal)).mean(1).sign()
    if signs[0] < 0 < signs[-1] and (signs.diff() >= 0).all():
        yield float(CONSTANTS[signs >= 0][0])
