"""The values that u is likely to take, and the range in which it has a meaning, from a nonlinear equation's laws."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from oga_ray.derivatives import LAPLACIAN, VALUE, Derivative
from oga_ray.errors import InputError
from oga_ray.problems.conditions import FIXING
from oga_ray.problems.equation import Equation
from oga_ray.problems.fields import Field
from oga_ray.problems.laws import Operator
from oga_ray.problems.probes import Probes
from oga_ray.problems.ranges import SEARCHED_POINTS, RangeSearch
from oga_ray.problems.scope import Scope, Unknowns

SIZES = torch.logspace(-9, 9, 601, dtype=torch.float64, device="cpu")
CONSTANTS = torch.cat([-SIZES.flip(0), SIZES.new_zeros(1), SIZES])
POINTS = 16  # At which each constant is tried.


def settle(equation: Equation, probes: Probes) -> tuple[float, float, float]:
    """Set the equation's `admissible` and `typical`. Returns that, and the least and the greatest value of the data."""
    bounds, inside = equation.bounds, (equation.operator, probes.x, probes.x)
    levels = list(_balance(equation, probes)) or list(_levels(equation, probes)) or list(_root(*inside))
    lowest, highest = (min(max(pick(levels, default=0.0), bounds[0]), bounds[1]) for pick in (min, max))
    scale = max(abs(lowest), abs(highest)) or 1.0
    on_boundary = [
        (operator, *probes.on(w))
        for w, operators in equation.operators.items()
        for operator in operators
        if w.condition.residuals
    ]
    (below, above), typical = bounds, None
    for operator, x, normal in (inside, *on_boundary):
        x, normal = x[:SEARCHED_POINTS], normal[:SEARCHED_POINTS]
        # With some slope and curvature, so that a coefficient's poles show too.
        rest = [
            scale * (-0.7) ** index / max(equation.domain.box.sides) ** t.order
            for index, t in enumerate(operator.terms)
        ]
        along_u = Field(
            partial(_along_u, operator, normal, rest[1:]), operator.name, Scope(x.shape[1], unknowns=Unknowns.VALUE)
        )
        search = RangeSearch(along_u, x, torch.zeros_like(x[:, 0]), (lowest, highest), scale)
        if (start := search.start((below, above))) is None:
            raise InputError(f"{equation.label}: the {operator.name} is NaN or infinite for every u within the bounds")
        typical = start if typical is None or start != (lowest + highest) / 2 else typical
        below, above = (
            max(below, search.side(start, -1, below, False).cut),
            min(above, search.side(start, 1, above, False).cut),
        )
    assert typical is not None
    if not bounds[0] > -torch.inf:
        below = max([below, *(turn for placed in on_boundary for turn in _turn(*placed) if turn <= lowest)])
    if typical - below < 1e-3 * scale:
        typical = min(below + scale, (below + above) / 2)
    equation.admissible, equation.typical = (below, above), typical
    return typical, max(lowest, below), min(highest, above)


def _along_u(operator: Operator, normal: Tensor, rest: list[float], x: Tensor, u: Tensor) -> Tensor:
    jet = torch.cat([u[None], u.new_tensor(rest)[:, None].expand(-1, len(u))])
    return operator.at(x, normal.repeat(len(x) // len(normal), 1), jet)


def _levels(equation: Equation, probes: Probes) -> Iterator[float]:
    """Those towards which the guess and the conditions pull u."""
    if equation.guess:
        yield from map(float, equation.guess(probes.x).aminmax())
        return
    for part, operators in equation.operators.items():
        x, normal = probes.on(part)
        if part.condition.type in FIXING:
            yield from map(float, operators[0].right(x, normal).aminmax())
        elif part.condition.type in ("robin", "residual"):
            yield from (root for operator in operators for root in _root(operator, x, normal))


def _balance(equation: Equation, probes: Probes) -> Iterator[float]:
    """If no wall fixes u: the constant at which as much leaves through the walls as the inside gives."""
    domain, parts = equation.domain, [part for part in equation.boundary if part.condition.type != "periodic"]
    if equation.guess or equation.order != 2 or any(part.condition.type in FIXING for part in parts):
        return
    values, slopes = _on_constants(equation.operator, probes.x, probes.x)
    squares = [slopes[term] / domain.space for term in slopes if term.axes and term.axes == term.axes[:1] * 2]
    diffusion = -sum(squares, slopes.get(LAPLACIAN, torch.zeros_like(values)))
    total = domain.volume * (values / diffusion).mean(1)
    for part in parts:
        for operator in equation.operators[part]:
            values, slopes = _on_constants(operator, *(placed := probes.on(part)))
            total += part.area * (values / _across(slopes, placed[1])).mean(1)
    yield from _crossing(total)


def _on_constants(operator: Operator, x: Tensor, normal: Tensor) -> tuple[Tensor, dict[Derivative, Tensor]]:
    """The residual and its slopes, each with a row for each of CONSTANTS."""
    x, normal = x[:POINTS], normal[:POINTS]
    jet = x.new_zeros(len(operator.terms), len(CONSTANTS) * len(x))
    jet[0] = CONSTANTS.repeat_interleave(len(x))
    values, slopes = operator.tangent(x.repeat(len(CONSTANTS), 1), normal.repeat(len(CONSTANTS), 1), jet)
    return values.view(-1, len(x)) - operator.right(x, normal), dict(
        zip(operator.terms, slopes.view(len(jet), -1, len(x)))
    )


def _across(slopes: dict[Derivative, Tensor], normal: Tensor) -> Tensor:
    """The slope by u_n."""
    parts = (own * normal[:POINTS, term.axes[0]] for term, own in slopes.items() if term.order == 1)
    return sum(parts, torch.zeros_like(slopes[VALUE]))


def _root(operator: Operator, x: Tensor, normal: Tensor) -> Iterator[float]:
    """A constant that meets the law on average."""
    return _crossing(_on_constants(operator, x, normal)[0].mean(1))


def _crossing(values: Tensor) -> Iterator[float]:
    """The least positive zero of this function of CONSTANTS, or else the nearest to 0, if it has one."""
    rises = values.diff()
    # At a pole the sign changes too, but against the trend.
    crosses = (values[:-1] * values[1:] <= 0) & (rises * rises.roll(-1) > 0)
    if len(roots := (CONSTANTS[:-1] - values[:-1] * CONSTANTS.diff() / rises)[crosses]):
        yield float(roots[roots >= 0].min() if (roots >= 0).any() else roots.max())


def _turn(operator: Operator, x: Tensor, normal: Tensor) -> Iterator[float]:
    """Where a condition like radiation turns round: below, it would allow a second solution that has no meaning."""
    slopes = _on_constants(operator, x, normal)[1]
    signs = (slopes[VALUE] * _across(slopes, normal)).mean(1).sign()
    if signs[0] < 0 < signs[-1] and (signs.diff() >= 0).all():
        yield float(CONSTANTS[signs >= 0][0])
