"""The lengths that an equation's coefficients give to its solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative, places_of
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator
from oga_ray.problem.statement.statement import Statement

STEP = 1e-5  # The step of a finite difference in the unit box.


@dataclass(frozen=True)
class Scales:
    """Lengths and a time in the user's units. Each is infinite where its term is absent."""

    outflow: tuple[float, ...]  # Along each axis: diffusion over convection.
    decay: float  # The width of a layer in which a rising reaction balances diffusion.
    wave: float  # A wavelength over 2π, where the reaction falls.
    settling: float = math.inf  # The time in which diffusion crosses the box's longest side.


def _slopes(equation: Equation, x: Tensor, u: float) -> dict[Derivative, Tensor]:
    operator = equation.operator
    slopes = operator.tangent(x, x, operator.constant_jet(x, u), equation.admissible)[1]
    return dict(zip(operator.terms, slopes.nan_to_num(0.0)))


def local_terms(equation: Equation, x: Tensor, u: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the diffusion, the convection (space, m) and the reaction's slope of the equation
    linearised at a constant.

    A residual is given the sign that makes its diffusion positive. Without second derivatives, that
    is 0.
    """
    level = x.new_full((len(x),), u)
    space = equation.domain.space
    if terms := equation.divergence:
        diffusion = terms.diffusion(x, torch.full_like(level, equation.typical))
        return diffusion, terms.convection(x), terms.reaction.slope(x, level).detach()
    slopes = _slopes(equation, x, u)
    zero = torch.zeros_like(level)
    second = sum(
        (slopes.get(Derivative((j, j)), zero) / space for j in range(space)),
        slopes.get(LAPLACIAN, zero),
    )
    sign = -second.sign() * (equation.order == 2)
    first = torch.stack([slopes.get(Derivative((axis,)), zero) for axis in range(space)])
    return -sign * second, sign * first, sign * slopes[VALUE]


def scales_of(problem: Statement, levels: tuple[float, ...]) -> Scales:
    """Return the least scales of the equation, when it is linearised at each of these constant
    `levels` of u.

    For a system, `levels` has one for each unknown, and only the time is found.
    """
    equation = problem.require_equation()
    x = problem.domain.probes()
    if not problem.domain.space:
        return Scales((math.inf,), math.inf, math.inf)
    if equation.is_system:
        return Scales((math.inf,) * problem.box.dim, math.inf, math.inf, _settling(problem, levels))
    states = [local_terms(equation, x, u) for u in dict.fromkeys(levels)]

    def least(strengths: Tensor, diffusion: Tensor) -> float:
        """Return the least length, by a quantile, as the diffusion may vanish at the boundary."""
        strength = float(
            np.quantile((strengths / diffusion).detach().nan_to_num(0.0, 0.0, 0.0).numpy(), 0.9)
        )
        return 1 / strength if strength > 0 else math.inf

    outflow = [
        min(least(b[axis].abs(), a) for a, b, _ in states) for axis in range(problem.domain.space)
    ]
    decay, wave = (min(least(sign * c, a) for a, _, c in states) ** 0.5 for sign in (1, -1))
    if not problem.domain.time:
        return Scales(tuple(outflow), decay, wave)
    slopes = _slopes(equation, x, equation.typical)
    rate = slopes.get(Derivative((len(outflow),)))
    has_inertia = Derivative((len(outflow),) * 2) in slopes
    crossing = math.inf if rate is None or has_inertia else least(states[0][0], rate.abs())
    # In time, a falling reaction makes u grow, and a front is as wide as those waves would be.
    return Scales(
        (*outflow, math.inf),
        min(decay, wave),
        math.inf,
        crossing * max(problem.box.sides[:-1]) ** 2,
    )


def _settling(problem: Statement, levels: tuple[float, ...]) -> float:
    """Return the time in which the unknown that diffuses most slowly crosses the box."""
    equation = problem.require_equation()
    x = problem.domain.probes()
    space = problem.domain.space
    times = []
    for unknown, index in enumerate(equation.orders.own):
        operator = equation.inside[index]
        slopes = (
            operator.tangent(x, x, operator.level_jet(x, levels))[1]
            .nan_to_num(0.0)
            .abs()
            .median(1)
            .values
        )
        own = {
            term: float(slopes[place]) for term, place in places_of(operator.terms, unknown).items()
        }
        diffusion = (
            own.get(LAPLACIAN, 0.0)
            + sum(own.get(Derivative((j, j)), 0.0) for j in range(space)) / space
        )
        if equation.orders.time[unknown] == 1 and diffusion:
            times.append(own[Derivative((space,))] / diffusion * max(problem.box.sides[:-1]) ** 2)
    return max(times, default=0.0) or math.inf


def wave_number_of(problem: Statement, wave: float) -> float:
    """Return the wave number in the unit box: that of the equation's `wave`, or the mean one of its
    data.
    """
    box = problem.box
    random = np.random.RandomState(2)
    own = max(box.sides) / wave
    unit = random.uniform(0.01, 0.99, (box.dim, 2048))
    if not problem.domain.is_box:
        unit = box.to_unit(problem.domain.probes()).numpy()
    moved = unit + STEP * random.choice([-1, 1], unit.shape)
    for datum in _waving(problem):
        here, there = (
            datum(box.from_unit(torch.from_numpy(points))).detach().numpy()
            for points in (unit, moved)
        )
        is_finite = np.isfinite(here + there)
        if not is_finite.any():
            continue
        here = here[is_finite]
        there = there[is_finite]
        # Medians, which a peak or a jump does not move. For a wave their ratio is about that of the
        # mean squares.
        rise, height = (
            float(np.median(np.abs(v))) for v in ((there - here) / STEP, here - np.median(here))
        )
        own = max(own, rise / height if height > 1e-12 * np.abs(here).max() else 0.0)
    return own


def _waving(problem: Statement) -> list[Callable[[Tensor], Tensor]]:
    """Return the data whose waves the solution may have: the target, or the source
    and the start.
    """
    equation = problem.equation
    if equation is None:
        return [problem.target.unchecked] if problem.target else []

    def right(operator: Operator, x: Tensor) -> Tensor:
        if operator.given or not operator.exact:
            return operator.given.unchecked(x) if operator.given else x.new_zeros(len(x))
        return operator.manufactured([each.unchecked for each in operator.exact], x, x)

    def source(x: Tensor) -> Tensor:
        if problem.elliptic:
            return right(equation.operator, x)
        jet = equation.operator.constant_jet(x, equation.typical)
        return equation.operator.at(x, x, jet) - right(equation.operator, x)

    def at_the_start(operator: Operator, x: Tensor) -> Tensor:
        return right(
            operator,
            torch.cat([x[:, :-1], torch.full_like(x[:, -1:], problem.box.lower[-1])], dim=1),
        )

    starts = (operators[0] for part, operators in equation.operators.items() if part.is_initial)
    return [source, *(partial(at_the_start, operator) for operator in starts)]
