"""Whether the data allow an unknown to be constant.

A small variation on a large offset looks like rounding.
"""

import numpy as np
import torch

from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.probes import Probes

# The share of an operator's terms that is rounding: a few units in their last place.
ROUNDING = 5e-16
# The Newton steps on the constants. From the mean of a good network, they reach rounding.
NEWTON_STEPS = 3


def cannot_be_constant(problem: Inspected, means: np.ndarray, are_flat: np.ndarray) -> np.ndarray:
    """Return for each unknown that is flat about its mean whether the data show that it varies
    after all.

    It does if no constant meets all the equations and conditions that take no unknown but flat
    ones.
    """
    probes = MarkedProbes.at_landmarks(Probes.of(problem.domain), problem.data)
    if problem.equation is None:
        assert problem.target is not None
        lowest, highest = problem.target(probes.x).aminmax()
        return np.array([bool(highest - lowest > 2 * ROUNDING * highest.abs())])
    equation = problem.equation
    if equation.parameters:
        return np.zeros_like(are_flat)
    placed = [
        *((operator, probes.x, probes.x) for operator in equation.inside),
        *equation.on_boundary(probes.on),
    ]
    levels = means.copy()
    for _ in range(NEWTON_STEPS):
        is_missed = np.zeros_like(are_flat)
        steps: list[list[float]] = [[] for _ in means]
        for operator, x, normal in placed:
            left, slopes = operator.tangent(x, normal, operator.level_jet(x, levels.tolist()))
            taken = [term for term, own in zip(operator.terms, slopes) if own.any()]
            if not all(are_flat[term.unknown] for term in taken):
                continue
            right = operator.right(x, normal).detach()
            by_value = {
                term.unknown: own
                for term, own in zip(operator.terms, slopes)
                if term.of(0) == VALUE
            }
            size = sum(
                ((own * levels[unknown]).abs() for unknown, own in by_value.items()),
                left.abs() + right.abs(),
            )
            is_missed[[term.unknown for term in taken]] |= bool(
                ((left - right).abs() > ROUNDING * size).any()
            )
            for unknown, own in by_value.items():
                if own.any():
                    steps[unknown].append(float(((left - right) / own)[own != 0].median()))
        if not is_missed.any():
            break
        levels -= [
            float(torch.tensor(own, dtype=torch.float64).median()) if own else 0.0 for own in steps
        ]
    return is_missed
