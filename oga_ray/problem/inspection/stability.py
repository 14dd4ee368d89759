"""Where a steady equation pushes a small change in an unknown further away, as a reaction that
falls with u does.
"""

import numpy as np
import torch

from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import Operator

# The number of values at which a reaction is tried between the least and the greatest of the data.
VALUES_BETWEEN = 9


def restoring_signs(operator: Operator, slopes: np.ndarray, unknown: int) -> np.ndarray:
    """Return the sign with which an equation answers a short wave in this unknown, at each point.

    It is + for -Δu, and - for Δu.

    A reaction restores if its slope has that sign. It is 0 where the equation has no even
    derivative along an axis.
    """
    answers = {order: np.zeros(slopes.shape[1]) for order in (2, 4)}
    for term, own in zip(operator.terms, slopes):
        if term.unknown == unknown and term.order in answers and len(set(term.axes)) <= 1:
            answers[term.order] += (-1) ** (term.order // 2) * np.nan_to_num(own)
    return np.sign(np.where(answers[4] != 0, answers[4], answers[2]))


def has_falling_reaction(
    equation: Equation, probes: MarkedProbes, levels: list[tuple[float, ...]]
) -> bool:
    """Return whether the reaction of some unknown pushes it away, at the probes' values or between
    that unknown's `levels`.

    The equation may then have an unstable solution beside a stable one.
    """
    x = probes.x
    shares = (
        torch.arange(len(x), dtype=torch.float64, device="cpu")
        % VALUES_BETWEEN
        / (VALUES_BETWEEN - 1)
    )
    between = [min(own) + (max(own) - min(own)) * shares for own in levels]
    for unknown, index in enumerate(equation.orders.own):
        operator = equation.inside[index]
        if VALUE.of(unknown) not in operator.terms:
            continue
        # The data of a system say little of its other values, and Newton's method is far quicker
        # where it is safe.
        for values in [between] if equation.is_system else [between, [probes.u]]:
            slopes = (
                operator.tangent(x, x, operator.level_jet(x, values), equation.admissible)[1]
                .detach()
                .numpy()
            )
            reaction = slopes[operator.terms.index(VALUE.of(unknown))]
            if (restoring_signs(operator, slopes, unknown) * np.nan_to_num(reaction) < 0).any():
                return True
    return False
