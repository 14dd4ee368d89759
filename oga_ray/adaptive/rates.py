"""How fast an equation lets errors grow or decay. Rates are per length of the problem's span of time."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from oga_ray.adaptive.growth import Growth
from oga_ray.adaptive.resolution import Slopes
from oga_ray.derivatives import LAPLACIAN, VALUE, Derivative
from oga_ray.problems.equation import Equation

EIGENPROBLEMS = 200  # The points at which those of a system are solved.


@dataclass(frozen=True)
class Rates:
    growth: float = 0.0  # Of a disturbance, by the reaction, where that is fastest.
    damping: float = 0.0  # Of the latest error, by diffusion.

    @classmethod
    def of(cls, growth: Growth) -> "Rates":
        """At the values of the latest network, but without its derivatives: a steep front amplifies nothing."""
        equation = growth.window.problem.equation
        if equation is None or not any(equation.orders.time):
            return cls()
        span, slopes = growth.window.problem.box.sides[-1], _slopes(growth, equation)
        roots = _roots(slopes, equation)
        return cls(max(0.0, float(roots.real.max())) * span, float(np.nan_to_num(_damping(growth, slopes) * span)))


def _slopes(growth: Growth, equation: Equation) -> list[Slopes]:
    """Of each equation, on constants."""
    blocks, found = growth.survey.rows.blocks, []
    sites, x = blocks[0].sides[0].sites, blocks[0].sides[0].x
    if equation.is_system:
        some = slice(None, None, 1 + len(x) // EIGENPROBLEMS)
        x, values = x[some], growth.stages[-1].network(growth.window.sites(sites.points[some]))
    else:
        values = growth.survey.tangent.values[None]
    for operator in equation.inside:
        slopes = operator.tangent(x, x, operator.level_jet(x, torch.from_numpy(values)), equation.admissible)[1]
        found.append(dict(zip(operator.terms, slopes.detach().numpy())))
    return found


def _roots(slopes: list[Slopes], equation: Equation) -> np.ndarray:
    """At each point, the eigenvalues of the reactions among the unknowns that have a rate."""
    orders, time, zero = equation.orders, equation.domain.space, 0 * np.nan_to_num(slopes[0][VALUE])
    moving = np.flatnonzero(orders.time).tolist()

    def matrix(terms: list[Derivative]) -> np.ndarray:
        entries = [[slopes[orders.own[i]].get(term, zero) for term in terms] for i in moving]
        return np.nan_to_num(np.moveaxis(np.array(entries), -1, 0), posinf=0.0, neginf=0.0)

    mass = matrix([Derivative((time,) * orders.time[j], unknown=j) for j in moving])
    reactions, is_second = matrix([VALUE.of(j) for j in moving]), np.array(orders.time)[moving] > 1
    if len(moving) == 1:
        ratios = np.nan_to_num(-reactions / mass, posinf=0.0, neginf=0.0)
        return np.sqrt(ratios + 0j) if is_second[0] else ratios
    scales = np.abs(mass).max(2, keepdims=True).clip(1e-300)
    ratios = np.nan_to_num(-np.linalg.pinv(mass / scales) @ (reactions / scales), posinf=0.0, neginf=0.0)
    # As a system of first order, in the unknowns and then the rates of those of second order.
    count, rates = len(moving), len(moving) + np.arange(is_second.sum())
    companion = np.zeros((len(zero), count + len(rates), count + len(rates)))
    companion[:, np.flatnonzero(~is_second), :count], companion[:, rates, :count] = (
        ratios[:, ~is_second],
        ratios[:, is_second],
    )
    companion[:, np.flatnonzero(is_second), rates] = 1.0
    return np.linalg.eigvals(companion)


def _damping(growth: Growth, slopes: list[Slopes]) -> float:
    """That of the unknown that is damped least."""
    equation, shape, last = growth.window.problem.require_equation(), growth.stages[-1].error.shape, growth.samples()[1]
    space, found = equation.domain.space, []
    if max(equation.orders.time) > 1 or not (shape and last and space):
        return 0.0
    for unknown in np.flatnonzero(equation.orders.time).tolist():
        terms = [term.of(unknown) for term in (VALUE, *(Derivative((axis,)) for axis in range(space)))]
        value, *gradient = last.norm(shape(replace(last.sites, terms=tuple(terms))))
        own, rate = slopes[equation.orders.own[unknown]], Derivative((space,), unknown=unknown)
        damping = 0.0
        for axis, slope in enumerate(gradient if rate in own else ()):
            second = own.get(LAPLACIAN.of(unknown), 0.0) + own.get(Derivative((axis, axis), unknown=unknown), 0.0)
            diffusion = np.median(np.nan_to_num(-second / own[rate], posinf=0.0, neginf=0.0))
            damping += max(0.0, float(diffusion)) * float(np.square(slope / max(value, 1e-150)))
        found.append(damping)
    return min(found)
